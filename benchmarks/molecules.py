"""The benchmarks' molecules, with the energies that they are judged against, and a line on the hardware."""

import platform
from pathlib import Path
from typing import Any, NamedTuple

import anqs_dist as anqs
from anqs_dist.cluster.hardware import count_cores


class Molecule(NamedTuple):
    """A geometry, its options, and a reference energy with the method that gave it."""

    geometry: str
    options: dict[str, Any]
    reference: float
    method: str = "FCI"

    def load(self, **options: Any) -> anqs.Hamiltonian:
        return anqs.load_hamiltonian(self.geometry, **{"unit": "angstrom"} | self.options | options)


def _make_linear(centre: str, end: str, bond: float) -> str:
    return f"{centre} 0 0 0; {end} 0 0 {bond}; {end} 0 0 {-bond}"


WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
# References are from PySCF, but for the cc-pVDZ ones. Those are from CDFCI's regression tests, and for
# the stretched C2 from the DMRG of Zhai et al.
MOLECULES = {
    "LiH": Molecule("Li 0 0 0; H 0 0 1.5949", {}, -7.88240341),
    "H2O": Molecule(WATER, {}, -75.01257824),
    "O2": Molecule("O 0 0 0; O 0 0 1.2075", {"multiplicity": 3}, -147.74403543),
    "N2": Molecule("N 0 0 0; N 0 0 1.112", {}, -107.66020642),
    "N2-2.1": Molecule("N 0 0 0; N 0 0 2.1", {}, -107.44863242),
    "H2O-6-31G": Molecule(WATER, {"basis": "6-31g"}, -76.12087435),
    "Li2O": Molecule("O 2.866 -0.25 0; Li 3.732 0.25 0; Li 2.0 0.25 0", {}, -87.89269325),
    "Li2O-2.5": Molecule(_make_linear("O", "Li", 2.5), {"irrep": "Ag"}, -88.4568955),
    "BeF2-2.0": Molecule(_make_linear("Be", "F", 2.0), {"irrep": "Ag"}, -210.50705221),
    "Li2Te": Molecule(_make_linear("Te", "Li", 2.25), {}, -6561.97520132, "CCSD(T)"),
    "BeI2": Molecule(_make_linear("Be", "I", 2.13), {}, -13716.04410789, "CCSD(T)"),
    "C2": Molecule("C 0 0 0; C 0 0 1.24253", {"basis": "cc-pvdz"}, -75.7319604),
    "C2-3.6": Molecule(
        "C 0 0 0; C 0 0 3.6", {"basis": "cc-pvdz", "unit": "bohr", "irrep": "Ag"}, -75.60472, "DMRG"
    ),
    "N2-cc-pVDZ": Molecule("N 0 0 0; N 0 0 2.118", {"basis": "cc-pvdz", "unit": "bohr"}, -109.2821730),
}


def describe_hardware() -> str:
    """Return the processor's name and the number of cores."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine()
    )
    return f"{name}, {count_cores()} cores"
