"""Refinement: from a network's state to a much larger selected space."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms, join_terms
from anqs_dist.kernels.rows import RowSet, make_key
from anqs_dist.methods.anqs.batch import Draw, Sampler, Survey
from anqs_dist.methods.anqs.sampling import SamplerState, draw_batch
from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.sci.space import EXCESS, GROWTH, CISpace, Root, Round
from anqs_dist.methods.sci.subspace import TIGHT, Convergence
from anqs_dist.methods.sci.vectors import Shard, Vectors, copy_to_host, join_shards, send_to_owners
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Call, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.storage import codec
from anqs_dist.storage.snapshot import Snapshot

FINAL = Convergence(TIGHT, drops_penalty=True)
"""How well a network's space is diagonalised for a result."""

# The network is asked for so many determinants for each that the known state has.
_SAMPLE_FACTOR = 4
_ROUNDS_AT_FULL_SIZE = 2


@dataclass(frozen=True)
class Refinement:
    """A refinement as far as it has come.

    Attributes:
        space: Has one root, and is not folded.
        size: The number of determinants that it aims for; 0 if it only corrects the subspace state.
        iteration: The training iteration from which it started.
        rounds_left: How many more rounds it does once it has that many; 0 when it is finished.
    """

    space: CISpace
    size: int
    iteration: int
    rounds_left: int = _ROUNDS_AT_FULL_SIZE

    @property
    def root(self) -> Root:
        """Its state's energy, spin and any correction."""
        return self.space.roots[0]

    @classmethod
    def begin(
        cls,
        coordinator: Coordinator,
        network: TrainedNetwork,
        known: CISpace,
        size: int,
        iteration: int,
        seed: int,
    ) -> "Refinement":
        """Diagonalise among a large sample of the network, joined to the determinants of a known state.

        Args:
            coordinator: Of the workers.
            network: Trained.
            known: Holds the best state so far, whose vectors have been fetched.
            size: The most determinants to keep.
            iteration: That of the network.
            seed: Of the sample.
        """

        def order(draw: Draw) -> Call[Worker, tuple[Survey, Shard | None]]:
            return bind(join_sample, draw)

        def work() -> list[Shard]:
            coordinator.resident = None
            pieces = map(known.vectors.copy.take, coordinator.deal(known.size))
            coordinator.scatter([bind(_load_network, *network, piece) for piece in pieces])
            samples, key = min(size, _SAMPLE_FACTOR * known.size), make_key(seed, 0)
            return draw_batch(coordinator, network.ansatz, SamplerState(), order, samples=samples, key=key)[0]

        vectors = Vectors(join_shards(coordinator.attempt(work)))
        space = replace(known, vectors=vectors, is_complete=False, is_whole=False).advance(
            coordinator, Round()
        )
        return cls(space.advance(coordinator, Round(size)) if space.size > size else space, size, iteration)

    def advance(self, coordinator: Coordinator) -> "Refinement":
        """Take a round: grow through the strongest couplings, diagonalise and prune."""
        size = min(self.size, round(GROWTH * self.space.size) + 20)
        rounds_left = self.rounds_left - (size == self.size)
        space = self.space.advance(
            coordinator, Round(size, Convergence() if rounds_left else FINAL, excess=EXCESS)
        )
        if space.is_complete and rounds_left:
            space, rounds_left = space.advance(coordinator, Round(None, FINAL)), 0
        return replace(self, space=space, rounds_left=rounds_left)

    def pack(self) -> Snapshot:
        """Return what a store keeps. The vectors must have been fetched."""
        values = {name: getattr(self, name) for name in ("size", "iteration", "rounds_left")}
        return pack_state(
            self.space, values | {"pt2": self.root.pt2, "extrapolation": self.root.extrapolation}
        )

    @classmethod
    def restore(cls, snapshot: Snapshot, sector: Sector, spin: SpinControl) -> "Refinement":
        """Undo ``pack``."""
        return codec.unpack(cls, snapshot, space=unpack_state(snapshot, sector, spin))


def get_state(space: CISpace) -> CIExpansion:
    """Return the lowest root of a space that is not folded, in the order in which it is stored."""
    (determinants, coefficients), root = space.vectors.copy, space.roots[0]
    return CIExpansion(determinants, coefficients[root.row], root.energy, root.s_squared)


def pack_state(space: CISpace, values: dict[str, Any]) -> Snapshot:
    """Return the record of a space's lowest root, with some further values."""
    packed = codec.pack(get_state(space))
    return Snapshot(packed.arrays, packed.values | values)


def unpack_state(snapshot: Snapshot, sector: Sector, spin: SpinControl) -> CISpace:
    """Undo ``pack_state``."""
    space = CISpace.from_states(sector, spin, [codec.unpack(CIExpansion, snapshot)])
    return replace(space, roots=(codec.unpack(Root, snapshot, ipr=space.roots[0].ipr),))


def join_sample(worker: Worker, draw: Draw) -> tuple[Survey, Shard | None]:
    """Return this worker's part of the joined determinants, unless the draw finds too few."""
    survey, batch = worker.recall(Sampler).draw(draw, learn=False)
    if batch is None:
        return survey, None
    xp, (known, (coefficients,)) = worker.device.xp, worker.recall(Shard)
    determinants, (amplitudes,) = send_to_owners(worker, Shard(batch.determinants, batch.amplitudes[None]))
    # A known state may be better than the network's, so its coefficients stand and the network's fill in.
    positions = RowSet(known, xp).find(determinants)
    new = positions < 0
    own = [(amplitudes[~new].conj() * coefficients[positions[~new]]).sum(), xp.vdot(amplitudes, amplitudes)]
    overlap, square = worker.group.add(xp.stack(own)).tolist()
    added = Terms(determinants[new], overlap / square * amplitudes[new])
    determinants, values = join_terms([Terms(known, coefficients), added], xp)
    return survey, copy_to_host(worker, Shard(determinants, values[None]))


def _load_network(worker: Worker, ansatz: AutoregressiveAnsatz, parameters: np.ndarray, known: Shard) -> None:
    worker.keep(send_to_owners(worker, known), Sampler(worker, ansatz, worker.device.xp.asarray(parameters)))
