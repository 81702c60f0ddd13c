"""Checking every worker of a cluster, through the same route that a run takes."""

import platform
from typing import Any

from anqs_dist.cluster.launch import Cluster
from anqs_dist.kernels.selfcheck import check_kernels, describe_device, list_versions
from anqs_dist.parallel.pool import LocalPool, Pool


class _Examiner:
    def __init__(self, device: str) -> None:
        self._device = device

    def examine(self) -> dict[str, Any]:
        return {
            "host": platform.node(),
            "device": describe_device(self._device),
            "versions": list_versions(),
            "checks": check_kernels(self._device),
        }


def examine_cluster(cluster: Cluster) -> list[dict[str, Any]]:
    """Return each worker's host, device, versions and checks."""
    pool: Pool = LocalPool(_Examiner(cluster.device))
    if cluster.client is not None:
        from anqs_dist.cluster.dask_pool import DaskPool

        pool = DaskPool(cluster.client, _Examiner, (cluster.device,), worker_wait=cluster.worker_wait)
    try:
        return pool.call("examine", [()] * pool.refresh())
    finally:
        pool.close()
