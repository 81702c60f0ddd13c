"""Choose the electrons and the active orbitals that the options ask for."""

import logging
from numbers import Integral
from typing import Any

import numpy as np

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError

logger = logging.getLogger(__name__)


def split_electrons(nelec: Any, multiplicity: int | None, norb: int) -> tuple[int, int]:
    """Return the numbers of spin-up and spin-down electrons.

    N electrons of multiplicity 2S + 1 are split as N/2 + S and N/2 - S. That is the component S_z = S, which
    no state of lower spin has.

    Args:
        nelec: The total, or the numbers of spin up and of spin down.
        multiplicity: 2S + 1. With None, a total takes the lowest that fits.
        norb: The number of spatial orbitals.

    Raises:
        InputError: If the electrons do not fit the multiplicity or the orbitals.
    """
    counts = list(nelec) if isinstance(nelec, tuple | list | np.ndarray) else [nelec]
    if len(counts) not in (1, 2) or not all(isinstance(n, Integral) and int(n) >= 0 for n in counts):
        raise InputError(f"the electrons must be a count, or counts of spin up and down, not {nelec!r}")
    if multiplicity is not None and (not isinstance(multiplicity, Integral) or multiplicity < 1):
        raise InputError(f"the multiplicity must be a whole number of at least 1, not {multiplicity!r}")
    total = int(sum(counts))
    if len(counts) == 2:
        up, down = map(int, counts)
        if multiplicity not in (None, abs(up - down) + 1):
            raise InputError(
                f"{up} spin-up and {down} spin-down electrons mean multiplicity {abs(up - down) + 1}, "
                f"not {multiplicity}; give their total, or leave the multiplicity out"
            )
    else:
        unpaired = total % 2 if multiplicity is None else int(multiplicity) - 1
        if unpaired > total or (total - unpaired) % 2:
            raise InputError(
                f"multiplicity {multiplicity} is impossible with {total} electrons: it must be "
                f"{'even' if total % 2 else 'odd'} and at most {total + 1}; check the charge and multiplicity"
            )
        up, down = (total + unpaired) // 2, (total - unpaired) // 2
    if max(up, down) > norb:
        raise InputError(
            f"{up} spin-up and {down} spin-down electrons do not fit in {norb} orbitals; "
            "check the charge, the multiplicity and the size of the orbital space"
        )
    return up, down


def choose_electrons(
    options: MoleculeOptions, total: int, multiplicity: int | None, norb: int
) -> tuple[tuple[int, int], int | None]:
    """Combine the options with what the input says of its electrons. The options take precedence.

    Args:
        options: Their ``electrons`` and ``multiplicity`` apply.
        total: The input's number of electrons.
        multiplicity: The input's 2S + 1, if it states one. It is dropped if the options change the total.
        norb: The number of spatial orbitals.

    Returns:
        The electrons of spin up and down, and the multiplicity. That is None if the options give a count for
        each spin but no multiplicity, which asks for the lowest state of any total spin with that S_z.
    """
    if isinstance(options.electrons, tuple):
        return split_electrons(options.electrons, options.multiplicity, norb), options.multiplicity
    if options.electrons not in (None, total):
        total, multiplicity = options.electrons, None
    multiplicity = options.multiplicity or multiplicity or total % 2 + 1
    return split_electrons(total, multiplicity, norb), multiplicity


def choose_active_orbitals(
    options: MoleculeOptions, nelec: tuple[int, int], norb: int, *, chemical_core: int | None
) -> range:
    """Return the active range of orbitals that are ordered doubly occupied, singly occupied, virtual.

    An active space of n electrons in m orbitals leaves (N - n) / 2 orbitals doubly occupied, for N electrons
    in all, and takes the next m.

    Args:
        options: Their ``frozen_core`` and ``active_space`` apply.
        nelec: The electrons of spin up and of spin down, before any are frozen.
        norb: The number of spatial orbitals.
        chemical_core: The number of orbitals in the atoms' cores; None if the atoms are unknown.

    Raises:
        InputError: If the frozen core or the active space does not fit the electrons and orbitals.
    """
    n_frozen = chemical_core if options.frozen_core is True else int(options.frozen_core)
    if n_frozen is None:
        raise InputError(
            "--frozen-core needs to know the atoms, and this input holds only integrals; "
            "use --active-space ELECTRONS,ORBITALS"
        )
    if n_frozen > min(nelec) or (n_frozen and 2 * n_frozen == sum(nelec)):
        raise InputError(
            f"cannot freeze {n_frozen} core orbitals: {min(nelec)} are doubly occupied, "
            "and some electrons must stay active"
        )
    if options.active_space is None:
        return range(n_frozen, norb)

    n_electrons, n_active = options.active_space
    n_core, odd = divmod(sum(nelec) - n_electrons, 2)
    if n_core < n_frozen:
        problem = f"only {sum(nelec) - 2 * n_frozen} electrons are available"
    elif odd:
        problem = f"it leaves an odd number of the {sum(nelec)} electrons to the closed shells"
    elif n_core > min(nelec) or n_core + n_active < max(nelec):
        problem = f"it cannot hold the {max(nelec) - min(nelec)} unpaired electrons"
    elif n_core + n_active > norb:
        problem = f"only {norb - n_core} orbitals lie above the {n_core} closed shells"
    else:
        return range(n_core, n_core + n_active)
    raise InputError(f"active space {n_electrons},{n_active} is impossible: {problem}")


def report_frozen_core(options: MoleculeOptions, active: range) -> None:
    """Log how many orbitals ``frozen_core=True`` freezes, since programs define the core differently."""
    if options.frozen_core is True and active.start:
        logger.info("%d orbital(s) are frozen.", active.start)
    elif options.frozen_core is True:
        logger.warning(
            "--frozen-core freezes 0 orbitals here: it leaves H to Be alone, and what a core potential has "
            "replaced. To freeze N, give --set frozen_core=N or --active-space."
        )
