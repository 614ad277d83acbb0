"""Studies on a real Dask cluster, and its faults."""

import json
import logging
import pickle
import socket
import sys
from pathlib import Path

import distributed
import numpy as np
import pytest
from clusters import Cluster
from helpers import (
    EFP,
    TINY,
    assert_same_bits,
    own_spec,
    sets,
    started,
    wait_for,
    write,
    write_table,
)

from efpcli import load
from efpcli.studies import cluster, remote
from efpcli.studies.roster import Roster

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
GATE = """
import os, time
def metrics(particles, weights, data):
    while len(particles) == 60 and not os.path.exists({gate!r}):
        open({gate!r} + f".{{os.getpid()}}", "w").close()
        time.sleep(0.05)
    return {{}}
"""
"""The larger cells wait here, so a worker can be killed while it surely has work."""


@pytest.fixture
def dask(tmp_path):
    with Cluster(tmp_path) as running:
        running.start_scheduler()
        yield running


def test_a_cluster_that_loses_a_worker_gives_the_local_results(efp, dask, monkeypatch):
    address, workers = dask.address, [dask.start_worker() for _ in range(2)]
    dask.wait_for_workers(2)
    x = np.random.default_rng(0).normal(size=(30, 1))
    write_table("d.csv", x, 2 * x)
    gate = write("open", "").absolute()
    write("model.py", f"import beside\n{MODEL}{GATE.format(gate=str(gate))}")
    write("beside.py", "")
    write(
        "s.yaml", "problem: {data: {kind: csv, path: d.csv}, model: {kind: python, path: model.py}}"
    )
    changes = sets(TINY | {"problem.data.validation": 0.2, "outer.horizon": 20})
    sweep = ["sweep", "s.yaml", *changes, "--vary=particles=40,60", "--seeds=5", "--json"]
    local = efp(*sweep, "--workers=1").json["runs"]

    gate.unlink()
    with started(*EFP, *sweep, f"--scheduler={address}", "--out=far") as process:
        wait_for(lambda: len(list(Path().glob("open.*"))) >= 2)  # each worker now holds a cell
        # Everything has travelled by now, so a worker that read the originals would fail.
        Path("d.csv").rename("hidden.csv")
        workers[0].kill()
        gate.touch()
        out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    Path("hidden.csv").rename("d.csv")
    for here, there in zip(local, json.loads(out)["runs"], strict=True):
        assert_same_bits(load(here["directory"]), load(there["directory"]))
        assert load(here["directory"]).spec == load(there["directory"]).spec

    longer = ["--set=outer.horizon=21", "--json"]
    far = efp("resume", "far", f"--scheduler={address}", *longer).json["runs"][0]
    assert far["final"] == efp("resume", local[0]["directory"], *longer).json["final"]

    # A path of one system would not unpickle on another.
    submit, tasks = distributed.Client.submit, []
    monkeypatch.setattr(
        distributed.Client, "submit", lambda *a, **k: tasks.append(a[1]) or submit(*a, **k)
    )
    compare = ["compare", "efp", "experiments/algorithm2.py", *sets(TINY), "--seeds=1", "--json"]
    here, there = (efp(*compare, *more).json["runs"] for more in ([], [f"--scheduler={address}"]))
    assert [one["final"] for one in here] == [one["final"] for one in there]

    assert tasks and not any(b"pathlib" in pickle.dumps(task) for task in tasks)
    monkeypatch.setattr(
        "efpcli.studies.roster.of_sources", lambda: "other code of the same version"
    )
    assert "not the same code" in efp(*compare, f"--scheduler={address}", code=2).err


def test_a_cluster_finds_the_same_optima(efp, dask):
    dask.start_worker()
    dask.wait_for_workers(1)
    sweep = ["sweep", "galaxies", "--optimum", "--vary=problem.model.bandwidth=1,2", "--json"]
    local = efp(*sweep, "--workers=1").json["optima"]
    far = efp(*sweep, f"--scheduler={dask.address}").json["optima"]
    assert [one["atoms"] for one in far] == [one["atoms"] for one in local] and len(far) == 2
    assert load(far[0]["directory"]).predict([[20.0]]) > 0.1


def epochs(directory):
    return [
        json.loads(path.read_text())["epoch"]
        for path in sorted(Path(directory).glob("cells/*/run.json"))
    ]


def test_checkpoints_come_home_on_a_stop_and_by_the_clock_and_a_lost_scheduler_interrupts(
    efp, dask
):
    dask.start_worker()
    sweep = ["sweep", "sine", *sets(TINY | {"outer.horizon": 1e7}), "--out=far", "--threads=1"]
    with started(*EFP, *sweep, dask.flag) as process:
        wait_for(lambda: list(dask.folder.glob("dask-*/**/efp-*/run/snapshots/epoch-100.npz")))
        process.terminate()
        assert process.wait(60) == 143
    (stopped,) = epochs("far")
    assert stopped >= 100 and not list(dask.folder.glob("dask-*/**/efp-*"))
    with started(
        *EFP, "resume", "far", dask.flag, "--checkpoint-seconds=1", "--threads=1"
    ) as process:
        wait_for(lambda: epochs("far")[0] > stopped)
        dask.scheduler.kill()
        _, err = process.communicate(timeout=120)
    assert process.returncode == 1 and "scheduler was lost" in err and "efp resume far" in err
    report = load("far").report
    assert (report["status"], report["failures"]) == ("interrupted", {})


def test_a_bad_worker_is_avoided_and_a_greedy_cell_fails_alone(efp, dask):
    text = """
        import os, time
        assert not os.environ.get("BAD"), "a library is missing here"
        dimension = 1
        def potential(x, *, greed=0.0):
            return x[0] ** 2
        def metrics(particles, weights, data, *, greed=0.0):
            if greed:
                held = np.ones(int(greed))
                time.sleep(60)
            return {}
    """
    write(
        "s.yaml",
        json.dumps(
            own_spec(text, particles=20, outer={"step": 0.5, "horizon": 1}, inner={"step": 1})
        ),
    )
    dask.start_worker("--memory-limit=700MB", "--nthreads=2")
    dask.start_worker(BAD="1")
    dask.wait_for_workers(2)
    varied = ["--vary=problem.model.parameters.greed=0,1e8", "--seeds=2", "--threads=1", "--json"]
    shown = efp("sweep", "s.yaml", *varied, dask.flag, code=1)
    assert [row["statuses"] for row in shown.json["summary"]] == [["finished"] * 2, ["failed"] * 2]
    assert "Avoiding the worker" in shown.err and "a library is missing here" in shown.err
    assert all("--memory-limit" in error for error in shown.json["failures"].values())


def test_cores_that_slurm_gives_each_task_are_not_divided_again(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    roster = Roster(None, print)
    for name, task in (("a", "0"), ("b", "1"), ("c", "1")):
        monkeypatch.setenv("SLURM_PROCID", task)
        roster.present[name], roster.groups[name] = 1, remote.describe()[1]
    assert [roster.sharing(name) for name in "abc"] == [1, 2, 2]


def test_tls_without_certificates_says_what_to_set(efp):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tls://127.0.0.1:{deaf.getsockname()[1]}"
        assert "TLS__CA_FILE" in efp("sweep", "sine", f"--scheduler={address}", code=2).err


def test_an_unreachable_scheduler_is_named(efp, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    level = logging.getLogger("distributed").level
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        error = efp("sweep", "sine", f"--scheduler={address}", code=2).err
    assert f"--scheduler {address}: no Dask scheduler answers" in error
    assert logging.getLogger("distributed").level == level < logging.CRITICAL
    assert not Path("runs").exists()


def test_without_dask_the_message_says_what_to_install(efp, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "efpcli[cluster]" in efp("sweep", "sine", "--scheduler=127.0.0.1:1", code=2).err
