"""The solver as an ``fcisolver`` of PySCF's CASCI and CASSCF."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pyscf import lib

from anqs_dist.cluster.coordination import Where, describe_cluster
from anqs_dist.errors import InputError, RunError
from anqs_dist.hamiltonian.integrals import Integrals, make_integrals, split_electrons
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.sci.screening import find_lower_irrep, screen_sectors
from anqs_dist.methods.state import SPIN_TOLERANCE, SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.pyscf_plugin import ci_following
from anqs_dist.pyscf_plugin.active_space import impose_symmetry
from anqs_dist.pyscf_plugin.ci_methods import CIMethods
from anqs_dist.pyscf_plugin.ci_vector import CISpace, CIVector, arrange_determinants, make_ci_vector
from anqs_dist.solver.anqs_record import AnqsRecord
from anqs_dist.solver.anqs_run import AnqsRun
from anqs_dist.solver.api import Callback
from anqs_dist.solver.result import Result
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import open_coordinator
from anqs_dist.validation import validate

logger = logging.getLogger(__name__)


class FCISolver(CIMethods):
    """Finds the lowest state of an active space: ``casscf.fcisolver = FCISolver(samples=10_000)``.

    The first call trains a network. A call that is handed an earlier vector as ``ci0``, as each iteration of
    a CASSCF is, starts from its determinants if they still suit. No signal is caught, so Ctrl-C
    interrupts PySCF too.

    Args:
        mol: PySCF's molecule, for its output stream and to read a ``wfnsym`` that is given by name.
        client: Any ``distributed.Client``, or None for this process. ``device``, ``threads`` and
            ``callback`` are those of ``solve`` too.
        any_spin: Seek the lowest state of any spin, rather than that with S = S_z.
        **settings: Fields of ``Settings``.

    Attributes:
        result: The ``Result`` of the latest training.
        n_trainings: How many calls have trained a network.
    """

    nroots = 1
    spin: int | None = None
    orbsym: Any = None
    wfnsym: Any = None
    ss_value: float | None = None  # Set by PySCF's fix_spin_.
    _keys: ClassVar = {"mol", "nroots", "spin", "orbsym", "wfnsym"}

    def __init__(
        self,
        mol: Any = None,
        *,
        client: Where = None,
        device: str = "auto",
        threads: int | None = None,
        callback: Callback = None,
        any_spin: bool = False,
        **settings: Any,
    ) -> None:
        if mol is not None and not hasattr(mol, "groupname"):
            raise InputError(f"FCISolver takes a PySCF molecule and keywords such as samples=, not {mol!r}")
        self.settings = validate(Settings, settings)
        if self.settings.method == "vmc":
            raise InputError("FCISolver needs a CI vector, and method=vmc lists no determinants; use solve")
        if self.settings.method != "anqs" or self.settings.accuracy:
            raise InputError(
                "FCISolver keeps one size of space; give determinants= in place of a method or an accuracy"
            )
        if self.settings.pt2:
            raise InputError("FCISolver gives variational energies only; use solve for pt2")
        self.mol, self.any_spin, self.callback = mol, any_spin, callback
        self.stdout, self.verbose = (mol.stdout, mol.verbose) if mol else (sys.stdout, lib.logger.NOTE)
        self.result: Result | None = None
        self.n_trainings = 0
        self._cluster = describe_cluster(client, device, threads)

    def dump_flags(self, verbose: Any = None) -> "FCISolver":
        """Write the settings to PySCF's log."""
        log = lib.logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        flags = {"device": self._cluster.device, "wfnsym": self.wfnsym, "any_spin": self.any_spin}
        for name, value in (flags | self.settings.model_dump()).items():
            log.info("%s = %s", name, value)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> tuple[np.float64, CIVector]:
        """Return the energy and the CI vector. Of PySCF's options only nroots, orbsym and wfnsym count."""
        integrals = self._build_integrals(h1e, eri, norb, nelec, ecore, options)
        wfnsym = self.wfnsym if options.get("wfnsym") is None else options["wfnsym"]
        integrals = impose_symmetry(integrals, options.get("orbsym", self.orbsym), wfnsym, self.mol)
        hamiltonian = Hamiltonian.build(integrals)
        symmetry = (integrals.multiplicity, integrals.orbital_irreps, integrals.irrep)
        request = (norb, integrals.nelec, symmetry, self.settings)
        earlier = getattr(ci0, "space", None)
        with self._open(hamiltonian) as coordinator:
            found = None
            if earlier is not None and earlier.request == request:
                found = self._follow(coordinator, hamiltonian, integrals, *self._read(ci0, norb))
            state, spin, anchor = found or self._train(coordinator, hamiltonian)
            sector = ci_following.find_sector(hamiltonian, state.determinants, state.coefficients)
            size, tolerance = self.settings.determinants or self.settings.samples, self.settings.tolerance
            state = ci_following.reselect_determinants(
                coordinator, sector, spin, state, size=size, tolerance=tolerance
            )
        if spin.measure_excess(state) > SPIN_TOLERANCE:
            logger.warning(
                "The state is mixed in spin: S^2 is %.3f. Raise samples or spin_penalty.", state.s_squared
            )
        order, signs = arrange_determinants(state.determinants, norb)
        fingerprint = anchor.fingerprint if anchor else ci_following.take_fingerprint(integrals)
        self._space = CISpace(state.determinants[order], signs, sector, spin, request, fingerprint, self.mol)
        return np.float64(state.energy), make_ci_vector(state.coefficients[order], self._space)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0, **options: Any
    ) -> tuple[np.float64, CIVector]:
        """Diagonalise among the determinants of ``ci0`` alone, for CASSCF's micro-iterations."""
        integrals = self._build_integrals(h1e, eri, norb, nelec, ecore, options)
        space = getattr(ci0, "space", None)
        if space is None or (space.norb, space.sector.counts) != (norb, integrals.nelec):
            return self.kernel(h1e, eri, norb, nelec, ecore=ecore, **options)
        with self._open(Hamiltonian(integrals, space.sector)) as coordinator:
            start = self._read(ci0, norb)[1]
            state = ci_following.follow_state(
                coordinator, space.sector, space.spin, space.determinants, start
            )
        return np.float64(state.energy), make_ci_vector(state.coefficients, space)

    def _build_integrals(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ecore: float, options: dict[str, Any]
    ) -> Integrals:
        if (options.get("nroots") or self.nroots) != 1 or hasattr(self, "weights"):
            raise InputError(
                "FCISolver finds one lowest state, so nroots must be 1 and states cannot be averaged; "
                "reach another state through wfnsym or the electrons of each spin"
            )
        if np.shape(h1e) != (norb, norb):
            raise InputError(
                f"h1e must have shape {(norb, norb)}, not {np.shape(h1e)}; UCASSCF is not supported"
            )
        if self.spin is not None:
            nelec = split_electrons(int(np.sum(nelec)), abs(self.spin) + 1, norb)[
                :: -1 if self.spin < 0 else 1
            ]
        up, down = split_electrons(nelec, None, norb)
        multiplicity = abs(up - down) + 1
        if self.ss_value is not None and abs(self.ss_value - (multiplicity**2 - 1) / 4) > SPIN_TOLERANCE:
            raise InputError(
                f"S^2 = {self.ss_value:g} needs electrons with S_z = S, not {(up, down)}; change nelecas"
            )
        is_free = self.any_spin and not hasattr(self, "ss_penalty")
        return make_integrals(h1e, eri, (up, down), ecore, None if is_free else multiplicity)

    @contextmanager
    def _open(self, hamiltonian: Hamiltonian) -> Iterator[Coordinator]:
        with open_coordinator(hamiltonian, self.settings, self._cluster, StopRequest()) as coordinator:
            yield coordinator

    def _train(self, coordinator: Coordinator, hamiltonian: Hamiltonian) -> tuple[State, SpinControl, None]:
        record = AnqsRecord(hamiltonian, self.settings)
        AnqsRun(record, coordinator, StopRequest(), self.callback).execute()
        self.result, self.n_trainings = record.make_result(), self.n_trainings + 1
        state = record.refinement.state if record.refinement else record.subspace
        if state is None or record.training is None:
            raise RunError("training ended without a state")
        sector, spin, integrals = record.training.ansatz.sector, record.training.spin, hamiltonian.integrals
        if integrals and integrals.irrep is not None and self.settings.screening:
            unbound = Hamiltonian.build(replace(integrals, irrep=None))
            if gap := find_lower_irrep(coordinator, unbound, sector, spin):
                logger.warning(
                    "A state of another irrep lies lower than that of wfnsym, by about %.3g mHa. Unless you "
                    "set wfnsym, PySCF sets it to Hartree-Fock's irrep; name another, or turn symmetry off.",
                    1e3 * gap,
                )
        return state, spin, None

    def _follow(
        self,
        coordinator: Coordinator,
        hamiltonian: Hamiltonian,
        integrals: Integrals,
        space: CISpace,
        start: np.ndarray,
    ) -> tuple[State, SpinControl, CISpace | None] | None:
        """Return what an earlier state has become, and its space if that one's screening still holds."""
        sector, spin = ci_following.find_sector(hamiltonian, space.determinants, start), space.spin
        has_moved = self.mol is not space.mol or ci_following.has_drifted(space.fingerprint, integrals)
        if has_moved:
            verdict = screen_sectors(
                coordinator,
                hamiltonian,
                spin_penalty=self.settings.spin_penalty,
                screening=self.settings.screening,
            )
            if verdict.sector.parities != sector.parities:
                return None
            for note in verdict.notes if verdict.spin.gap and not spin.gap else ():
                logger.warning("%s", note)
            # A trace of noise reaches a lower state that a symmetry beyond the sector's would hide.
            noise = np.random.default_rng(self.settings.seed).normal(size=len(start))
            spin, start = verdict.spin, start * (1 + 0.01 * noise)
        inside = sector.contains(space.determinants)
        if np.linalg.norm(start[~inside]) > 0.1:
            return None
        state = ci_following.follow_state(
            coordinator, sector, spin, space.determinants[inside], start[inside]
        )
        if not ci_following.is_alike(state, start[inside]):
            return None
        return state, spin, None if has_moved else space
