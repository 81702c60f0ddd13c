"""The coordinator's line to the actor on one Dask worker.

Dask's public ways to call a worker will not do. A call on a ``distributed.Actor`` cannot be cancelled and
retries for as long as the scheduler lists the worker, and ``Client.run`` passes every reply through the
scheduler. So this file and ``actor.py`` use Dask's own connections and handlers, which are not public.
"""

import asyncio
import uuid
from contextlib import suppress
from typing import Any

from distributed import Client, Future
from distributed.core import send_recv

from anqs_dist.cluster.actor import OPERATION, Host
from anqs_dist.errors import RunError

# A worker that does not answer the coordinator in so many seconds is reached through the scheduler.
_DIRECT_SECONDS = 5.0


class ActorLink:
    """Creates a ``Host`` on the worker at ``address``, and sends it messages, on the client's event loop."""

    def __init__(self, client: Client, address: str) -> None:
        self._client = client
        self._address = address
        self._key = f"anqs-host-{uuid.uuid4().hex}"
        self._future: Future | None = None
        self._is_direct = False

    async def open(self, pool_name: str) -> bool:
        """Create the actor, and tell whether that worked. It does not if the worker has left the cluster."""
        future = self._client.submit(Host, pool_name, actor=True, key=self._key, workers=[self._address])
        self._future = future
        while not future.done():
            await asyncio.sleep(0.01)
        if future.status == "error":
            error = await future.exception()
            if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
                raise RunError(
                    f"{self._address} or its scheduler cannot import anqs-dist ({error.__cause__ or error}); "
                    "install the same version on every node"
                )
        if future.status != "finished":
            return False
        if self._client.direct_to_workers is not False:
            # Behind a firewall only the scheduler reaches the workers, and it must relay.
            with suppress(OSError):
                await asyncio.wait_for(self._client.rpc(self._address).echo(), _DIRECT_SECONDS)
                self._is_direct = True
        return True

    async def send(self, function: str, request: object) -> Any:
        """Await the ``Host``'s coroutine of this name. ``request`` is a parcel's message, or None."""
        message: dict[str, Any] = {
            "op": OPERATION,
            "key": self._key,
            "function": function,
            "request": request,
        }
        if not self._is_direct:
            return (await self._client.scheduler.proxy(worker=self._address, msg=message))[0]
        comm = await self._client.rpc.connect(self._address)
        comm.allow_offload = False  # Or Dask would measure each message, at a fifth of the call's cost.
        try:
            return (await send_recv(comm, **message))[0]
        finally:
            comm.allow_offload = True
            self._client.rpc.reuse(self._address, comm)

    def release(self) -> None:
        """Have the scheduler free the actor."""
        if self._future is not None:
            self._future.release()
            self._future = None
