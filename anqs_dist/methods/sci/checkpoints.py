"""A selected CI as a store's record, and back. docs/storage.md describes the format."""

from dataclasses import replace
from typing import Any

import numpy as np

from anqs_dist.hamiltonian.charges import find_charges
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.sci.perturbation import N_LEADING
from anqs_dist.methods.sci.space import CISpace
from anqs_dist.methods.sci.spectrum import Spectrum
from anqs_dist.methods.sci.vectors import Shard, Vectors
from anqs_dist.storage import codec
from anqs_dist.storage.snapshot import Snapshot


def unpack_sector(reference: str, sector: Sector) -> Sector:
    """Return the sector of a stored determinant, in hexadecimal, under the symmetries of ``sector``."""
    return replace(sector, reference=int(reference, 16), settled=True)


def pack_spectrum(spectrum: Spectrum) -> Snapshot:
    """Return what a store keeps. The vectors must have been fetched.

    A single space with a single root, which is the usual case, is also described at the top of the record.
    """
    packed = codec.pack(spectrum)
    blocks: list[dict[str, Any]] = []
    arrays, values = dict(packed.arrays), dict(packed.values)
    for number, space in enumerate(spectrum.spaces):
        determinants, coefficients = space.vectors.copy
        arrays[f"block{number}.determinants"] = determinants
        arrays[f"block{number}.coefficients"] = coefficients[[root.row for root in space.roots]]
        sector = {"reference": hex(space.sector.reference), "has_charges": bool(space.sector.charges)}
        blocks.append(codec.pack(space).values | sector)
    if len(blocks) == len(blocks[0]["roots"]) == 1:
        arrays["determinants"] = arrays.pop("block0.determinants")
        arrays["coefficients"] = arrays.pop("block0.coefficients")[0]
        values = blocks[0] | blocks[0]["roots"][0] | values
    return Snapshot(arrays, values | {"blocks": blocks})


def unpack_spectrum(snapshot: Snapshot, hamiltonian: Hamiltonian, status: dict[str, Any]) -> Spectrum:
    """Undo ``pack_spectrum``. In format version 1 the run's status holds a part of the record."""
    spectrum, arrays = codec.unpack(Spectrum, snapshot, spaces=()), snapshot.arrays
    blocks = _list_blocks(snapshot.values, spectrum, status)
    charges = find_charges(hamiltonian) if any(block.get("has_charges") for block in blocks) else ()
    spaces = []
    for number, block in enumerate(blocks):
        prefix = "" if "determinants" in arrays else f"block{number}."
        shard = Shard(arrays[f"{prefix}determinants"], np.atleast_2d(arrays[f"{prefix}coefficients"]))
        sector = replace(unpack_sector(block["reference"], hamiltonian.sector), charges=charges)
        space = codec.unpack(CISpace, Snapshot(values=block), sector=sector, vectors=Vectors(shard))
        space = replace(space, roots=tuple(replace(root, row=row) for row, root in enumerate(space.roots)))
        spaces.append(space if "is_whole" in block else _complete_version_1(space))
    return replace(spectrum, spaces=tuple(spaces))


def _list_blocks(values: dict[str, Any], spectrum: Spectrum, status: dict[str, Any]) -> list[dict[str, Any]]:
    """Format version 1 has one flag of convergence for all blocks. With one root it lists no blocks."""
    if "blocks" in values:
        return [{"is_settled": values.get("is_settled")} | block for block in values["blocks"]]
    energies = spectrum.history.to_columns()["energy"]
    root = values | {"shortfalls": [each for each in status.get("shortfalls", []) if each[0] in energies]}
    if status.get("round", status.get("iteration")) == len(energies):
        root |= zip(("pt2", "extrapolation"), status.get("correction", (None, None)), strict=True)
    return [values | {"roots": [root]}]


def _complete_version_1(space: CISpace) -> CISpace:
    """Work out the figures that format version 1 lacks. It calls a complete space exact without a count."""
    is_whole, roots = space.is_complete and space.is_counted(), []
    for root in space.roots:
        weights = np.sort(np.abs(space.vectors.copy.coefficients[root.row]) ** 2)
        estimates = tuple(
            each._replace(leading_weight=float(weights[-N_LEADING:].sum()))
            for each in root.estimates
            if is_whole or not (space.is_complete and each.is_exact)
        )
        roots.append(replace(root, estimates=estimates, ipr=space.unfold(root).ipr))
    return replace(space, roots=tuple(roots), is_whole=is_whole)
