import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto

from anqs_dist.errors import InputError
from anqs_dist.formats.zmatrix import parse_geometry


def describe_shape(positions):
    """Return the distances, and the signed volume that tells mirror images apart."""
    positions = np.array(positions)
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    bonds = positions[1:] - positions[0]
    return [*distances.ravel(), bonds[0] @ np.cross(bonds[1], bonds[2])]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(0.5, 3), st.floats(10, 170), st.floats(-180, 180))
def test_shape_equals_pyscf(length, angle, dihedral):
    text = f"O\nO 1 1.4\nH 1 {length} 2 {angle}\nH 2 0.9 1 100 3 {dihedral}"
    expected = describe_shape([position for _, position in gto.mole.from_zmatrix(text)])
    assert describe_shape(parse_geometry(text).coordinates) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("text", ["Be; F 1 2; F 1 2 2 180", "Be; F 1 2; X 1 1 2 90; F 1 2 3 90 2 180"])
def test_linear_molecules_are_exactly_linear(text):
    assert parse_geometry(text).coordinates == ((0, 0, 0), (0, 0, 2), (0, 0, -2))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "O; H 2 1",
        "O; H 1 -1",
        "O; H 1 1+1",
        "O; H 1 1; H 1 1 1 90",
        "O; H 1 1; H 1 1 2 200",
        "C; C 1 1; H 1 1 2 180; H 2 1 1 90 3 0",
    ],
)
def test_faults_are_refused(text):
    with pytest.raises(InputError):
        parse_geometry(text)
