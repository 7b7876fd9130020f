import os
from pathlib import Path

import pytest
import torch
from botorch.acquisition.multi_objective import logei

# The tests run in parallel, and their tensors are small.
torch.set_num_threads(1)
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("CAUSAL_BOTORCH_DATA")
    if not folder:
        pytest.skip("needs the public data sets: set CAUSAL_BOTORCH_DATA to their folder (see docs/data.md)")
    return Path(folder)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True, scope="session")
def _no_compiled_kernel():
    # BoTorch would spend most of a minute compiling an optional kernel for the hypervolume.
    logei._load_attempted = True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CAUSAL_BOTORCH_DATA"):
        report.outcome, report.longrepr = "failed", f"No test may skip when the data are there: {report.longrepr}"
    return report
