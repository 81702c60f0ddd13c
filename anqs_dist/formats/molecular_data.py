"""OpenFermion's ``MolecularData`` files, read with h5py so that OpenFermion need not be installed."""

from os import PathLike
from typing import Any

import h5py
import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import IntegralFile
from anqs_dist.limits import require_memory, require_orbitals


def read_molecular_data(path: str | PathLike[str]) -> IntegralFile:
    """Read the integrals of a ``MolecularData`` file."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read_integrals(file)
    except InputError:
        raise
    except (OSError, KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"it is a truncated or damaged HDF5 file ({error})") from None


def _read_integrals(file: h5py.File) -> IntegralFile:
    h1 = _require(file, "one_body_integrals")
    require_orbitals(len(h1), copies=2.5)
    two_body = _require(file, "two_body_integrals")
    if two_body.ndim != 4:
        raise InputError(f"two_body_integrals must have four indices, not shape {two_body.shape}")
    stored = {method: _read(file, f"{method}_energy") for method in ("hf", "cisd", "ccsd", "fci")}
    if (multiplicity := int(_require(file, "multiplicity"))) < 1:
        raise InputError(f"the multiplicity must be at least 1, not {multiplicity}")
    protons = _read(file, "protons")
    return IntegralFile(
        h1,
        two_body.transpose(0, 3, 1, 2),  # OpenFermion's [p, q, r, s] is (ps|qr)
        _require(file, "nuclear_repulsion"),
        int(_require(file, "n_electrons")),
        multiplicity - 1,
        energies={method: float(value) for method, value in stored.items() if value and np.isfinite(value)},
        protons=None if protons is None else tuple(map(int, np.ravel(protons))),
    )


def _require(file: h5py.File, name: str) -> Any:
    value = _read(file, name)
    if value is None:
        raise InputError(
            f"there is no {name}; expected an OpenFermion MolecularData file that holds integrals"
        )
    return value


def _read(file: h5py.File, name: str) -> Any:
    """Return a dataset; None if it is absent or False, which is how OpenFermion stores None."""
    link = file.get(name, getlink=True)
    if link is None:
        return None
    dataset = file[name] if isinstance(link, h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
        raise InputError(f"{name} is not a dataset held in the file itself")
    require_memory(dataset.nbytes, name)
    return None if dataset.dtype == bool else dataset[()]
