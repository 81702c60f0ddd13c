"""Choosing a device, and a search for coupled pairs on it."""

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import PairSearch

SEARCHES = ("auto", "strings", "terms", "batch", "trie")


def open_device(name: str) -> Device:
    """Return this process's CPU or GPU."""
    if name == "cuda":
        from anqs_dist.kernels.cuda.device import CudaDevice

        return CudaDevice()
    if name != "cpu":
        raise InputError(f"device must be cpu or cuda, not {name!r}")
    from anqs_dist.kernels.cpu import CpuDevice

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
    from anqs_dist.kernels.paper.choice import choose_search

    return choose_search(hamiltonian.paulis, n_determinants)


def make_search(hamiltonian: Hamiltonian, name: str, device: Device) -> PairSearch:
    """Set up the search that ``resolve_search`` named."""
    if name == "strings" and hamiltonian.integrals is not None:
        return device.make_strings_search(hamiltonian.integrals)
    from anqs_dist.kernels.paper.batch import BatchSearch
    from anqs_dist.kernels.paper.terms import TermsSearch
    from anqs_dist.kernels.paper.trie import TrieSearch

    return {"terms": TermsSearch, "batch": BatchSearch, "trie": TrieSearch}[name](
        hamiltonian.paulis, device.xp
    )
