import numpy as np
import pytest
from pyscf import ao2mo

from anqs_dist.errors import InputError
from anqs_dist.orbitals.integrals import make_integrals
from tests.chemistry.helpers import make_random_arrays

H1, ERI = make_random_arrays(3)


@pytest.mark.parametrize("fold", [1, 4, 8])
def test_packed_integrals_are_unpacked(fold):
    integrals = make_integrals(H1, ao2mo.restore(fold, ERI, 3), 3, 1.5)
    np.testing.assert_allclose(integrals.eri, ERI, atol=1e-14)
    assert (integrals.nelec, integrals.core_energy, integrals.multiplicity) == ((2, 1), 1.5, None)


def test_a_total_is_split_by_the_multiplicity():
    assert make_integrals(H1, ERI, 4, multiplicity=3).nelec == (3, 1)


def test_noise_is_averaged_away_in_a_copy():
    noisy = ERI + 1e-8 * np.random.default_rng(0).normal(size=ERI.shape)
    before = noisy.copy()
    eri = make_integrals(H1, noisy, 2).eri
    assert (noisy == before).all()
    assert (eri == eri.transpose(2, 3, 0, 1)).all()
    assert (eri == eri.transpose(1, 0, 3, 2)).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"h1": H1[:2]}, "square"),
        ({"h1": np.triu(H1)}, "not symmetric"),
        ({"h1": H1 * 1j}, "complex"),
        ({"h1": "text"}, "numbers"),
        ({"eri": ERI[:2]}, "shape"),
        ({"eri": ERI * np.nan}, "NaN"),
        ({"eri": np.triu(ERI)}, "Hermitian"),
        ({"eri": ERI.transpose(0, 2, 1, 3)}, "physicists' order"),
        ({"eri": ERI.transpose(0, 2, 3, 1)}, "OpenFermion's order"),
        ({"core_energy": np.inf}, "infinity"),
        ({"nelec": 7}, "do not fit"),
        ({"nelec": (1, -1)}, "counts"),
        ({"nelec": 2.5}, "counts"),
        ({"multiplicity": 2}, "impossible"),
        ({"nelec": (1, 1), "multiplicity": 3}, "mean multiplicity 1"),
    ],
)
def test_bad_integrals_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        make_integrals(**{"h1": H1, "eri": ERI, "nelec": 2} | changes)
