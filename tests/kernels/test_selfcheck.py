import json

from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.selfcheck import check_kernels


def list_failures(checks):
    return {check["kernel"]: check["problem"] for check in checks if not check["passed"]}


def test_wrong_and_broken_kernels_are_reported_and_the_others_still_run(monkeypatch):
    add_product = CpuDevice.add_product

    def drop_imaginary_parts(self, pairs, vector, out):
        add_product(self, pairs._replace(values=pairs.values.real.copy()), vector, out)

    monkeypatch.setattr(CpuDevice, "add_product", drop_imaginary_parts)
    monkeypatch.setattr(CpuDevice, "from_torch", lambda self, tensor: 1 / 0)
    checks = json.loads(json.dumps(check_kernels("cpu"), allow_nan=False))
    failures = {"complex sparse product": None, "torch product": "ZeroDivisionError: division by zero"}
    assert list_failures(checks) == failures
    assert "cores" in CpuDevice().describe()
