"""``anqs doctor``."""

import json as json_module

from anqs_dist.cli import options as o
from anqs_dist.errors import RunError


def doctor(
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    json: o.Json = False,
) -> None:
    """Check this machine or a cluster: versions, devices, and each kernel against its reference."""
    from anqs_dist.cluster.launch import open_cluster

    with open_cluster(workers=workers, cluster=cluster, scheduler=scheduler, device=device) as opened:
        from anqs_dist.solver.diagnosis import examine_cluster

        reports = examine_cluster(opened)
    passed = all(check["passed"] for report in reports for check in report["checks"])
    if json:
        print(json_module.dumps({"passed": passed, "workers": reports}))
    else:
        for number, report in enumerate(reports):
            print(f"Worker {number} on {report['host']}: {report['device']}")
            print("  " + ", ".join(f"{name} {version}" for name, version in report["versions"].items()))
            for check in report["checks"]:
                verdict = "ok" if check["passed"] else "FAILED"
                outcome = check["problem"] or f"error {check['error']:.0e}, {1e3 * check['seconds']:.1f} ms"
                print(f"  {check['kernel']:<28} {verdict:<7} {outcome}")
    if not passed:
        raise RunError("a check failed, so results from these workers cannot be trusted")
