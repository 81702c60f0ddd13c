"""``anqs doctor``."""

import json as json_module
import sys
from typing import TYPE_CHECKING, Any

import typer

from anqs_dist.cli import options as o
from anqs_dist.errors import InputError, RunError

if TYPE_CHECKING:
    from anqs_dist.kernels.selfcheck import Check

_REPORT = "send the output of `anqs doctor --json` in a bug report"


def doctor(
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    json: o.Json = False,
) -> None:
    """Check this machine or a cluster: each kernel, a short run by each method, and the collectives."""
    from anqs_dist.cluster.launch.opening import open_cluster

    report: dict[str, Any] = {"passed": False, "workers": [], "together": [], "problem": None}
    try:
        with open_cluster(workers=workers, cluster=cluster, scheduler=scheduler, device=device) as opened:
            print("Checking. The first time, compiling the kernels takes a few minutes.", file=sys.stderr)
            from anqs_dist.doctor import examine_cluster

            report["workers"], report["together"] = examine_cluster(opened)
    except (InputError, RunError) as error:
        if json:
            _print_json(report | {"problem": str(error), "advice": f"Mend the problem, or {_REPORT}."})
        raise
    checks = [*(check for worker in report["workers"] for check in worker["checks"]), *report["together"]]
    report["passed"] = all(check["passed"] for check in checks)
    report["advice"] = _advise(report, is_idle=device == "auto" and opened.device == "cpu")
    if json:
        _print_json(report)
    else:
        _print_text(report)
    if not report["passed"]:
        raise typer.Exit(1)


def _advise(report: dict[str, Any], *, is_idle: bool) -> str:
    """Say what to do next. ``is_idle``: any GPU of this machine was passed over without being asked to."""
    from anqs_dist.cluster.hardware import count_gpus

    workers = report["workers"]
    failed = [number for number, each in enumerate(workers) if not all(c["passed"] for c in each["checks"])]
    if len(failed) == len(workers):
        return f"Do not trust results from here. Reinstall in a new environment; if it fails too, {_REPORT}."
    if failed:
        names = ", ".join(f"{number} on {workers[number]['host']}" for number in failed)
        return f"Do not trust worker {names}. Leave it out, and have its device and its packages looked at."
    if not report["passed"]:
        return (
            "The workers pass alone but not together. Try another `interface`, or `collectives: relay`, in a "
            f"cluster file; if that fails too, {_REPORT}."
        )
    if len({str(each["versions"]) for each in workers}) > 1:
        return "All checks passed, but the workers' packages differ. Give them all one environment."
    if is_idle and count_gpus():
        return "All checks passed on the CPU. `anqs doctor --device cuda` says why the GPU here is not used."
    return "All checks passed. Go on to `anqs run`, with the same hardware options."


def _print_json(report: dict[str, Any]) -> None:
    from anqs_dist.doctor import describe_process

    print(json_module.dumps(report | {"coordinator": describe_process()}))


def _print_text(report: dict[str, Any]) -> None:
    for number, worker in enumerate(report["workers"]):
        print(f"Worker {number} on {worker['host']}: {worker['device']}")
        print("  " + ", ".join(f"{name} {version}" for name, version in worker["versions"].items()))
        _print_checks(worker["checks"])
    if report["together"]:
        print(f"All {len(report['workers'])} workers together")
        _print_checks(report["together"])
    print(report["advice"])


def _print_checks(checks: "list[Check]") -> None:
    for check in checks:
        verdict = "ok" if check["passed"] else "FAILED"
        outcome = check["problem"] or f"error {check['error']:.0e}, {1e3 * (check['seconds'] or 0):.1f} ms"
        print(f"  {check['kernel']:<28} {verdict:<7} {outcome}")
