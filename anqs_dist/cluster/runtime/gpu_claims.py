"""One GPU for each worker, and no more work for a worker whose GPU has failed.

Plain Dask workers on a node all see all of its GPUs, and would all take the first. So each offers the UUIDs
of those that it sees, and the coordinator grants the first that is unclaimed. A dask-cuda worker sees its own
GPU first, and so gets that.
"""

from collections.abc import Collection
from typing import NamedTuple

from anqs_dist.cluster import gpus, hardware
from anqs_dist.errors import GpuError, InputError

# By the address of a worker in this process. It keeps its GPU from run to run, with torch's memory on it.
_TAKEN: dict[str, str] = {}


class Offer(NamedTuple):
    """The UUIDs of the GPUs that a worker can use, best first, or else why it can use none."""

    gpus: list[str]
    problem: str | None


def make_offer(address: str) -> Offer:
    """Run on the worker with this address, before it builds anything."""
    if problem := gpus.find_gpu_problem():
        return Offer([], problem)
    return Offer(sorted(hardware.list_gpus(), key=lambda gpu: gpu != _TAKEN.get(address)), None)


def take_gpu(address: str, gpu: str) -> None:
    """Run on the worker, in the thread that will compute, with the UUID that it was granted."""
    gpus.use_gpu(hardware.list_gpus().index(gpu))
    _TAKEN[address] = gpu


class GpuClaims:
    """The coordinator's record of which worker has which GPU.

    Attributes:
        left_out: By address, why a worker is not used, to follow that address in a sentence.
    """

    def __init__(self) -> None:
        self.left_out: dict[str, str] = {}
        self._owners: dict[str, str] = {}
        self._spare: set[str] = set()
        self._last_fault = ""

    def grant(self, address: str, offer: Offer) -> str | None:
        """Return the UUID of a worker's GPU. If there is none for it, leave it out."""
        held = [gpu for gpu in offer.gpus if self._owners.get(gpu) == address]
        if choices := held or [gpu for gpu in offer.gpus if gpu not in self._owners]:
            self._owners[choices[0]] = address
            return choices[0]
        if offer.gpus:
            self._spare.add(address)
            self.left_out[address] = "sees only GPUs that other workers have"
        else:
            self.left_out[address] = f"can use no GPU ({offer.problem or gpus.NO_GPU})"
        return None

    def retire(self, address: str, fault: str) -> str:
        """Leave a worker out for good, and return why.

        A CUDA error lasts as long as its process. The worker keeps its claim, so no spare one gets that GPU.
        """
        self.left_out[address] = f"had a GPU error ({fault})"
        self._last_fault = f"the GPU of worker {address} failed ({fault})"
        return self.left_out[address]

    def forget_absent(self, present: Collection[str]) -> None:
        """Free the GPUs of workers that have left the cluster, and let the spare workers try again."""
        owners = {gpu: address for gpu, address in self._owners.items() if address in present}
        again = self._spare if len(owners) < len(self._owners) else set()
        self.left_out = {
            each: why for each, why in self.left_out.items() if each in present and each not in again
        }
        self._spare &= self.left_out.keys()
        self._owners = owners

    def explain_lack(self) -> Exception:
        """Return the error for a cluster whose workers are all left out."""
        if self._last_fault:
            return GpuError(f"{self._last_fault}, and no other is left")
        address, why = next(iter(self.left_out.items()))
        return InputError(f"CUDA was asked for, but no worker has a GPU: {address} {why}")
