"""The exact optimum against independent answers, and the paper's theorems along the exact flow."""

import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import OPTIMA, TINY, problem_of, sets, tiny, write
from scipy.optimize import minimize
from transcription import features

from efpcli.solvers.optimum import exact


@pytest.mark.parametrize("row", OPTIMA, ids=lambda row: f"{row['activation']}-{row['temperature']}")
def test_the_reference_optima(efp, row):
    changes = {
        f"problem.{key}": row[key.split(".")[-1]] for key in ("temperature", "model.activation")
    }
    report = efp("exact", "sine", *sets(changes), "--threads=1", "--json").json
    final = report["final"]
    assert final["free_energy"] == pytest.approx(row["free_energy"], rel=1e-3)
    for key in ("train_loss", "validation_loss", "entropy"):
        assert final[key] == pytest.approx(row[key], rel=5e-3)
    assert 0 < final["error_estimate"] < 3e-3 * row["free_energy"]
    assert report["warnings"] == []


def primal_minimum(problem, model, points):
    """V minimised directly over the weights of a grid, by L-BFGS."""
    (z, y), temperature = problem.data.train, problem.settings.temperature
    phi = features(model, points, z, y.shape[1]).reshape(len(points), -1)
    log_g = -np.sum(points**2, axis=1) / 2
    log_g -= np.logaddexp.reduce(log_g)

    def objective(roots):
        m = roots**2 / (roots @ roots)
        f, excess = (m @ phi).reshape(y.shape), np.log(m + 1e-300) - log_g
        slope = (
            phi @ problem.means.terms[0].loss.residual(f, y).ravel() / len(z) + temperature * excess
        )
        value = problem.means.terms[0].loss.value(f, y).mean() + temperature * m @ excess
        return value, 2 * roots * (slope - m @ slope) / (roots @ roots)

    return minimize(objective, np.exp(log_g / 2), jac=True, method="L-BFGS-B", tol=1e-13).fun


@pytest.mark.parametrize(
    ("data", "model", "loss"),
    [
        ("clusters", {"kind": "mixture", "bandwidth": 0.4}, "negative_log"),
        ("circles", {"kind": "mixture", "bandwidth": 0.6}, "cross_entropy"),
        ("sine", {"kind": "network", "activation": "sigmoid"}, "huber"),
    ],
)
def test_other_models_and_losses_against_a_primal_solver(team, data, model, loss):
    data = {"kind": data, "train": 30}
    problem = problem_of(data=data, model=model, loss=loss, huber_delta=0.4, temperature=0.03)
    axis = np.linspace(-6.5, 6.5, {1: 400, 2: 70, 3: 27}[problem.dimension])
    points = np.stack(np.meshgrid(*[axis] * problem.dimension), -1).reshape(-1, problem.dimension)
    expected = primal_minimum(problem, model, points)
    assert exact.solve(problem, team).final["free_energy"] == pytest.approx(expected, rel=3e-4)


def test_the_closed_form_is_ridge_regression(team):
    data = {"kind": "teacher", "inputs": 40, "noise": 0.1}
    problem = problem_of(data=data, model="linear", temperature=0.02, reference_std=2)
    z, y = np.column_stack([problem.data.train.z, np.ones(1000)]), problem.data.train.y[:, 0]
    x = np.linalg.solve(z.T @ z / 1000 + 0.005 * np.eye(41), z.T @ y / 1000)
    optimum = exact.solve(problem, team)
    np.testing.assert_allclose(optimum.measure[0][0], x, atol=1e-7)
    expected = np.mean((z @ x - y) ** 2) / 2 + 0.005 * x @ x / 2
    assert optimum.final["free_energy"] == pytest.approx(expected, rel=1e-9)


def test_the_grid_widens_until_its_edge_is_empty(team):
    problem = problem_of(data="sine", temperature=2e-3, reference_std=0.4)
    optimum = exact.solve(problem, team)
    assert optimum.arrays["axes"].max() > 7 * 0.4
    rim = optimum.arrays["density"].sum() - optimum.arrays["density"][2:-2, 2:-2].sum()
    assert rim < 1e-6 * optimum.arrays["density"].sum()


@pytest.mark.parametrize("command", [["exact"], ["run", "--exact"]])
def test_beyond_its_reach_it_points_to_optimum(efp, command):
    assert "efp optimum" in efp(*command, "teacher", code=2).err
    assert not Path("runs").exists()


@pytest.mark.parametrize("alpha", [1, 2.5])
def test_the_flow_obeys_both_theorems(efp, alpha):
    changes = {"outer.learning_rate": alpha, "outer.horizon": 4 / alpha}
    report = efp("exact", "flow", "--flow", *sets(changes), "--out=flow", "--json").json
    rows = list(csv.DictReader(Path("flow/flow.csv").read_text().splitlines()))
    time, gap, bound, slope, dissipation = (
        np.array([float(row[key]) for row in rows])
        for key in ("time", "gap", "bound", "slope", "dissipation")
    )
    np.testing.assert_allclose(bound, 1.60 * np.exp(-alpha * time), rtol=0.01)
    assert (gap > 0).all() and (gap < bound).all()
    # From Euler steps of 0.002 on a plain grid, in a separate NumPy program.
    np.testing.assert_allclose(np.interp([0, 1], alpha * time, gap), [0.296, 0.0763], rtol=0.01)
    np.testing.assert_allclose(slope[3:], dissipation[3:], rtol=0.02)
    assert alpha < report["flow"]["fitted_rate"] < 1.4 * alpha
    assert Path("flow/figures/flow.png").exists()


def test_a_flow_that_needs_absurdly_many_steps_says_so(efp):
    error = efp("exact", "flow", "--flow", "--set=problem.temperature=1e-4", code=2).err
    assert "problem.temperature" in error and "steps" in error


def test_runs_gain_the_gap_and_the_optimum_is_cached_by_problem(efp, monkeypatch):
    changes = {"problem.temperature": 0.1, "problem.data.validation": 1000}
    first = tiny(changes, exact=True)
    best = OPTIMA[0]["free_energy"]
    assert first.final["gap"] == pytest.approx(first.final["free_energy"] - best, abs=2e-4)
    monkeypatch.setattr(exact, "solve", lambda *_: pytest.fail("solved again"))
    words = efp("run", "sine", "--exact", *sets(TINY | changes), "--seed=5").out
    assert "gap to optimum" in words


def test_the_cache_tells_data_apart_by_content(efp):
    energies = []
    for last in (3, 4):
        write("d.csv", f"x,y\n0,0\n1,1\n2,1\n3,{last}\n")
        write(
            "s.yaml",
            "problem: {data: {kind: csv, path: d.csv, target: y, validation: 0}, model: linear}",
        )
        energies.append(efp("exact", "s.yaml", "--json").json["final"]["free_energy"])
    assert energies[0] != energies[1]
