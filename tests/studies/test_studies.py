"""Comparisons and sweeps on one machine, and `efp show` over them."""

import csv
import json
import shutil
import signal
from pathlib import Path

import pytest
from helpers import EFP, TINY, assert_same_bits, sets, shell, started, tiny, wait_for, write

from efpcli import load

SMALL = sets(TINY)
FEATURE = """
import os
import numpy as np
with open("processes.txt", "a") as file:
    print(os.getpid(), file=file)
dimension = 1
def functional(particles, weights, data):
    if len(particles) == 33 and not os.path.exists("mended"):
        {failure}
    return weights @ particles[:, 0] ** 2
def derivative(x, particles, weights, data):
    return x[:, 0] ** 2
def derivative_gradient(x, particles, weights, data):
    return 2 * x
"""


def summary(directory):
    return list(csv.DictReader(Path(directory, "summary.csv").read_text().splitlines()))


def test_a_comparison_shares_start_and_budget(efp):
    report = efp("compare", "efp", "mfl", "pda", *SMALL, "--json").json
    runs = {(one["algorithm"], one["seed"]): load(one["directory"]) for one in report["runs"]}
    assert set(runs) == {(name, seed) for name in ("efp", "mfl", "pda") for seed in range(3)}
    assert len({one.report["gradient_evaluations"] for one in runs.values()}) == 1
    assert len({(seed, one.metrics["entropy"][0]) for (_, seed), one in runs.items()}) == 3
    assert_same_bits(runs["pda", 2], tiny({"algorithm": "pda"}, seed=2))
    losses = sorted(runs["mfl", seed].final["validation_loss"] for seed in range(3))
    spread = report["summary"][1]["validation_loss"]
    assert [spread[key] for key in ("min", "median", "max")] == losses
    assert len(summary(report["directory"])) == 9
    assert [Path(path).name for path in report["figures"]] == ["loss.png", "free_energy.png"]


def test_entries_carry_overrides_and_a_divergence_is_a_row(efp):
    entries = ["efp:inner.sampler=mala", "mfl:inner.step=1e4,inner.horizon=1e6", "newton"]
    out = efp("compare", *entries, *SMALL, "--seeds=1", "--exact", "--out=c").out
    assert "1 diverged" in out and "gap to V*" in out
    rows = summary("c")
    assert [row["status"] for row in rows] == ["finished", "diverged", "finished"]
    assert load(Path("c", rows[0]["directory"])).spec["inner"]["sampler"] == "mala"


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["compare", "efp", "sgd"], "efp, mfl, pda, newton"),
        (["compare", "efp", "efp"], "twice"),
        (["compare", "efp", "mfl:inner.sampler=hmc"], "target moves"),
        (["sweep", "sine", "--vary=outer.step=0.1,2"], "--vary outer.step=2"),
        (["sweep", "sine", "--vary=particle=10,20"], "did you mean 'particles'"),
        (["sweep", "sine", "--vary=particles"], "KEY=A,B,C"),
    ],
)
def test_every_cell_is_checked_before_any_starts(efp, arguments, reason):
    assert reason in efp(*arguments, code=2).err
    assert not Path("runs").exists()


def test_workers_give_the_results_of_single_runs_and_resume_does_only_what_is_missing(efp):
    grid = ["--vary=particles=50,100", "--vary=outer.step=0.05,0.1", "--seeds=2"]
    report = efp(
        "sweep", "sine", *SMALL, *grid, "--workers=2", "--threads=2", "--out=s", "--json"
    ).json
    assert {one["threads"] for one in report["runs"]} == {1}
    rows = summary("s")
    assert len(rows) == len(report["runs"]) == 8
    for row in rows:
        alone = tiny({key: row[key] for key in ("particles", "outer.step", "seed")})
        assert_same_bits(alone, load(Path("s", row["directory"])))
        assert float(row["free_energy"]) == alone.final["free_energy"]
    shutil.rmtree(report["runs"][3]["directory"])
    again = efp("resume", "s", "--json").json["runs"]
    assert [old == new for old, new in zip(report["runs"], again, strict=True)].count(False) == 1
    assert again[3]["final"] == report["runs"][3]["final"]
    longer = efp("resume", "s", "--set=outer.horizon=3", "--workers=1", "--json").json["runs"]
    assert_same_bits(
        load(longer[-1]["directory"]), tiny({"particles": 100, "outer.horizon": 3}, seed=1)
    )


@pytest.mark.parametrize(
    ("failure", "reason", "processes"),
    [("1 / 0", "line 9: ZeroDivisionError", 3), ("os._exit(9)", "its worker died", 4)],
)
def test_a_failed_cell_is_reported_and_the_rest_go_on(efp, failure, reason, processes):
    write("model.py", FEATURE.format(failure=failure))
    changes = {"problem.model.kind": "python", "problem.model.path": "model.py"}
    vary = "--vary=particles=33," + ",".join(map(str, range(50, 60)))
    outcome = shell(
        *EFP, "sweep", "sine", *SMALL, *sets(changes), vary, "--workers=2", "--out=s", code=1
    )
    assert "01-particles=33-seed=0 failed" in outcome.err and reason in outcome.err
    assert [row["status"] for row in summary("s")] == ["failed"] + ["finished"] * 10
    assert len(set(Path("processes.txt").read_text().split())) <= processes
    write("mended", "")
    assert efp("resume", "s", "--json").json["failures"] == {}
    assert {row["status"] for row in summary("s")} == {"finished"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_sweep_stops_its_workers_and_resumes(efp, number):
    changes = TINY | {"outer.horizon": 600, "inner.horizon": 2}
    command = ["sweep", "sine", *sets(changes), "--seeds=5", "--workers=2", "--out=s"]
    with started(*EFP, *command) as process:
        wait_for(lambda: list(Path("s").glob("cells/*/run.json")))
        process.send_signal(number)
        _, err = process.communicate(timeout=60)  # the pipes close when the last worker ends
    assert number == signal.SIGKILL or (process.returncode == 143 and "efp resume s" in err)
    assert efp("show", "s", "--json").json["status"] == "interrupted"
    runs = efp("resume", "s", "--workers=1", "--json").json["runs"]
    assert [one["status"] for one in runs] == ["finished"] * 5
    for seed in (0, 1):
        assert_same_bits(load(runs[seed]["directory"]), tiny(changes, seed=seed))


def test_values_make_safe_and_stable_names(efp):
    vary = "--vary=name=a/b,../c,a_b"
    efp("sweep", "sine", *SMALL, vary, "--workers=1", "--out=s")
    names = sorted(path.name for path in Path("s/cells").iterdir())
    assert names == ["01-name=a_b-seed=0", "02-name=.._c-seed=0", "03-name=a_b-seed=0"]


def test_show_lists_runs_with_the_settings_that_differ(efp):
    tiny(out="runs/a")
    tiny({"inner.sampler": "mala", "name": "[bold]x[/]"}, out="runs/deep/[red]b")
    write("runs/broken/run.json", "{")
    outcome = efp("show")
    assert "inner.sampler=mala" in outcome.out and "particles" not in outcome.out
    assert "[red]b" in outcome.out and "broken" in outcome.err
    assert "[bold]x[/]" in efp("show", "runs/deep/[red]b").out
    listed = efp("show", "runs", "--json").json["runs"]
    assert listed[0] == json.loads(Path("runs/a/run.json").read_text())


def test_workers_import_nothing_from_the_working_folder(efp):
    write("signal.py", "raise SystemExit(3)")
    report = efp("sweep", "sine", *sets(TINY), "--seeds=2", "--workers=2", "--json").json
    assert [one["status"] for one in report["runs"]] == ["finished"] * 2


@pytest.mark.parametrize("given, meant", [("100:100:500", "100:500:100"), ("1:0.5:3", "1:3:0.5")])
def test_a_range_in_the_order_of_matlab_is_told_its_spelling(efp, given, meant):
    assert f"write {meant}" in efp("sweep", "sine", f"--vary=outer.horizon={given}", code=2).err
