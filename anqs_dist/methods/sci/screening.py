"""The first rounds of a selected CI, which find the sectors and the states that are worth following.

The lowest determinant often lies in the wrong sector, as in C2 or square H4, and the lowest state of a few
determinants is often not the lowest of all. So each block of the Hamiltonian gets a small space with several
roots, and those that could still be wanted get larger ones. A small Hamiltonian is diagonalised whole.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from anqs_dist.bits import count_words, pack_integers, unpack_integers
from anqs_dist.hamiltonian.blocks import compute_parities, is_small, list_higher_spin_sectors, list_sectors
from anqs_dist.hamiltonian.charges import find_charges
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Charge, Sector
from anqs_dist.methods.ci_expansion import SpinControl
from anqs_dist.methods.sci.error_estimates import Bound
from anqs_dist.methods.sci.perturbation import Effort
from anqs_dist.methods.sci.seeds import find_seeds
from anqs_dist.methods.sci.settings import SelectionSettings
from anqs_dist.methods.sci.space import COMPARED, CISpace, Round, advance_apart
from anqs_dist.methods.sci.spectrum import Level, Spectrum
from anqs_dist.methods.sci.subspace import Convergence
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind

# A block's first determinants: at least so many, and so many for each of its roots.
_LEAST_SEEDS, _SEEDS_PER_ROOT = 300, 30
# The order within a block changes as its space grows, so each has so many roots to spare.
_SPARE_ROOTS = 3
# After the two rounds on the seeds, what each further one adds to a space, and how many spaces take it for
# each wanted root. The others stay competitors.
_GROWING_ROUNDS = ((400, 48), (1500, 16), (5000, 6), (15_000, 4))
# The last of those is taken only by a screening whose choice is final.
_N_ROUNDS = 1 + len(_GROWING_ROUNDS)
_MOST_PASSES = 8
# In hartree: the spin penalty for several roots if the run has none.
_LEAST_PENALTY = 0.1
# In hartree. Roots whose energies agree so well on their seeds are taken as images under a symmetry.
_SAME_ENERGY = 2e-8
# In hartree: among the many spin states of separated atoms, Davidson's method resolves no less.
_LEAST_SPIN_GAP = 5e-5
# Only so many states of a higher spin are followed, since they bear on a note and not on the result.
_MOST_CHALLENGERS = 3
# So many determinants of a lower state of higher spin become seeds for the wanted spin.
_BORROWED = 20
_NAMES = {1: "singlet", 2: "doublet", 3: "triplet", 4: "quartet", 5: "quintet", 6: "sextet", 7: "septet"}


def choose_spin(hamiltonian: Hamiltonian, penalty: float) -> SpinControl:
    """Return the control that keeps a Hamiltonian's wanted spin, or only measures it if none is named."""
    if (integrals := hamiltonian.integrals) is None:
        return SpinControl()
    if integrals.multiplicity is None:
        return SpinControl(penalty=0.0)
    return SpinControl(penalty, (integrals.multiplicity**2 - 1) / 4)


@dataclass
class Screening:
    """Screens one Hamiltonian.

    Attributes:
        coordinator: Of the workers, which hold it.
        settings: Give the spin penalty, the seed, and whether to look beyond the Hamiltonian's own sector.
        n_roots: The number of wanted states.
        keep: Is given the spectrum after each step, from which ``run`` can go on.
        is_late: Tells whether to end early, and leave more competitors.
        drops_images: For one root, whether to follow only one of any sectors that symmetry makes alike.
        is_final: Whether only the likeliest state will be followed, so that it must be chosen with care.
        notes: Warnings for the user, once it has run.
    """

    coordinator: Coordinator
    hamiltonian: Hamiltonian
    settings: SelectionSettings
    n_roots: int = 1
    keep: Callable[[Spectrum], object] = lambda _: None
    is_late: Callable[[], bool] = lambda: False
    drops_images: bool = True
    is_final: bool = False
    notes: list[str] = field(default_factory=list)

    def run(self, known: np.ndarray | None = None, start: Spectrum | None = None) -> Spectrum:
        """Return the states that may be wanted, and note it if a higher spin lies lower.

        Args:
            known: Determinants to include, such as a network's; shape ``(n, words)``.
            start: What ``keep`` was last given, if an earlier screening was cut short.
        """
        hamiltonian = self.hamiltonian
        known = np.zeros((0, count_words(hamiltonian.n_qubits)), np.uint64) if known is None else known
        spectrum = self.narrow(start or self.seed(known))
        has_spin = hamiltonian.integrals and hamiltonian.integrals.multiplicity and self.settings.screening
        if has_spin and (sectors := list_higher_spin_sectors(hamiltonian)):
            higher = self.seed_sectors(sectors, SpinControl(penalty=0.0), known[:0], n_roots=1)
            spectrum, lower = self.challenge(spectrum, higher)
            if lower and not is_small(hamiltonian):
                # The usual cause is a missed state of the wanted spin, with the same open shells.
                spectrum = self.narrow(self.seed(np.vstack([known, self._lower_spin(lower)])))
                spectrum, lower = self.challenge(spectrum, replace(higher, spaces=(lower.space,)))
            spectrum = self._allow_for(spectrum, lower) if lower else spectrum
        pure = [
            space.spin.penalise(root) for space, root in spectrum.list_levels() if space.spin.is_pure(root)
        ]
        is_exact = spectrum.is_reliable and all(space.is_whole for space in spectrum.spaces)
        return replace(spectrum, is_screened=True, bound=Bound(min(pure), is_exact) if pure else None)

    def seed(self, known: np.ndarray) -> Spectrum:
        """Return the first determinants of each block that may hold a wanted state."""
        hamiltonian, penalty = self.hamiltonian, self.settings.spin_penalty
        sectors = (
            list_sectors(hamiltonian)
            if self.settings.screening
            else [replace(hamiltonian.sector, settled=True)]
        )
        spin = choose_spin(hamiltonian, penalty or _LEAST_PENALTY * (self.n_roots > 1))
        return self.seed_sectors(sectors, spin, known, self.n_roots)

    def narrow(self, spectrum: Spectrum) -> Spectrum:
        """Take rounds while more states are left than are wanted."""
        for number in range(_N_ROUNDS + self.is_final):
            if number > 1 and (
                self.is_late() or (number > 2 and len(spectrum.list_levels()) <= spectrum.n_roots)
            ):
                break
            spectrum = self._take_round(spectrum, number, self.keep)
        return spectrum

    def challenge(self, spectrum: Spectrum, others: Spectrum) -> tuple[Spectrum, Level | None]:
        """Return the lowest of some other states if it surely lies below the spectrum, which may grow too."""
        for number in range(_N_ROUNDS):
            if number > 1 and self.is_late():
                break
            if number > 1:
                spectrum = self._take_round(spectrum, number, self.keep)
            others = self._take_round(others, number)
            if not number:
                continue
            floor = min(each.find_range().low for each in spectrum.list_levels())
            lowest = min(others.list_levels(), key=lambda each: each.find_range().high)
            if lowest.find_range().high < floor - _LEAST_SPIN_GAP:
                return spectrum, lowest
            # Only a state that is probably the lower one can come to be surely so.
            centre = spectrum.find_likeliest().find_range().centre
            if number > 1 and others.find_likeliest().find_range().centre > centre:
                break
            if not (others := others.drop_high_states(centre).keep_likeliest(_MOST_CHALLENGERS)).spaces:
                break
        return spectrum, None

    @cached_property
    def _charges(self) -> tuple[Charge, ...]:
        return find_charges(self.hamiltonian)

    def seed_sectors(
        self, sectors: list[Sector], spin: SpinControl, known: np.ndarray, n_roots: int
    ) -> Spectrum:
        """Return the first determinants of each block of some sectors, with ``known`` among them."""
        hamiltonian, is_reliable = self.hamiltonian, True
        if is_whole := is_small(hamiltonian):
            blocks = [sector.list_determinants() for sector in _list_all_parities(hamiltonian, sectors)]
        else:
            sectors = [replace(sectors[0], charges=self._charges), *sectors[1:]]
            size = max(_LEAST_SEEDS, _SEEDS_PER_ROOT * _count_roots(n_roots))
            step = bind(find_seeds, sectors, known, size, with_singles=n_roots > 1)
            blocks, is_reliable = self.coordinator.run(step)[0]
        spaces = []
        for block in blocks:
            sector = replace(sectors[0], reference=unpack_integers(block[:1])[0], settled=True)
            spaces.append(CISpace.from_determinants(sector, spin, block, is_whole=is_whole))
        return Spectrum(tuple(spaces), n_roots, is_screened=False, is_reliable=is_reliable)

    def _take_round(
        self, spectrum: Spectrum, number: int, keep: Callable[[Spectrum], object] = lambda _: None
    ) -> Spectrum:
        """Give each space this round, unless it has had it. Each worker takes one space at a time."""
        due = [space for space in spectrum.spaces if space.n_screenings <= number]
        if not due:
            return spectrum
        if number:
            due = [space for space in due if not space.is_complete or not space.roots[0].is_estimated]
        if number > 1:
            centres = {
                space: min(Level(space, root).find_range().centre for root in space.roots) for space in due
            }
            due = sorted(due, key=centres.__getitem__)[: _GROWING_ROUNDS[number - 2][1] * spectrum.n_roots]
        while due:
            count = max(1, self.coordinator.n_workers)
            batch, due = due[:count], due[count:]
            done = advance_apart(
                self.coordinator, [(each, self._plan(each, number, spectrum)) for each in batch]
            )
            for old, new in zip(batch, done, strict=True):
                spectrum = spectrum.exchange(old, replace(new, n_screenings=number + 1))
            keep(spectrum)
        spaces = (
            replace(space, n_screenings=max(space.n_screenings, number + 1)) for space in spectrum.spaces
        )
        spectrum = replace(spectrum, spaces=tuple(spaces))
        if number:
            return spectrum.drop_high_states()
        return _drop_images(spectrum) if spectrum.n_roots == 1 and self.drops_images else spectrum

    def _plan(self, space: CISpace, number: int, spectrum: Spectrum) -> Round:
        n_roots, seed = spectrum.n_roots, self.settings.seed
        if not number:
            count = n_roots + (n_roots > 1) if space.is_whole else _count_roots(n_roots)
            return Round(convergence=Convergence(1e-4), n_roots=count, n_wanted=n_roots)
        if number == 1:
            return Round(convergence=None, effort=Effort.ROUGH, seed=seed)
        size = space.size + _GROWING_ROUNDS[number - 2][0]
        return Round(size, COMPARED, Effort.ROUGH, seed, passes=_MOST_PASSES, n_wanted=n_roots)

    def _lower_spin(self, level: Level) -> np.ndarray:
        """Return the leading determinants of a state of higher S_z, with spins flipped to lower that."""
        leading = level.space.list_leading(level.root, _BORROWED)
        surplus = level.space.sector.counts[0] - self.hamiltonian.sector.counts[0]
        turned = []
        for determinant in unpack_integers(leading):
            lone_up = [p for p in range(determinant.bit_length()) if determinant >> 2 * p & 3 == 1]
            turned.append(determinant ^ sum(3 << 2 * p for p in lone_up[:surplus]))
        return pack_integers(turned, self.hamiltonian.n_qubits)

    def _allow_for(self, spectrum: Spectrum, lower: Level) -> Spectrum:
        """Note that a state of a higher spin lies lower, and keep it above the wanted ones."""
        leader = spectrum.find_likeliest()
        gap, spin = leader.find_range().centre - lower.find_range().centre, leader.space.spin
        multiplicity, other = (
            round(math.sqrt(1 + 4 * (spin.target or 0.0))),
            spin.find_multiplicity(lower.root),
        )
        self.notes.append(
            f"A {_name(other)} lies lower than this {_name(multiplicity)}, by about {1e3 * gap:.3g} mHa; "
            f"multiplicity {other or f'{multiplicity + 2} or more'} selects it."
        )
        # From S to S + 1, S^2 rises by the multiplicity plus 1. So this lifts that state by twice the gap.
        least, spaces = 2 * gap / (multiplicity + 1), []
        for space in spectrum.spaces:
            penalty = space.spin.penalty and max(space.spin.penalty, least)
            spaces.append(replace(space, spin=replace(space.spin, penalty=penalty, gap=gap)))
        return replace(spectrum, spaces=tuple(spaces))


def _count_roots(n_wanted: int) -> int:
    return n_wanted + _SPARE_ROOTS + n_wanted // 4


def _list_all_parities(hamiltonian: Hamiltonian, sectors: list[Sector]) -> list[Sector]:
    """For Pauli terms, a single sector that is not settled stands for those of all parities."""
    sector = sectors[0]
    if hamiltonian.integrals is not None or sector.settled:
        return sectors
    own = pack_integers([sector.reference], sector.n_qubits)
    everything = np.vstack([own, replace(sector, parity_masks=()).list_determinants()])
    firsts = np.sort(np.unique(compute_parities(sector, everything), return_index=True)[1])
    return [replace(sector, reference=each) for each in unpack_integers(everything[firsts])]


def _drop_images(spectrum: Spectrum) -> Spectrum:
    """Keep one of any spaces whose seeds have the same spectrum, as the two halves of a Pi state have."""
    kept: list[CISpace] = []
    for space in spectrum.spaces:
        energies = [root.energy for root in space.roots]
        if not any(
            (other.size, len(other.roots)) == (space.size, len(energies))
            and np.allclose([root.energy for root in other.roots], energies, rtol=0, atol=_SAME_ENERGY)
            for other in kept[-32:]
        ):
            kept.append(space)
    return replace(spectrum, spaces=tuple(kept))


def _name(multiplicity: int | None) -> str:
    if multiplicity is None:
        return "state of higher spin"
    return _NAMES.get(multiplicity, f"state of multiplicity {multiplicity}")
