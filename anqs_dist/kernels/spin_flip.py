"""Spin-flip symmetry, which halves the determinants of a singlet and the pairs among them.

Turning every spin over takes a determinant d to its *mirror image* d'. In a state with S_z = 0 and an even
total spin the two have the same coefficient, up to the sign s = (-1)^(unpaired spin-up electrons). So

    (|d> + s |d'>) / sqrt(2),

and the closed shells, are an orthonormal basis for such states. Each of these functions is *folded* onto the
larger of its two determinants, read as integers, and is stored under that one.

The searches here wrap those for determinants, so all that is built on searches works on a folded state.
"""

from collections.abc import Callable, Iterator
from math import sqrt
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.kernels.external import ExternalSearch, Terms, TermSums
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import SPIN_UP, flip_spins, sum_by_position, unique_rows
from anqs_dist.kernels.spin import SpinSearch


class Images(NamedTuple):
    """Folded determinants, followed by the mirror images of the open shells among them.

    Attributes:
        rows: For each, the position of its folded determinant.
        factors: Its coefficient in that one's function, times the square root of 2.
    """

    determinants: Array
    rows: Array
    factors: Array


def list_images(folded: Array, xp: ModuleType) -> Images:
    """Return all the determinants that folded ones stand for."""
    mirrors = flip_spins(folded)
    opened = xp.flatnonzero((mirrors != folded).any(axis=1))
    determinants = xp.concatenate([folded, mirrors[opened]])
    rows = xp.concatenate([xp.arange(len(folded)), opened]).astype(np.int32)
    return Images(determinants, rows, fold_terms(Terms(determinants, xp.ones(len(rows))), xp).values)


def fold(state: Terms, xp: ModuleType) -> Terms:
    """Return the part of a state that has an even total spin, folded and sorted."""
    determinants, values = fold_terms(state, xp)
    determinants, positions = unique_rows(determinants, xp)
    return Terms(determinants, sum_by_position(values / sqrt(2), positions, len(determinants), xp))


def unfold(folded: Terms, xp: ModuleType) -> Terms:
    """Return a folded state's determinants and coefficients."""
    images = list_images(folded.determinants, xp)
    return Terms(images.determinants, folded.values[images.rows] * images.factors / sqrt(2))


def fold_terms(terms: Terms, xp: ModuleType) -> Terms:
    """Move each term to its folded determinant, times its factor (see ``Images``)."""
    determinants, mirrors = terms.determinants, flip_spins(terms.determinants)
    is_closed, is_smaller = (determinants == mirrors).all(axis=1), xp.zeros(len(mirrors), dtype=bool)
    for word, mirror in zip(determinants.T, mirrors.T, strict=True):
        is_smaller = xp.where(word == mirror, is_smaller, word < mirror)
    lone_up = xp.bitwise_count(determinants & ~mirrors & SPIN_UP).sum(axis=1, dtype=np.int64)
    factors = xp.where(is_closed, sqrt(2), 1.0 - 2 * (lone_up % 2 * is_smaller))
    return Terms(xp.where(is_smaller[:, None], mirrors, determinants), terms.values * factors)


def fold_pairs(pairs: Pairs, images: Images) -> Pairs:
    """From elements between determinants to their parts in those between folded ones."""
    values = pairs.values * images.factors.take(pairs.rows) * images.factors.take(pairs.cols)
    return Pairs(images.rows.take(pairs.rows), images.rows.take(pairs.cols), values)


class FoldedSearch(PairSearch):
    """The matrix among folded determinants. A pair may come in two parts, or join a row to itself.

    Args:
        search: For determinants.
        folding: This module, or its compiled twin.
        xp: The array module.
        has_holes: Whether the search's particles are holes, which reverses the order of two images.
    """

    def __init__(self, search: PairSearch, folding: Any, xp: ModuleType, *, has_holes: bool = False) -> None:
        self._search = search
        self._folding = folding
        self._xp = xp
        self._has_holes = has_holes

    def diagonal(self, determinants: Array) -> Array:
        return self._search.diagonal(determinants)

    def list_slots(self, determinants: Array, n_slots: int) -> "Array | None":
        """Nearly all the pairs in which both spins move are found from the image with larger particles."""
        images = [determinants, flip_spins(determinants)][:: -1 if self._has_holes else 1]
        larger, smaller = (self._search.list_slots(each, n_slots) for each in images)
        if larger is None or smaller is None:
            return None
        return self._xp.concatenate([larger[:1], smaller[:1], larger[2:], smaller[2:] - n_slots])

    def index(self, determinants: Array, partition: Partition | None = None) -> tuple[Images, Any]:
        images = list_images(determinants, self._xp)
        return images, self._search.index(images.determinants, partition)

    def pairs(self, index: tuple[Images, Any], share: Share) -> Iterator[Pairs]:
        for chunk in self._search.halve_pairs(index[1], share):
            yield self._folding.fold_pairs(chunk, index[0])


class FoldedSpinSearch(FoldedSearch):
    """Two images have one spatial configuration, and so one owner."""

    _search: SpinSearch

    def find_owners(self, determinants: Array, parts: int) -> Array:
        """Do as ``SpinSearch``."""
        return self._search.find_owners(determinants, parts)


class FoldedExternalSearch:
    """The terms of a mirror image are the mirror images of the terms, so only one of the two is searched.

    ``get_search`` gives the search for determinants, which is slow to set up and not always needed.
    """

    def __init__(self, get_search: Callable[[], ExternalSearch], folding: Any, xp: ModuleType) -> None:
        self._get_search = get_search
        self._folding = folding
        self._xp = xp

    def iterate_terms(self, state: Terms, *, threshold: float, salt: int, hashes: range) -> Iterator[Terms]:
        is_closed = (flip_spins(state.determinants) == state.determinants).all(axis=1)
        sources = Terms(state.determinants, state.values * self._xp.where(is_closed, sqrt(0.5), 1.0))
        for terms in self._get_search().iterate_terms(sources, threshold=threshold, salt=salt, hashes=hashes):
            yield self._folding.fold_terms(terms, self._xp)

    def make_sums(self, words: int) -> TermSums:
        return self._get_search().make_sums(words)
