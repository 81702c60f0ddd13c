"""What each external determinant would gain, by Epstein-Nesbet perturbation theory.

For a state psi = sum_i c_i |i> of energy E, and a determinant a that it lacks,

    coefficient = -<a|H|psi> / (H_aa - E),    gain = |<a|H|psi>|^2 / (H_aa - E).

As in heat-bath CI (arXiv:1606.07453), only the *terms* H_ai c_i above a threshold enter <a|H|psi>. Each
worker lists the terms that leave its own determinants, and sends each term to the owner of the determinant
that it reaches. That one adds them up and weighs the sum. Threads share a worker's part in the same way.
"""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.external import HASHES, Terms, TermSums, join_terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import flip_spins, hash_rows
from anqs_dist.methods.ci_expansion import CIExpansion
from anqs_dist.methods.sci.vectors import sort_by_owner
from anqs_dist.parallel.selection import break_ties, select_lowest
from anqs_dist.parallel.worker import Worker

# In hartree. Keeps the estimate finite for a determinant whose diagonal element meets the state's energy.
_LEAST_GAP = 1e-6
# Each determinant leads to hundreds of others, so even a small state keeps a thread busy.
_WORK_PER_DETERMINANT = 10
_LEAST_BUDGET = 1 << 20  # bytes


class Request(NamedTuple):
    """A request for the terms above ``threshold`` that reach external determinants with a hash in ``hashes``.

    Attributes:
        salt: Chooses the hash.
        n_best: How many of the determinants that gain most to return.
        n_bins: Into how many random parts to split the sum of the gains.
    """

    threshold: float
    hashes: range = range(HASHES)
    salt: int = 0
    n_best: int = 0
    n_bins: int = 1


class Candidates(NamedTuple):
    """External determinants, their coefficients to first order, and how much each would lower the energy."""

    determinants: Array
    coefficients: Array
    gains: Array

    def take(self, positions: Array) -> "Candidates":
        """Return some of them."""
        return Candidates(*(array[positions] for array in self))

    def guess_terms(self, xp: ModuleType) -> Terms:
        """Return them with coefficients to start from. First order overshoots where a gap is small."""
        return Terms(self.determinants, self.coefficients / xp.hypot(1, 3 * xp.abs(self.coefficients)))


class Gains(NamedTuple):
    """The answer to an ``Request``.

    Attributes:
        best: Those of the best determinants that this worker owns.
        corrections: For each bin, the second-order energy of all its determinants on all workers.
        n_found: The number of all external determinants that were reached.
        weight: The sum of their squared coefficients, to first order.
        threshold: That of the request.
    """

    best: Candidates
    corrections: np.ndarray
    n_found: int
    weight: float
    threshold: float


def weigh_external(worker: Worker, state: CIExpansion, request: Request) -> Gains:
    """Answer a request for a state, of which this worker passes its shard."""
    group, xp = worker.group, worker.device.xp
    size = int(group.add(len(state.determinants)))
    shares = worker.list_shares(_WORK_PER_DETERMINANT * size)
    # Owners are drawn at random, so none holds ten standard deviations more than its share of the best.
    mean = request.n_best / shares[0].parts
    most = min(request.n_best, round(mean + 10 * math.sqrt(mean)) + 50)
    tallies = [_Tally(worker, state, request.n_bins, most) for _ in shares]
    hashes, width = request.hashes, len(request.hashes)
    while hashes:
        if (
            tables := _sum_terms(worker, state, request._replace(hashes=hashes[:width]), len(shares))
        ) is None:
            width //= 2
            continue
        worker.team.map(lambda job: job[0].add(job[1]), list(zip(tallies, tables, strict=True)))
        del tables
        hashes = hashes[width:]
    own = xp.asarray(np.sum([(tally.n_found, tally.weight) for tally in tallies], axis=0))
    totals = group.add(xp.concatenate([sum(tally.corrections for tally in tallies), own]))
    best = _join([piece for tally in tallies for piece in tally.pile], xp)
    if request.n_best:
        scores = break_ties(-best.gains, best.determinants, xp)
        best = best.take(select_lowest(group, scores, request.n_best).positions)
    return Gains(best, totals[:-2], int(totals[-2]), float(totals[-1]), request.threshold)


def _sum_terms(worker: Worker, state: CIExpansion, request: Request, threads: int) -> list[TermSums] | None:
    """Return each thread's table of the sums that it owns, or None if any worker's outgrew its memory."""
    group, team, xp, search = worker.group, worker.team, worker.device.xp, worker.searches.external
    parts, nothing = group.size * threads, Terms(state.determinants[:0], state.coefficients[:0])
    tables = [search.make_sums(state.determinants.shape[1]) for _ in range(threads)]

    def split(terms: Terms) -> list[Terms]:
        return _cut(*sort_by_owner(worker, terms, parts)) if parts > 1 else [terms]

    def emit(stream: Iterator[Terms]) -> list[Terms] | None:
        terms = next(stream, None)
        return None if terms is None else split(terms)

    inside = split(Terms(state.determinants, xp.full_like(state.coefficients, np.nan)))
    for thread, table in enumerate(tables):
        table.add(inside[group.rank * threads + thread])
    budget = max(worker.measure_budget(), 4 * sum(table.nbytes for table in tables), _LEAST_BUDGET)
    streams = [
        search.iterate_terms(
            Terms(state.determinants[thread::threads], state.coefficients[thread::threads]),
            threshold=request.threshold,
            salt=request.salt,
            hashes=request.hashes,
        )
        for thread in range(threads)
    ]
    while True:
        chunks = [chunk for chunk in team.map(emit, streams) if chunk is not None]
        is_full = sum(table.nbytes for table in tables) > budget and len(request.hashes) > 1
        sent = np.reshape(
            [sum(len(chunk[part].values) for chunk in chunks) for part in range(parts)], (-1, threads)
        )
        news = group.swap(np.hstack([sent, np.tile([len(chunks), is_full], (group.size, 1))]))
        received, n_chunks, are_full = news[:, :-2], news[:, -2], news[:, -1]
        if not n_chunks.any():
            return tables
        if are_full.any():
            return None
        if group.size > 1:
            outgoing = join_terms([nothing, *(chunk[part] for part in range(parts) for chunk in chunks)], xp)
            counts = (sent.sum(axis=1).tolist(), received.sum(axis=1).tolist())
            arrived = Terms(*(group.exchange(array, *counts) for array in outgoing))
            pieces = _cut(arrived, received.ravel()) if threads > 1 else [arrived]
        else:
            pieces = [piece for chunk in chunks for piece in chunk]
        team.map(_add_pieces, [(table, pieces[thread::threads]) for thread, table in enumerate(tables)])


def _add_pieces(job: tuple[TermSums, list[Terms]]) -> None:
    table, pieces = job
    for piece in pieces:
        table.add(piece)


def _cut(terms: Terms, counts: np.ndarray) -> list[Terms]:
    ends = np.cumsum(counts).tolist()
    starts = [0, *ends[:-1]]
    return [Terms(terms.determinants[a:b], terms.values[a:b]) for a, b in zip(starts, ends, strict=True)]


def _join(pieces: list[Candidates], xp: Array) -> Candidates:
    return Candidates(*map(xp.concatenate, zip(*pieces, strict=True)))


class _Tally:
    """One thread's running answer: its corrections, and a pile that holds at least its ``most`` best."""

    def __init__(self, worker: Worker, state: CIExpansion, n_bins: int, most: int) -> None:
        self._worker = worker
        self._energy = state.energy
        self._most = most
        self._least_gain = 0.0
        self.corrections = worker.device.xp.zeros(n_bins)
        self.pile = [Candidates(state.determinants[:0], state.coefficients[:0], self.corrections[:0])]
        self.n_found = 0
        self.weight = 0.0

    def add(self, table: TermSums) -> None:
        xp, n_bins = self._worker.device.xp, len(self.corrections)
        for determinants, numerators in table.read():
            if not len(determinants):
                continue
            gaps = self._worker.searches.pairs.diagonal(determinants) - self._energy
            gaps = xp.where(xp.abs(gaps) < _LEAST_GAP, _LEAST_GAP, gaps)
            gains = xp.abs(numerators) ** 2 / gaps
            if n_bins > 1:
                # Mirror images are drawn together, so they share a bin.
                labels = hash_rows(determinants, xp) + hash_rows(flip_spins(determinants), xp)
                bins = (labels % np.uint64(n_bins)).astype(np.int64)
                self.corrections -= xp.bincount(bins, gains, n_bins)
            else:
                self.corrections -= gains.sum()
            self.n_found += len(determinants)
            self.weight += float((gains / gaps).sum())
            if self._most:
                good = xp.flatnonzero(xp.abs(gains) >= self._least_gain)
                self._pile_up(
                    Candidates(determinants[good], -numerators[good] / gaps[good], xp.abs(gains[good]))
                )

    def _pile_up(self, candidates: Candidates) -> None:
        xp = self._worker.device.xp
        self.pile.append(candidates)
        if sum(len(piece.gains) for piece in self.pile) > 2 * self._most:
            whole = _join(self.pile, xp)
            # The margin keeps those that ``break_ties`` will take for equal.
            self._least_gain = (1 - 1e-5) * float(xp.partition(whole.gains, -self._most)[-self._most])
            self.pile = [whole.take(xp.flatnonzero(whole.gains >= self._least_gain))]
