"""Runs that know whether they have settled, and the ways to the optimum."""

import shlex

import numpy as np
import pytest
from helpers import OPTIMA, assert_same_bits, run, tiny

from efpcli import load


def test_an_unsettled_run_says_so_with_a_command_that_works(efp):
    result = run("sine", {"outer.horizon": 30}, out="a run")
    assert result.final["settled"] is False
    result.directory.rename("moved run")
    (warning,) = load("moved run").report["warnings"]
    efp(*shlex.split(warning.partition("To go on: efp ")[2]))
    assert load("moved run").spec["outer"]["horizon"] == 120
    meant = run("sine", {"outer.horizon": 30, "outer.stop_early": True})
    assert not meant.warnings and "has not converged" in meant.report["notes"][0]


def test_the_horizon_auto_stops_once_settled_and_resumes_to_the_same_bits(efp):
    changes = {
        "outer.horizon": "auto",
        "initial_std": 4,
        "problem.temperature": 0.02,
        "particles": 600,
    }
    whole = tiny(changes, exact=True)
    assert whole.final["settled"] and abs(whole.final["gap_percent"]) < 8
    assert 20 < whole.metrics["time"][-1] < 1000
    cut = tiny(changes | {"outer.longest_horizon": 7.3}, exact=True)
    assert "resume({'outer.longest_horizon': 29.2})" in cut.warnings[0]
    assert_same_bits(whole, cut.resume({"outer.longest_horizon": 30000}))


def test_jumps_take_the_papers_algorithm_to_the_optimum():
    gaps = [
        run("sine-jumps", seed=seed).final["free_energy"] / OPTIMA[2]["free_energy"] - 1
        for seed in range(3)
    ]
    assert abs(np.median(gaps)) < 0.03


def test_jumps_resume_to_the_same_bits():
    changes = {"outer.jumps": 70, "outer.horizon": 230}
    assert_same_bits(
        tiny(changes),
        tiny(changes | {"outer.horizon": 214}).resume({"outer.horizon": 230}, threads=2),
    )


def test_a_low_friction_is_the_quick_way_and_batches_heat_it():
    changes = {
        "problem.data.train": 200,
        "particles": 256,
        "outer.horizon": 60,
        "algorithm": "mfl",
        "problem.temperature": 1e-3,
    }
    kinetic = changes | {"inner.sampler": "underdamped", "inner.friction": "auto", "initial_std": 3}
    quick, plain = run("teacher", kinetic), run("teacher", changes | {"initial_std": 3})
    assert quick.report["auto"]["inner.friction"] == pytest.approx(2 * 1e-3**0.5, rel=0.05)
    assert quick.final["settled"] and not plain.final["settled"]
    assert "batches heat" in " ".join(
        run("teacher", kinetic | {"inner.batch": 4}).warnings
    ).replace("heats", "heat")


@pytest.mark.parametrize(
    "name", ["density", "flow", "mmd", "parity", "penguins", "torus", "circles"]
)
def test_a_bundled_experiment_draws_no_warning(name):
    assert run(name, threads=2).warnings == []
