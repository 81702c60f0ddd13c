from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.formats.fcidump import parse_fcidump
from anqs_dist.hamiltonian.files import convert_file
from anqs_dist.inputs import load_hamiltonian
from tests.chemistry.helpers import (
    WATER,
    WATER_FCI,
    build,
    format_fcidump,
    format_rows,
    list_eri,
    list_h1,
    make_random_arrays,
    solve_fci,
)

H1, ERI = make_random_arrays(4)
CLEAN = format_fcidump(H1, ERI)
BODY = CLEAN.partition("&END\n")[2]


def parse(text, **options):
    return convert_file(parse_fcidump(text), MoleculeOptions(**options))


def assert_holds(integrals, h1=H1, eri=ERI):
    np.testing.assert_allclose(integrals.h1, h1, atol=1e-13)
    np.testing.assert_allclose(integrals.eri, eri, atol=1e-13)
    assert (integrals.nelec, integrals.multiplicity, integrals.core_energy) == ((1, 1), 1, 0.5)


@pytest.mark.parametrize(
    "header",
    [
        " &FCI NORB=  4,NELEC=  2,MS2= 0,\n  ORBSYM=1,1,1,1,\n  ISYM=1,\n /\n",
        "&FCI NORB=4 NELEC=2 MS2=0 ORBSYM=4*1 ISYM=0 UHF=.FALSE. &END\n",
        "$fci\nnorb = 4\nnelec = 2\n$end\n",
        "a title\n&FCI NORB=4, ! NORB=5 / no\nNELEC=2, TITLE='a/b', PNTGRP=C1, ORBSYM=-1,0,12,9 /\n",
        "&FCI NORB=4,NELEC=2,ORBSYM=1,2,3,4,ISYM=2,\n",
    ],
)
def test_header_dialects(header):
    integrals = parse(header + BODY)
    assert_holds(integrals)
    assert (integrals.orbital_irreps, integrals.irrep) == (None, None)


BODIES = {
    "D exponents": BODY.replace("E", "D"),
    "exponents without E": BODY.replace("E-0", "-00"),
    "comments": "! integrals\n\n" + BODY.replace("\n", " ! note\n"),
    "orbital energies": BODY + "-0.7 1 0 0 0\n0.3 2 0 0 0",
    "repeats": BODY + BODY,
    "reversed": "\n".join(BODY.split("\n")[::-1]),
    "real values as pairs": "".join(f"({line[:24]}, 0.0){line[24:]}\n" for line in BODY.splitlines()),
}


@pytest.mark.parametrize("form", BODIES)
def test_body_dialects(form):
    assert_holds(parse("&FCI NORB=4,NELEC=2 /\n" + BODIES[form]))


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.randoms(use_true_random=True), st.integers(1, 3))
def test_any_images_of_each_integral_in_any_order(random, repeats):
    rows = [*list_h1(H1)]
    for value, p, q, r, s in list_eri(ERI) * repeats:
        first, second = random.sample([random.sample([p, q], 2), random.sample([r, s], 2)], 2)
        rows.append((value, *first, *second))
    random.shuffle(rows)
    assert_holds(parse("&FCI NORB=4,NELEC=2 /\n" + format_rows([*rows, (0.5, 0, 0, 0, 0)])))


def is_first_of_four(p, q, r, s):
    return (p, q, r, s) == max((p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p))


def test_fourfold_integrals_stay_fourfold():
    turn = np.triu(H1, 1) - np.triu(H1, 1).T
    eri = ERI - 0.01 * np.multiply.outer(turn, turn)
    assert_holds(parse(format_fcidump(H1, eri, keep=is_first_of_four)), eri=eri)


@pytest.mark.parametrize("sites", [4, 5])
def test_zeros_from_momentum_conservation_stay_zero(sites):
    h1, eri = np.diag(0.1 - 2 * np.cos(2 * np.pi * np.arange(sites) / sites)), np.zeros((sites,) * 4)
    for p, q, r in product(range(sites), repeat=3):
        eri[p, q, r, (p - q + r) % sites] = 4 / sites
    assert_holds(parse(format_fcidump(h1, eri, keep=is_first_of_four)), h1, eri)


def format_unrestricted(layout, shift=0.0):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    mixed = np.einsum("pqrs,rt,su->pqtu", ERI, rotation, rotation)
    down = np.einsum("pqrs,pt,qu->turs", mixed, rotation, rotation)
    blocks = [
        (list_eri(ERI), (0, 0, 0, 0)),
        (list_eri(down), (1, 1, 1, 1)),
        (list_eri(mixed, lambda p, q, r, s: p >= q and r >= s), (0, 0, 1, 1)),
        (list_h1(H1), (0, 0, 0, 0)),
        (list_h1(rotation.T @ H1 @ rotation + shift * np.eye(4)), (1, 1, 1, 1)),
    ]
    keys, renumber = {
        "blocks": ("NORB=4,IUHF=1", lambda index, spin: index),
        "interleaved": ("NORB=8,UHF=.TRUE.", lambda index, spin: index and 2 * index - 1 + spin),
        "unflagged": ("NORB=4", lambda index, spin: index and index + 4 * spin),
    }[layout]
    rows = []
    for block, spins in blocks:
        rows += [(value, *map(renumber, indices, spins)) for value, *indices in block]
        rows += [(0.0, 0, 0, 0, 0)] * (layout == "blocks")
    return f"&FCI {keys},NELEC=2 /\n" + format_rows([*rows, (0.5, 0, 0, 0, 0)])


@pytest.mark.parametrize("layout", ["blocks", "interleaved", "unflagged"])
def test_unrestricted_files_are_read_only_if_both_spins_agree(layout):
    assert_holds(parse(format_unrestricted(layout)))
    with pytest.raises(InputError, match="unrestricted"):
        parse(format_unrestricted(layout, shift=1e-4))


@pytest.mark.parametrize("text", [CLEAN, format_unrestricted("blocks")], ids=["restricted", "unrestricted"])
def test_truncation_anywhere_is_detected(text):
    line_ends = [index for index, character in enumerate(text[:-1]) if character == "\n"]
    for end in {*line_ends, *range(0, len(text) - 1, 41)}:
        with pytest.raises(InputError):
            parse(text[:end])


def test_a_lattice_model_may_omit_the_core_energy(caplog):
    integrals = parse("&FCI NORB=2,NELEC=2 /\n4 1 1 1 1\n4 2 2 2 2\n-1 1 2 0 0\n")
    assert solve_fci(integrals) == pytest.approx(2 - np.sqrt(8))
    assert "no core energy" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("NORB=4", "NORB=9999"), "19998 qubits"),
        (CLEAN.replace("NORB=4", "NORB=3"), "index 4"),
        (CLEAN.replace("NORB=4", "NORB=6"), "NORB"),
        (CLEAN.replace("NORB=4", "NORB=four"), "NORB must be one integer"),
        (CLEAN.replace("NELEC=2,", ""), "NELEC"),
        (CLEAN.replace("NELEC=2", "NELEC=10"), "do not fit"),
        (CLEAN.replace("MS2=0", "MS2=1"), "MS2=1 is impossible"),
        (CLEAN.replace("MS2=0", "TREL=.TRUE."), "relativistic"),
        (CLEAN + "9.0 1 1 1 1\n", "listed again"),
        (CLEAN + "9.0 1 2 0 0\n", "listed again"),
        (CLEAN + "9.0 0 0 0 0\n", "different core energies"),
        (CLEAN + "9.0 0 1 1 0\n", "count from 1"),
        (CLEAN + "nan 1 1 1 1\n", "finite"),
        (CLEAN + "**** 1 1 1 1\n", "line 69"),
        ("&FCI NORB=1,NELEC=2 /\n(1.0, 0.1) 1 1 1 1\n", "complex"),
        ("&FCI NORB=1,NELEC=2 /\n1.0 0.1 1 1 1 1\n", "complex"),
        (format_fcidump(H1, ERI.transpose(0, 2, 1, 3), keep=lambda *_: True), "physicists"),
    ],
    ids=lambda value: value if "\n" not in value else "",
)
def test_what_cannot_be_represented_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.integers(0, 120), st.integers(0, 3), st.text("0129 \n.,-*/=(!", max_size=3))
def test_damage_gives_finite_integrals_or_an_input_error(start, length, insertion):
    try:
        integrals = parse(CLEAN[:start] + insertion + CLEAN[start + length :])
    except InputError:
        return
    assert np.isfinite(integrals.eri).all()


def format_water_by_irrep(keys, base=1):
    water = build(WATER, orbitals="canonical", references=())
    order = np.argsort(water.orbital_irreps, kind="stable")
    labels = ",".join(str(water.orbital_irreps[orbital] + base) for orbital in order)
    h1, eri = water.h1[np.ix_(order, order)], water.eri[np.ix_(order, order, order, order)]
    return format_fcidump(h1, eri, f"ORBSYM={labels},{keys}", water.core_energy)


def test_isym_names_the_irrep_only_in_molpros_numbering():
    text = format_water_by_irrep("NELEC=10,ISYM=3")
    assert parse(text).irrep == 2
    assert parse(text, irrep="1").irrep == 0
    assert parse(text, irrep="any").irrep is None
    assert parse(text, multiplicity=3).irrep is None
    from_zero = parse(format_water_by_irrep("NELEC=10,ISYM=1", base=0))
    assert (from_zero.irrep, from_zero.orbital_irreps) == (None, parse(text).orbital_irreps)


def test_a_doubtful_isym_is_obeyed_with_a_warning(caplog):
    assert parse(format_water_by_irrep("NELEC=9,MS2=1,ISYM=1")).irrep == 0
    assert "--irrep any" in caplog.text


def test_active_spaces_do_not_depend_on_the_files_orbital_order():
    mean_field = scf.RHF(gto.M(atom=WATER, verbose=0)).run(conv_tol=1e-12)
    text = format_water_by_irrep("NELEC=10")
    for options, (norb, electrons) in (({"active_space": "4,3"}, (3, 4)), ({"frozen_core": 1}, (6, 8))):
        expected = mcscf.CASCI(mean_field, norb, electrons).kernel()[0]
        assert solve_fci(parse(text, **options)) == pytest.approx(expected, abs=1e-7)


def test_a_file_written_by_pyscf(tmp_path):
    mean_field = scf.RHF(gto.M(atom=WATER, symmetry=True, verbose=0)).run()
    fcidump.from_scf(mean_field, str(tmp_path / "FCIDUMP"))
    integrals = parse((tmp_path / "FCIDUMP").read_text(), references="fci")
    assert integrals.reference_energies == {"fci": pytest.approx(WATER_FCI, abs=1e-8)}


def test_options_override_the_electrons():
    assert parse(CLEAN, multiplicity=3).nelec == (2, 0)
    assert parse(CLEAN, electrons=3).multiplicity == 2
    assert parse(CLEAN, electrons="2,2").multiplicity is None


@pytest.mark.parametrize(
    "options",
    [{"basis": "sto-3g"}, {"charge": 1}, {"orbitals": "mp2"}, {"frozen_core": True}, {"irrep": "A1"}],
)
def test_options_that_cannot_apply_are_errors(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        load_hamiltonian(CLEAN, **options)


def test_a_body_of_odd_blanks_holds_no_integrals():
    with pytest.raises(InputError, match="no integrals"):
        parse_fcidump("&FCI NORB=2,NELEC=2 /\x1e,")
