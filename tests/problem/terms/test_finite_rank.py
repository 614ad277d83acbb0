"""Interactions by their means, and by each pair once, against the plain sum over pairs."""

import numpy as np
import pytest
from helpers import assert_same_bits, own_spec, problem_of, run

import efpcli
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.problem.field.field import Field
from efpcli.problem.finite_rank import pairing, separated
from efpcli.problem.objective import Objective

WELL = """
dimension = 1
def potential(x):
    return np.sum(x**4 / 4 - x**2 / 2)
def interaction(x, other, *, coupling=1.0):
    return coupling * np.sum((x - other) ** 2) / 2
"""
FACTORS = [
    "np.sum((x - other) ** 2)", "x @ other", "np.cos(s * (x[0] - other[0]))", "(1 + x @ other / s)",
    "np.tanh(x[1]) * np.tanh(other[1])", "np.exp((x[2] + other[2]) / 4)", "(x[0] + other[0])",
    "np.sin(x[1] - other[1]) ** 2", "np.cosh(x[0] - other[0])",
]  # fmt: skip
STEPS = {"inner": {"step": 0.02, "horizon": 0.1}, "outer": {"step": 0.2, "horizon": 2}}


def pair_problem(formula, dimension=3, more="", **problem):
    text = f"dimension = {dimension}\ndef interaction(x, other, *, s=0.7):\n    return {formula}\n"
    return problem_of(**own_spec(text + more, problem)["problem"])


def everything(problem, team, x, weights):
    """F, and W with its gradient."""
    field, cloud = Field(problem, "float64", team), Cloud.of(x, "float64", weights)
    field.follow(cloud)
    energy, slope = (from_packs(one, len(x)) for one in field.potential(cloud))
    value = Objective(problem, "float64", team)(cloud)
    return np.concatenate([[value], (energy - energy.mean()).ravel(), slope.ravel()])


@pytest.mark.parametrize("seed", range(8))
def test_a_random_separable_formula_has_the_values_and_forces_of_its_pairs(team, seed):
    rng = np.random.default_rng(seed)
    formula = " - ".join(" * ".join(rng.choice(FACTORS, rng.integers(1, 3))) for _ in range(2))
    formula += " + np.exp(-np.sum((x - other) ** 2))" * (seed == 1)
    fit = {"more": "def feature(x, z): return np.tanh(x[0] * z[0])", "data": "circles"}
    problem = pair_problem(formula, **fit if seed == 2 else {})
    x, weights = rng.normal(size=(70, 3)) + 9 * (seed == 3), rng.dirichlet(np.ones(70))
    rewritten = separated(problem, x, np.inf)
    assert pairing(rewritten) == ("means and pairs" if seed == 1 else "means")
    expected = everything(problem, team, x, weights)
    found = everything(rewritten, team, x, weights)
    np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize(
    ("formula", "dimension"),
    [
        ("np.sum((x - other) ** 2) ** 1.01", 3),
        ("np.cos(x[0] - other[0] + 1e-6 * (x[0] - other[0]) ** 3)", 3),
        ("np.sum((x - other) ** 2) * (x @ other < 50)", 3),
        ("np.sum((x - other) ** 2) ** 9", 30),
    ],
)
def test_what_nearly_separates_or_explodes_is_left_to_pairs(formula, dimension):
    problem = pair_problem(formula, dimension)
    x = np.random.default_rng(0).normal(size=(64, dimension))
    assert pairing(separated(problem, x, np.inf)) == "pairs"


@pytest.mark.parametrize("start", [0, 3000])
def test_a_cloud_far_from_the_origin_stays_accurate(start):
    text = f"""
        dimension = 1
        def potential(x): return (x[0] - 3000) ** 2 / 2
        def interaction(x, other): return (x[0] - other[0]) ** 4 / 20
        def initial(rng, count): return {start} + rng.normal(size=count)
    """
    spec = own_spec(text, {"temperature": 0.5, "reference_std": 1e4}, algorithm="mfl", **STEPS)
    result = run(spec, {"outer.horizon": 40})
    x = result.particles[:, 0].astype(float)
    expected = np.mean((x - 3000) ** 2) / 2 + np.mean((x[:, None] - x) ** 4) / 40
    assert result.final["train_loss"] == pytest.approx(expected, rel=1e-3)
    assert 0.2 < x.var() < 0.5 and (result.report["interaction"] == "means" or not start)


def test_a_parameter_changes_no_kernel():
    x, contents = np.random.default_rng(0).normal(size=(64, 1)), set()
    for coupling in (0.0, 1.0, -2.5):
        spec = own_spec(WELL)
        spec["problem"]["model"]["parameters"] = {"coupling": coupling}
        model = separated(problem_of(**spec["problem"]), x, 1000).means.terms[0].model
        contents.add((model.gradient.content(), model.predict.content()))
    assert len(contents) == 1


def test_the_methods_that_need_a_residual_take_it():
    spec = own_spec(WELL, {"temperature": 0.5}, outer={"horizon": 60})
    study = efpcli.compare("mfl", "pda", "efp:outer.update=average", spec=spec, seeds=1, workers=1)
    values = [one.late["free_energy"] for one in study.runs]
    assert np.ptp(values) < 6 * max(one.late["standard_error"] for one in study.runs)
    by_newton = run(spec, {"algorithm": "newton"}).late["free_energy"]
    assert by_newton == pytest.approx(np.mean(values), abs=0.02)
    text = (
        "dimension = 1\ndef potential(x): return x[0]\ndef interaction(x, other): return x @ other"
    )
    best = run(own_spec(text, {"temperature": 1}, algorithm="newton", particles=4000)).final
    assert best["free_energy"] == pytest.approx(-0.25, abs=0.03)  # the least of m + m²


@pytest.mark.parametrize("particles", [300, 384])
@pytest.mark.parametrize("formula", ["np.exp(-{})", "-np.log({}) / 20"])
def test_each_pair_once_moves_as_all_pairs_do(formula, particles, monkeypatch):
    formula = formula.format("np.sum((x - other) ** 2)")
    text = f"dimension = 2\ndef interaction(x, other): return {formula}"
    spec = own_spec(text, algorithm="mfl", particles=particles, precision="float64", **STEPS)
    spec["outer"] = {"step": 0.2, "horizon": 0.4}
    once = run(spec)
    assert_same_bits(once, run(spec, threads=2))
    monkeypatch.setattr(Field, "serve_only", lambda self, cloud: None)
    twice = run(spec).particles
    np.testing.assert_allclose(once.particles, twice, atol=1e-9)
    assert (once.particles != twice).any()


def test_a_cloud_that_shrinks_to_a_point_has_lost_no_digits():
    text = """
        dimension = 1
        def potential(x): return np.sum(x**4 / 4 - x**2 / 2)
        def interaction(x, other): return np.sum((x - other) ** 2) / 2
    """
    found = run(own_spec(text, {"temperature": 0}, particles=200, algorithm="efp"))
    assert found.report["interaction"] == "means" and not found.warnings
    assert found.final["train_loss"] == pytest.approx(-0.25, abs=1e-6)
