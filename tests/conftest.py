"""Keep every library on one thread, and refuse skipped tests where all of them should run."""

import os

import pytest

# Otherwise the test processes fight over the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

NO_GPU = "needs a GPU"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With ANQS_FORBID_SKIPS set, as in CI, a test may skip only for want of a GPU."""
    report = yield
    if report.skipped and os.environ.get("ANQS_FORBID_SKIPS") and NO_GPU not in str(report.longrepr):
        report.outcome, report.longrepr = (
            "failed",
            f"skipped for another reason than a GPU: {report.longrepr}",
        )
    return report
