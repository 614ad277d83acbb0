import gc
import os

import pytest
from helpers import Outcome

from efpcli.cli.app import invoke
from efpcli.runs.options import Options, engine

FAST = (
    "results/", "data/test_", "data/tables/test_scientific_files", "spec/", "jit/kernels/",
    "jit/tracing/", "test_layout", "runs/test_experiments", "runs/test_drift", "cli/test_run",
    "problem/terms/", "numerics/", "frontend/test_user_code", "frontend/test_model_files",
    "solvers/diagnostics/", "solvers/samplers/", "solvers/gibbs/", "solvers/optimum/test_routes",
    "solvers/optimum/test_exact", "solvers/algorithms/test_pairings", "runs/test_duality",
    "solvers/algorithms/test_multipliers", "solvers/optimum/test_designs", "frontend/test_alike",
)  # fmt: skip
"""The tests of `make check`, by the start of their paths."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(FAST):
            item.add_marker(pytest.mark.fast)


def pytest_configure(config):
    """Kernels are cached in the checkout, not in the home folder of whoever runs the tests."""
    os.environ["EFP_CACHE_DIR"] = str(config.rootpath / ".pytest_cache" / "efp")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    gc.set_threshold(100_000)  # as the command does
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each child would compile the package anew
    if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, so more threads only wait
        os.environ["SLURM_CPUS_ON_NODE"] = "1"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLUMNS", raising=False)


@pytest.fixture
def efp(capsys):
    """Run a command line in this process. It must end with the exit code `code`."""

    def call(*arguments, code=0):
        capsys.readouterr()
        ended = invoke([str(argument) for argument in arguments])
        outcome = Outcome(*capsys.readouterr())
        assert ended == code, outcome.err
        assert "Traceback" not in outcome.err
        return outcome

    return call


@pytest.fixture
def team():
    with engine(Options(threads=1)) as team:
        yield team
