"""Small studies, and independent energies for them."""

from pyscf import fci, gto

H2 = """
geometry = "H 0 0 0; H 0 0 {r}"
[scan]
r = [0.6, 0.75, 1.5]
[settings]
iterations = 2
references = ["fci"]
"""
LIH = """
geometry = "Li 0 0 0; H 0 0 {r}"
[scan]
r = [1.5, 1.6]
[settings]
iterations = 6
samples = 30
dtype = "float64"
screening = false
references = []
"""


def write_study(folder, text, name="study.toml"):
    (folder / name).write_text(text)
    return folder / name


def compute_fci(atoms):
    return fci.FCI(gto.M(atom=atoms, verbose=0).RHF().run()).kernel()[0]


def read_column(result, name):
    return [row[name] for row in result.rows]


def stamp_records(store):
    """Return what changes whenever a result is written again."""
    return {path: path.stat().st_ino for path in store.glob("*/*/zarr.json") if "running" not in str(path)}
