"""Choosing a device, and a search for coupled pairs on it."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, cast

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels import spin_flip
from anqs_dist.kernels.cpu import spin as cpu_spin
from anqs_dist.kernels.cpu.spin import CpuSpinSearch
from anqs_dist.kernels.cuda.search import CudaSpinSearch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.external import ExternalSearch
from anqs_dist.kernels.pairs import PairSearch
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.kernels.tables import has_holes

if TYPE_CHECKING:
    from anqs_dist.kernels.paper import TermsSearch

SEARCHES = ("auto", "strings", "terms", "batch", "trie")


def open_device(name: str) -> Device:
    """Return this process's CPU or GPU."""
    if name == "cuda":
        from anqs_dist.kernels.cuda.device import CudaDevice

        return CudaDevice()
    if name != "cpu":
        raise InputError(f"device must be cpu or cuda, not {name!r}")
    from anqs_dist.kernels.cpu.device import CpuDevice

    return CpuDevice()


def resolve_search(hamiltonian: Hamiltonian, name: str, n_determinants: int) -> str:
    """Check that a search applies to the Hamiltonian, and replace ``auto`` by the fastest that does."""
    if name not in SEARCHES:
        raise InputError(f"pairs must be one of {', '.join(SEARCHES)}, not {name!r}")
    if name == "strings" and hamiltonian.integrals is None:
        raise InputError("pairs=strings needs integrals, and this Hamiltonian has only Pauli terms; use auto")
    if name != "auto":
        return name
    if hamiltonian.integrals is not None:
        return "strings"
    from anqs_dist.kernels.paper import choose_search

    return choose_search(hamiltonian.paulis, n_determinants)


class Searches:
    """The searches of one Hamiltonian on one device, each set up when it is first needed.

    Args:
        hamiltonian: The operator.
        device: Where to search.
        pairs: The search for coupled pairs that a run uses, as ``resolve_search`` named it.

    Attributes:
        spin: The search for S^2.
        is_real: Whether the Hamiltonian's matrix is real.
    """

    def __init__(self, hamiltonian: Hamiltonian, device: Device, pairs: str = "strings") -> None:
        self._pairs = pairs
        self.is_real = hamiltonian.is_real
        self.hamiltonian = hamiltonian
        self.device = device
        spin = device.select(numba=CpuSpinSearch, cuda=CudaSpinSearch)
        self.spin: SpinSearch | spin_flip.FoldedSpinSearch = spin(device.xp)
        self._made: dict[str, PairSearch] = {}

    def renew(self, hamiltonian: Hamiltonian) -> "Searches":
        """Return the same kinds of search for another Hamiltonian."""
        return Searches(hamiltonian, self.device, self._pairs)

    def get(self, name: str) -> PairSearch:
        """Return the search that ``resolve_search`` named."""
        if name not in self._made:
            self._made[name] = self._make(name)
        return self._made[name]

    @property
    def pairs(self) -> PairSearch:
        """The run's search for coupled pairs."""
        return self.get(self._pairs)

    @property
    def terms(self) -> "TermsSearch":
        """The search that can also list couplings beyond the batch."""
        return cast("TermsSearch", self.get("terms"))

    @cached_property
    def external(self) -> ExternalSearch:
        """The fastest search for couplings that leave a state."""
        if self.hamiltonian.integrals is not None:
            return self.device.make_external_search(self.hamiltonian.integrals)
        from anqs_dist.kernels.paper import PauliExternalSearch

        return PauliExternalSearch(self.terms, self.hamiltonian.n_qubits)

    def fold(self) -> "Searches":
        """Return the same searches among folded determinants (see ``spin_flip.py``)."""
        if isinstance(self.spin, spin_flip.FoldedSpinSearch):
            return self
        integrals, folded = self.hamiltonian.integrals, copy.copy(self)
        tools = (self.device.select(numba=cpu_spin, cuda=spin_flip), self.device.xp)
        holes = integrals is not None and has_holes(integrals)
        folded._made = {self._pairs: spin_flip.FoldedSearch(self.pairs, *tools, has_holes=holes)}
        folded.spin = spin_flip.FoldedSpinSearch(self.spin, *tools)
        folded.external = spin_flip.FoldedExternalSearch(lambda: self.external, *tools)
        return folded

    def _make(self, name: str) -> PairSearch:
        if name == "strings" and self.hamiltonian.integrals is not None:
            return self.device.make_strings_search(self.hamiltonian.integrals)
        from anqs_dist.kernels.paper import BatchSearch, TermsSearch, TrieSearch

        kinds: dict[str, Callable[..., PairSearch]] = {
            "terms": TermsSearch,
            "batch": BatchSearch,
            "trie": TrieSearch,
        }
        return kinds[name](self.hamiltonian.paulis, self.device)
