"""The solver as an ``fcisolver`` of PySCF's CASCI and CASSCF."""

import sys
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from pyscf import lib, symm

from anqs_dist.chemistry.irreps import clear_forbidden, measure_symmetry_breaking
from anqs_dist.cluster.coordination import Where, describe_cluster
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.external import Terms
from anqs_dist.methods.ci_expansion import SPIN_TOLERANCE
from anqs_dist.methods.sci.space import CISpace
from anqs_dist.orbitals.integrals import Integrals, make_integrals
from anqs_dist.pyscf_plugin import ci_following
from anqs_dist.pyscf_plugin.ci_problem import CIProblem, open_workers, write_vectors
from anqs_dist.pyscf_plugin.ci_vector import VectorBasis
from anqs_dist.pyscf_plugin.dense_methods import DenseMethods
from anqs_dist.solver.api import Callback
from anqs_dist.solver.result import Result
from anqs_dist.solver.settings import Settings
from anqs_dist.validation import validate

# From the symmetry labels that PySCF gives its CI solver to those of the integrals.

# PySCF numbers an irrep of a linear molecule or an atom so that its last digit is that of D2h or C2v.
_ABELIAN = 10
# In hartree: an integral that the labels forbid is noise up to this size, and beyond it they are wrong.
_MOST_BREAKING = 1e-5


def impose_symmetry(integrals: Integrals, orbsym: Any, wfnsym: Any, mol: Any) -> Integrals:
    """Ask for the irrep ``wfnsym``, if any, and clear in place the noise that the labels forbid.

    Args:
        integrals: Of the active space.
        orbsym: PySCF's irrep number of each active orbital, or None.
        wfnsym: The states' irrep, by name or by PySCF's number, or None for any.
        mol: PySCF's molecule, whose point group gives a name its meaning, or None.
    """
    if wfnsym is None:
        return integrals
    if orbsym is None or not len(orbsym):
        raise InputError("wfnsym needs the orbitals' irreps; build the molecule with symmetry, or set orbsym")
    irreps = tuple(int(each) % _ABELIAN for each in orbsym)
    if (
        len(irreps) != integrals.norb
        or measure_symmetry_breaking(integrals.h1, integrals.eri, irreps) > _MOST_BREAKING
    ):
        raise InputError(
            "fcisolver.orbsym does not fit these orbitals; PySCF sets it only once, so for another molecule "
            "or active space make a new FCISolver, or set its orbsym and wfnsym to None"
        )
    irrep = _number_irrep(wfnsym, irreps, mol) if isinstance(wfnsym, str) else int(wfnsym)
    if irrep >= _ABELIAN:
        raise InputError(
            f"wfnsym {wfnsym!r} needs angular momentum, and only abelian symmetry is kept; build the "
            "molecule with symmetry='D2h' or 'C2v' and name one of its irreps"
        )
    clear_forbidden(integrals.h1, integrals.eri, irreps)
    return replace(integrals, orbital_irreps=irreps, irrep=irrep)


def _number_irrep(name: str, orbital_irreps: tuple[int, ...], mol: Any) -> int:
    """PySCF tells a solver no point group, so without a molecule try each that the orbitals could have."""
    tables = symm.param.IRREP_ID_TABLE
    groups = [group for group, table in tables.items() if max(orbital_irreps) <= max(table.values())]
    groups += ["Dooh", "Coov"] if max(orbital_irreps) < len(tables["C2v"]) else ["Dooh"]
    numbers = set()
    for group in groups if mol is None else [mol.groupname]:
        try:
            numbers.add(int(symm.irrep_name2id(group, name)))
        except (KeyError, ValueError, IndexError, RuntimeError):  # The group has no irrep of this name.
            continue
    if not numbers:
        raise InputError(f"wfnsym {name!r} is not an irrep of this molecule's point group")
    if len(numbers) > 1:
        raise InputError(
            f"wfnsym {name!r} depends on the point group; pass the molecule, as in FCISolver(mol)"
        )
    return numbers.pop()


# The solver as an ``fcisolver`` of PySCF's CASCI and CASSCF.

_REFUSED_SETTINGS = {
    "accuracy": "FCISolver keeps one size of space; give determinants= in place of an accuracy",
    "pt2": "FCISolver gives variational energies only; use solve for pt2",
    "optimize_orbitals": "FCISolver takes PySCF's orbitals; use CASSCF in place of optimize_orbitals",
}


class FCISolver(DenseMethods):
    """Finds the lowest states of an active space: ``casscf.fcisolver = FCISolver(method="sci")``.

    The first call searches as ``solve`` does. A call that is handed earlier vectors as ``ci0``, as each
    iteration of a CASSCF is, starts from their determinants if they still suit. No signal is caught, so
    Ctrl-C interrupts PySCF too.

    Args:
        mol: PySCF's molecule, for its output stream and to read a ``wfnsym`` that is given by name.
        method: ``anqs`` trains a network to find the first determinants, and ``sci`` only selects them.
        nroots: How many of the lowest states to find.
        client: Any ``distributed.Client``, or None for this process.
        device: ``cpu``, ``cuda``, or ``auto`` for a GPU wherever the workers have one.
        threads: The threads of each worker.
        callback: Called with a ``Progress`` after each step of a search.
        any_spin: Seek the lowest states of any spin, rather than those with S = S_z.
        **settings: Fields of ``Settings``, such as ``determinants``, the most that all roots have together.

    Attributes:
        spin: If set, the number of spin-up electrons less that of spin-down ones.
        wfnsym: The irrep of the states, by name or number; None for any.
        result: The ``Result`` of the latest search.
        n_trainings: How many calls have searched afresh, by either method.
    """

    nroots = 1
    orbsym: Any = None
    wfnsym: Any = None
    ss_value: float | None = None  # Set by PySCF's fix_spin_.
    _keys: ClassVar = {"mol", "method", "nroots", "spin", "orbsym", "wfnsym"}

    def __init__(
        self,
        mol: Any = None,
        *,
        method: str = "anqs",
        nroots: int = 1,
        client: Where = None,
        device: str = "auto",
        threads: int | None = None,
        callback: Callback = None,
        any_spin: bool = False,
        **settings: Any,
    ) -> None:
        if mol is not None and not hasattr(mol, "groupname"):
            raise InputError(f"FCISolver takes a PySCF molecule and keywords such as samples=, not {mol!r}")
        self.settings = _check_settings(settings | {"method": method})
        self.mol, self.any_spin, self.callback = mol, any_spin, callback
        self.nroots = nroots
        self._count_roots({})
        self.stdout, self.verbose = (mol.stdout, mol.verbose) if mol else (sys.stdout, lib.logger.NOTE)
        self.result: Result | None = None
        self.n_trainings = 0
        self._cluster = describe_cluster(client, device, threads)

    @property
    def method(self) -> str:
        """``anqs`` or ``sci``."""
        return self.settings.method

    @method.setter
    def method(self, name: str) -> None:
        self.settings = _check_settings(self.settings.model_dump() | {"method": name})

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        """Write the settings to PySCF's log."""
        log = lib.logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        flags = {name: getattr(self, name) for name in ("method", "nroots", "wfnsym", "any_spin")}
        for name, value in (flags | {"device": self._cluster.device} | self.settings.model_dump()).items():
            log.info("%s = %s", name, value)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> tuple[Any, Any]:
        """Return the energy and the CI vector; for several roots an array and a list, by rising energy.

        Args:
            h1e: The one-electron integrals, shape ``(norb, norb)``.
            eri: (pq|rs), dense or packed.
            norb: The number of active orbitals.
            nelec: The active electrons in all, or those of each spin.
            ci0: What an earlier call returned. Anything else is ignored.
            ecore: The constant of the energy.
            **options: Of PySCF's options only ``nroots``, ``orbsym`` and ``wfnsym`` count.
        """
        integrals, nroots = self._build_integrals(h1e, eri, norb, nelec, ecore), self._count_roots(options)
        wfnsym = self.wfnsym if options.get("wfnsym") is None else options["wfnsym"]
        integrals = impose_symmetry(integrals, options.get("orbsym", self.orbsym), wfnsym, self.mol)
        # Only these two options tell a solver that it is one of those in a state_average_mix_.
        is_mixed = "orbsym" in options and isinstance(options.get("verbose"), lib.logger.Logger)
        settings = validate(Settings, self.settings.model_dump() | {"roots": nroots})
        problem = CIProblem(integrals, settings, self.mol, is_alone=nroots == 1 and not is_mixed)
        earlier, starts = _read_starts(ci0, nroots)
        with problem.open(self._cluster) as coordinator:
            spaces = None
            if earlier and earlier.request == problem.request:
                spaces = problem.follow(coordinator, earlier, starts)
            if spaces is None:
                spaces, self.result = problem.search(coordinator, self.callback)
                earlier, self.n_trainings = None, self.n_trainings + 1
        self._space = problem.make_space(spaces, earlier)
        return self._report(self._space, spaces)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> tuple[Any, Any]:
        """Do as ``kernel``, but among the determinants of ``ci0`` alone, for CASSCF's micro-iterations."""
        integrals = self._build_integrals(h1e, eri, norb, nelec, ecore)
        space, starts = _read_starts(ci0, self._count_roots(options))
        if space and (space.norb, space.integrals.nelec) == (norb, integrals.nelec):
            hamiltonian = Hamiltonian(integrals, space.sector)
            if spaces := ci_following.sort_into_spaces(starts, space.sector, space.spin):
                with open_workers(hamiltonian, self.settings, self._cluster) as coordinator:
                    return self._report(space, ci_following.diagonalise_spaces(coordinator, spaces))
        return FCISolver.kernel(self, h1e, eri, norb, nelec, ecore=ecore, **options)

    def _report(self, space: VectorBasis, spaces: list[CISpace]) -> tuple[Any, Any]:
        states = ci_following.list_states(spaces)
        energies, vectors = np.array([state.energy for state in states]), write_vectors(space, states)
        return (
            (energies, vectors) if len(states) > 1 or hasattr(self, "weights") else (energies[0], vectors[0])
        )

    def _count_roots(self, options: dict[str, Any]) -> int:
        nroots = self.nroots if options.get("nroots") is None else options["nroots"]
        if not isinstance(nroots, Integral) or int(nroots) < 1:
            raise InputError(f"nroots must be a whole number from 1 up, not {nroots!r}")
        return int(nroots)

    def _build_integrals(self, h1e: Any, eri: Any, norb: int, nelec: Any, ecore: float) -> Integrals:
        if np.shape(h1e) != (norb, norb):
            raise InputError(
                f"h1e must have shape {(norb, norb)}, not {np.shape(h1e)}; UCASSCF is not supported"
            )
        up, down = self._count_electrons(norb, nelec)
        multiplicity = abs(up - down) + 1
        if self.ss_value is not None and abs(self.ss_value - (multiplicity**2 - 1) / 4) > SPIN_TOLERANCE:
            raise InputError(
                f"S^2 = {self.ss_value:g} needs electrons with S_z = S, not {(up, down)}; change nelecas"
            )
        is_free = self.any_spin and not hasattr(self, "ss_penalty")
        return make_integrals(h1e, eri, (up, down), ecore, None if is_free else multiplicity)


def _check_settings(given: dict[str, Any]) -> Settings:
    if given["method"] not in ("anqs", "sci"):
        raise InputError(
            f"FCISolver needs a list of determinants, which method={given['method']!r} does not promise; "
            "take method='anqs' or 'sci', or use solve"
        )
    if given.get("roots", 1) != 1:
        raise InputError("FCISolver counts its states as PySCF does; give nroots= in place of roots=")
    for name, refusal in _REFUSED_SETTINGS.items():
        if given.get(name):
            raise InputError(refusal)
    return validate(Settings, given)


def _read_starts(ci0: Any, nroots: int) -> tuple[VectorBasis | None, list[Terms]]:
    """Return the space and the states of ``ci0``, if it is the ``nroots`` vectors of one earlier call."""
    vectors = list(ci0) if isinstance(ci0, list | tuple) else [ci0]
    spaces = {getattr(vector, "space", None) for vector in vectors}
    if len(vectors) != nroots or len(spaces) != 1 or (space := spaces.pop()) is None:
        return None, []
    starts = [space.read(vector) for vector in vectors]
    return space, [Terms(space.determinants, start / np.linalg.norm(start)) for start in starts]
