"""Checking every worker of a cluster, through the same route that a run takes."""

import platform
from typing import Any

from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.launch import Cluster
from anqs_dist.kernels.selfcheck import check_kernels, list_versions
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker


def examine_cluster(cluster: Cluster) -> list[dict[str, Any]]:
    """Return each worker's host, device, versions and checks."""
    with start_workers(cluster) as coordinator:
        return coordinator.attempt(lambda: coordinator.broadcast(bind(_examine, cluster.device)))


def _examine(worker: Worker, device: str) -> dict[str, Any]:
    return {
        "host": platform.node(),
        "device": worker.device.describe(),
        "versions": list_versions(),
        "checks": check_kernels(device),
    }
