import pytest

from tests.pyscf_plugin.helpers import WATER, run_scf


@pytest.fixture(scope="package")
def water():
    return run_scf(WATER)


@pytest.fixture(scope="package")
def symmetric_water():
    return run_scf(WATER, symmetry=True)


@pytest.fixture(scope="package")
def hydride():
    return run_scf("Li 0 0 0; H 0 0 1.6")
