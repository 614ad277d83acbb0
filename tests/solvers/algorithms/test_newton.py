"""Dual Newton with sequential Monte Carlo, against optima that are known."""

import numpy as np
import pytest
from helpers import OPTIMA, problem_of, run, standard_errors, tiny

from efpcli.problem.field.field import Field
from efpcli.solvers.algorithms import newton
from efpcli.solvers.gibbs.population import annealing_pass

NEWTON = {"algorithm": "newton"}


def test_it_reaches_the_sine_optimum_in_nine_seeds_of_ten():
    best, runs = OPTIMA[2], [run("sine", NEWTON, seed=seed) for seed in range(10)]
    near = [
        abs(one.final["validation_loss"] / best["validation_loss"] - 1) < 0.05
        and abs(one.final["free_energy"] / best["free_energy"] - 1) < 0.03
        and not one.warnings
        for one in runs
    ]
    assert sum(near) >= 9
    for one in runs:
        assert 0 < one.final["standard_error"] < 0.02 * best["free_energy"]
        assert one.final["entropy_method"] == "gibbs_identity"
        assert one.weights.sum() == pytest.approx(1) and np.ptp(one.weights) > 0


@pytest.mark.parametrize("row", OPTIMA[:2] + OPTIMA[3:], ids=lambda row: str(row["temperature"]))
def test_other_temperatures_and_activations(row):
    changes = {
        "problem.temperature": row["temperature"],
        "problem.model.activation": row["activation"],
    }
    found = run("sine", NEWTON | changes).final["free_energy"]
    assert found == pytest.approx(row["free_energy"], rel=0.03)


@pytest.mark.parametrize(
    "problem",
    [
        {"data": {"kind": "teacher", "inputs": 10, "train": 100}, "model": "linear"},
        {"data": {"kind": "teacher", "inputs": 30, "train": 450}, "model": "linear"},
        {"data": {"kind": "circles", "train": 80}, "model": "mixture", "temperature": 0.003},
        {"data": {"kind": "clusters", "train": 80}, "model": "mixture"},
    ],
    ids=["linear-10", "linear-30-by-conjugate-gradients", "cross-entropy", "density"],
)
def test_other_problems_against_the_exact_optimum(problem):
    result = run({"problem": {"temperature": 0.01} | problem} | NEWTON, exact=True)
    assert abs(result.final["gap"]) < 0.02 * result.report["exact"]["free_energy"]


def test_a_pass_estimates_a_normaliser_known_in_closed_form(team):
    problem = problem_of(data={"kind": "teacher", "inputs": 4, "train": 20}, model="linear")
    rng, field = np.random.default_rng(0), Field(problem, "float32", team)
    theta = 20 * rng.normal(size=(20, 1))
    tilt = np.append(problem.data.train.z.T @ theta, theta.sum()) / 20
    passes = [annealing_pass(field, theta.ravel(), 2.0, 500, rng).log_z for _ in range(30)]
    assert standard_errors(passes, tilt @ tilt / 2) < 4.5
    assert np.std(passes) < 0.2


def test_it_ignores_the_schedule_and_counts_its_passes(monkeypatch):
    plain, scheduled = tiny(NEWTON), tiny(NEWTON | {"outer.step": 5, "inner.sampler": "hmc"})
    assert plain.final == scheduled.final
    monkeypatch.setattr(newton, "_PASSES", 8)
    assert tiny(NEWTON).report["gradient_evaluations"] > plain.report["gradient_evaluations"]


def test_too_few_particles_for_a_cold_problem_are_warned_of():
    result = tiny(NEWTON | {"particles": 16, "problem.temperature": 1e-6})
    assert any("sample size collapsed" in warning for warning in result.warnings)


def test_passes_that_disagree_are_warned_of(monkeypatch):
    def unreliable(field, theta, width, count, rng):
        found = annealing_pass(field, theta.ravel(), width, count, rng)
        return found._replace(log_z=found.log_z + 5 * rng.normal())

    monkeypatch.setattr(newton, "annealing_pass", unreliable)
    assert any("passes disagree" in warning for warning in tiny(NEWTON).warnings)


def test_a_run_that_loses_its_way_stops_and_says_so():
    spec = {"problem": {"model": "mixture", "temperature": 1e-5}, "algorithm": "newton"}
    result = run(spec, {"particles": 64}, data=np.random.default_rng(0).normal(size=200))
    assert "sample size collapsed" in result.warnings[0]
    assert result.report["epoch"] < 200


@pytest.mark.parametrize("seed", range(3))
def test_a_light_far_cluster_is_not_lost(seed):
    rng = np.random.default_rng(seed)
    x = np.concatenate([rng.normal(size=100) - 1, rng.normal(size=50) + 10, [5.5]])
    problem = {"data": {"validation": 0, "standardize": False}, "temperature": 1e-3}
    problem |= {"model": {"kind": "mixture", "bandwidth": 1}, "reference_std": 10}
    result = run({"problem": problem, "algorithm": "newton"}, data=x, seed=seed, exact=True)
    assert abs(result.final["gap_percent"]) < 0.1


def test_it_never_ends_worse_than_it_began():
    changes = {"algorithm": "newton", "particles": 16, "problem.temperature": 1e-7}
    result = run("teacher", changes | {"problem.data.train": 40, "problem.data.noise": 3})
    assert result.final["free_energy"] <= result.metrics["free_energy"][0] and result.warnings
