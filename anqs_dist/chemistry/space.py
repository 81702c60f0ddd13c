"""Choose the electrons and the active orbitals that the options ask for."""

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.integrals import split_electrons


def choose_electrons(
    options: MoleculeOptions, total: int, multiplicity: int | None, norb: int
) -> tuple[tuple[int, int], int | None]:
    """Return ``nelec`` and the multiplicity, given the input's own total and multiplicity.

    Counts for each spin without a multiplicity ask for the lowest state of any spin that has them.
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
    """Return which orbitals are active, of ones ordered doubly occupied, singly occupied, empty.

    ``chemical_core`` is the number of orbitals in the atoms' cores, if the atoms are known.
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
