"""OpenFermion's ``MolecularData`` files, read with h5py so that OpenFermion need not be installed."""

from dataclasses import replace
from os import PathLike
from typing import Any

import h5py
import numpy as np

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.space import choose_electrons
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.integrals import Integrals, make_integrals, require_orbitals
from anqs_dist.hamiltonian.restriction import apply_options, require_integral_options
from anqs_dist.limits import require_memory


def read_molecular_data(path: str | PathLike[str], options: MoleculeOptions) -> Integrals:
    """Read the integrals of a ``MolecularData`` file, and apply the options to them."""
    require_integral_options(options, "an OpenFermion file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            integrals = _read_integrals(file, options)
            protons = _read(file, "protons") if options.frozen_core is True else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is a truncated or damaged HDF5 file ({error})") from None
    integrals = replace(integrals, source={"kind": "openfermion", "file": str(path)})
    return apply_options(integrals, options, chemical_core=_count_core_orbitals(protons))


def _read_integrals(file: h5py.File, options: MoleculeOptions) -> Integrals:
    h1 = _require(file, "one_body_integrals")
    require_orbitals(len(h1), copies=2.5)
    two_body = _require(file, "two_body_integrals")
    if two_body.ndim != 4:
        raise InputError(f"two_body_integrals must have four indices, not shape {two_body.shape}")
    stated = int(_require(file, "n_electrons")), int(_require(file, "multiplicity"))
    nelec, multiplicity = choose_electrons(options, *stated, len(h1))
    eri = two_body.transpose(0, 3, 1, 2)  # OpenFermion's [p, q, r, s] is (ps|qr)
    integrals = make_integrals(h1, eri, nelec, _require(file, "nuclear_repulsion"), multiplicity)
    if (sum(nelec), multiplicity) != stated:
        return integrals
    energies = {method: _read(file, f"{method}_energy") for method in ("hf", "cisd", "ccsd", "fci")}
    known = {method: float(value) for method, value in energies.items() if value and np.isfinite(value)}
    return replace(integrals, reference_energies=known)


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


def _count_core_orbitals(protons: np.ndarray | None) -> int | None:
    if protons is None:
        return None
    from pyscf.data.elements import chemcore_atm

    return int(np.take(chemcore_atm, protons.astype(int), mode="clip").sum())
