"""What ``make test-oldest`` runs: each method, through the command line, with a store and two workers."""

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import openfermion
from numpy.testing import assert_allclose

# LiH in STO-3G, in the HDF5 file that comes with OpenFermion.
MOLECULE = Path(openfermion.config.DATA_DIRECTORY, "H1-Li1_sto-3g_singlet_1.45.hdf5")
GEOMETRY = "Li 0 0 0; H 0 0 1.45"
FCI = float(openfermion.MolecularData(filename=str(MOLECULE)).fci_energy)
# The input, the options, and the tolerance in hartree. Hartree-Fock lies 0.018 above FCI.
RUNS = {
    "anqs": (GEOMETRY, ["--samples=40", "--iterations=20", "--determinants=200"], 1e-5),
    "sci": (MOLECULE, ["--determinants=40", "--pt2"], 1e-3),
    "vmc": (GEOMETRY, ["--samples=128", "--iterations=60"], 1e-2),
}


def anqs(*arguments):
    return subprocess.check_output([sys.executable, "-m", "anqs_dist", *arguments], text=True)


if __name__ == "__main__":
    with TemporaryDirectory() as directory:
        for method, (source, options, tolerance) in RUNS.items():
            store = Path(directory, f"{method}.zarr")
            print(anqs("run", source, "--method", method, "--workers=2", "--out", store, *options))
            assert_allclose(json.loads(anqs("show", store, "--json"))["energy"], FCI, rtol=0, atol=tolerance)
            anqs("plot", store, "--out", store.with_suffix(".png"))
