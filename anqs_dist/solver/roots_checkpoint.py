"""A selected CI for several roots as a store's record, and back. docs/storage.md describes the format."""

from dataclasses import asdict
from typing import Any

import numpy as np

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.roots.block import Block, Order, Root
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.solver.checkpoints import pack_history, unpack_estimate, unpack_history, unpack_sector
from anqs_dist.storage.snapshot import Snapshot

_SPECTRUM_VALUES = ("n_roots", "is_settled", "transition_dipoles")


def pack_spectrum(spectrum: Spectrum) -> Snapshot:
    """Return what a store keeps. A block's coefficients have the shape ``(roots, determinants)``."""
    history = pack_history(spectrum.history)
    arrays, blocks = dict(history.arrays), []
    for number, block in enumerate(spectrum.blocks):
        arrays[f"block{number}.determinants"] = block.roots[0].state.determinants
        arrays[f"block{number}.coefficients"] = np.stack([root.state.coefficients for root in block.roots])
        roots = [
            {"energy": root.state.energy, "s_squared": root.state.s_squared}
            | {name: getattr(root, name) for name in ("shortfalls", "pt2", "extrapolation")}
            for root in block.roots
        ]
        blocks.append(
            {"reference": hex(block.sector.reference), "spin": asdict(block.spin), "roots": roots}
            | {"size": block.size, "is_complete": block.is_complete}
        )
    values = {name: getattr(spectrum, name) for name in _SPECTRUM_VALUES}
    return Snapshot(arrays, history.values | values | {"order": spectrum.order._asdict(), "blocks": blocks})


def unpack_spectrum(snapshot: Snapshot, sector: Sector) -> Spectrum:
    """Undo ``pack_spectrum``, given the Hamiltonian's sector."""
    blocks, values = [], snapshot.values
    for number, block in enumerate(values["blocks"]):
        determinants, vectors = (
            snapshot.arrays[f"block{number}.{name}"] for name in ("determinants", "coefficients")
        )
        roots = tuple(_unpack_root(determinants, *each) for each in zip(vectors, block["roots"], strict=True))
        own = unpack_sector(block["reference"], sector)
        blocks.append(Block(own, SpinControl(**block["spin"]), roots, block["size"], block["is_complete"]))
    return Spectrum(
        tuple(blocks),
        order=Order(**values["order"]),
        history=unpack_history(snapshot),
        **{name: values[name] for name in _SPECTRUM_VALUES},
    )


def _unpack_root(determinants: np.ndarray, coefficients: np.ndarray, values: dict[str, Any]) -> Root:
    state = State(determinants, coefficients, values["energy"], values["s_squared"])
    pt2, extrapolation = (unpack_estimate(values[name]) for name in ("pt2", "extrapolation"))
    return Root(state, tuple(Shortfall(*each) for each in values["shortfalls"]), pt2, extrapolation)
