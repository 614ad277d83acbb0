"""A real Dask scheduler and workers on loopback, each in a folder of its own."""

import contextlib
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import EFP, TINY, assert_same_bits, sets, started, wait_for, write, write_table

from efpcli import load
from efpcli.studies import cluster

LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
MODEL = """
import numpy as np
dimension = 1
def functional(particles, weights, data):
    return (weights @ particles[:, 0] - data.z.mean()) ** 2 / 2
def derivative(x, particles, weights, data):
    return (weights @ particles[:, 0] - data.z.mean()) * x[:, 0]
def derivative_gradient(x, particles, weights, data):
    return np.full_like(x, weights @ particles[:, 0] - data.z.mean())
"""


@pytest.fixture
def dask_cluster(tmp_path):
    """The scheduler's address, and the two worker processes."""

    def start(name, *arguments):
        folder = tmp_path / name
        folder.mkdir()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        environment = os.environ | {"TMPDIR": str(folder)}
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        return stack.enter_context(started(*command, cwd=folder, env=environment, **quiet))

    with contextlib.ExitStack() as stack:
        file = tmp_path / "scheduler.json"
        start("scheduler", "scheduler", "--port=0", f"--scheduler-file={file}")
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        workers = [start(name, "worker", address, "--nthreads=1", "--no-nanny") for name in "ab"]
        with cluster.connect(address) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, workers


def test_a_cluster_that_loses_a_worker_gives_the_local_results(efp, dask_cluster, monkeypatch):
    address, workers = dask_cluster
    x = np.random.default_rng(0).normal(size=(30, 1))
    write_table("d.csv", x, 2 * x)
    write("model.py", MODEL)
    write(
        "s.yaml", "problem: {data: {kind: csv, path: d.csv}, model: {kind: python, path: model.py}}"
    )
    changes = sets(TINY | {"problem.data.validation": 0.2, "outer.horizon": 20})
    sweep = ["sweep", "s.yaml", *changes, "--vary=particles=40,60", "--seeds=5", "--json"]
    local = efp(*sweep, "--workers=1").json["runs"]

    with started(*EFP, *sweep, f"--scheduler={address}", "--out=far") as process:
        wait_for(lambda: list(Path("far").glob("cells/*/run.json")))
        # Everything has travelled by now, so a worker that read the originals would fail.
        Path("d.csv").rename("hidden.csv")
        assert len(list(Path("far").glob("cells/*/run.json"))) < 8
        workers[0].kill()
        out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    Path("hidden.csv").rename("d.csv")
    for here, there in zip(local, json.loads(out)["runs"], strict=True):
        assert_same_bits(load(here["directory"]), load(there["directory"]))
        assert load(here["directory"]).spec == load(there["directory"]).spec

    longer = ["--set=outer.horizon=21", "--json"]
    far = efp("resume", "far", f"--scheduler={address}", *longer).json["runs"][0]
    assert far["final"] == efp("resume", local[0]["directory"], *longer).json["final"]

    compare = ["compare", "efp", "mfl", *sets(TINY), "--seeds=1", "--json"]
    here, there = (efp(*compare, *more).json["runs"] for more in ([], [f"--scheduler={address}"]))
    assert [one["final"] for one in here] == [one["final"] for one in there]

    monkeypatch.setattr(cluster, "__version__", "9.9")
    error = efp(*compare, f"--scheduler={address}", code=2).err
    assert "version mismatch" in error and "9.9" in error


def test_an_unreachable_scheduler_is_named(efp, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        error = efp("sweep", "sine", f"--scheduler={address}", code=2).err
    assert f"--scheduler {address}: no Dask scheduler answers" in error
    assert not Path("runs").exists()


def test_without_dask_the_message_says_what_to_install(efp, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "efpcli[cluster]" in efp("sweep", "sine", "--scheduler=127.0.0.1:1", code=2).err
