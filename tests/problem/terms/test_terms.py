"""The contract of a term: value, derivative, gradient and kernel, against NumPy and differences."""

import numpy as np
import pytest
from helpers import codes, own_spec, problem_of, run, write_table
from scipy.optimize import brentq

import efpcli
from efpcli.frontend.composed.felt import Felt
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.problem.field.field import NO_REFERENCE, Field
from efpcli.problem.field.restriction import Restriction
from efpcli.problem.finite_rank import pairing, wholly_separated
from efpcli.problem.objective import Objective
from efpcli.problem.terms.term import Term
from efpcli.solvers.optimum.atomic.evaluator import Evaluator
from efpcli.solvers.optimum.atomic.support import WHOLE, Support, Transfers

Z = np.linspace(-1, 1, 7)
Y = np.cos(3 * Z)


def squares(x):
    return np.sum((x[:, None] - x) ** 2, axis=2)


class SoftMaximum(Term):
    """log E exp(x₀), which is concave. All that a new kind of term needs is in this class."""

    description = "a soft maximum"
    reads_rows = False

    def value(self, points, weights):
        return float(np.log(weights @ np.exp(points[:, 0])))

    def derivative(self, x, points, weights):
        return np.exp(x[:, 0]) / (weights @ np.exp(points[:, 0]))

    def gradient(self, x, points, weights):
        return self.derivative(x, points, weights)[:, None] * np.eye(1, x.shape[1])


KINDS = {
    "linear": (
        "def potential(x): return np.cos(x[0]) * x[1] ** 2",
        lambda x, w: w @ (np.cos(x[:, 0]) * x[:, 1] ** 2),
        True,
    ),
    "linear over rows": (
        "def potential(x, z, y): return (x[0] * z[0] + x[1] - y) ** 4",
        lambda x, w: w @ np.mean((np.outer(x[:, 0], Z) + x[:, 1:] - Y) ** 4, axis=1),
        True,
    ),
    "moment over rows": (
        "def feature(x, z): return np.sin(x[0] * z[0] + x[1])",
        lambda x, w: np.mean((w @ np.sin(np.outer(x[:, 0], Z) + x[:, 1:]) - Y) ** 2) / 2,
        True,
    ),
    "moment, convex only where measures reach": (
        "def feature(x): return np.outer(x, x)\ndef loss(f): return -np.linalg.slogdet(f)[1]",
        lambda x, w: -np.linalg.slogdet((x.T * w) @ x)[1],
        True,
    ),
    "moment, weakly concave in one way": (
        "def feature(x): return np.array([*np.sin(x), *np.cos(x), np.sin(x[0] * x[1])])\n"
        "def loss(f): return np.sum(f[:4] ** 2) - f[4] ** 2 / 50",
        lambda x, w: (
            np.sum((w @ np.sin(x)) ** 2 + (w @ np.cos(x)) ** 2)
            - (w @ np.sin(x[:, 0] * x[:, 1])) ** 2 / 50
        ),
        False,
    ),
    "pair": (
        "def interaction(x, other): return np.exp(-np.sum((x - other) ** 2))",
        lambda x, w: w @ np.exp(-squares(x)) @ w / 2,
        True,
    ),
    "finite rank": (
        "def interaction(x, other): return np.sum((x - other) ** 2)",
        lambda x, w: w @ squares(x) @ w / 2,
        False,
    ),
    "black box": (
        "def functional(x, w, data): return (w @ x[:, 0] ** 2) ** 2\n"
        "def derivative(at, x, w, data): return 2 * (w @ x[:, 0] ** 2) * at[:, 0] ** 2\n"
        "def derivative_gradient(at, x, w, data): return 4 * (w @ x[:, 0] ** 2) * at * [1, 0]",
        lambda x, w: (w @ x[:, 0] ** 2) ** 2,
        True,
    ),
    "new": ("def potential(x): return 0", lambda x, w: np.log(w @ np.exp(x[:, 0])), False),
}
"""For each: the model file, F in NumPy, and whether F is convex."""


@pytest.fixture(params=KINDS)
def case(request):
    text, value, convex = KINDS[request.param]
    write_table("rows.csv", Z[:, None], Y)
    data = {"kind": "csv", "path": "rows.csv", "target": "y", "validation": 0, "standardize": False}
    rows = {"data": data} if "rows" in request.param else {}
    problem = wholly_separated(problem_of(**own_spec(f"dimension = 2\n{text}", rows)["problem"]))
    assert (pairing(problem) == "means") == (request.param == "finite rank")
    if request.param == "new":
        problem = problem.with_terms([SoftMaximum()])
    (_,) = problem.terms
    rng = np.random.default_rng(0)
    return problem, value, convex, rng.normal(size=(70, 2)), rng.dirichlet(np.full(70, 5.0))


def differences(function, at, ways, step=1e-5):
    return np.array([function(at + step * way) - function(at - step * way) for way in ways]) / (
        2 * step
    )


@pytest.mark.parametrize(("precision", "rounding"), [("float64", 1e-7), ("float32", 2e-4)])
def test_the_kernels_give_the_value_the_derivative_and_its_gradient(
    case, team, precision, rounding
):
    problem, value, _, x, w = case
    cloud, field = Cloud.of(x, precision, w), Field(problem, precision, team)
    assert Objective(problem, precision, team)(cloud) == pytest.approx(value(x, w), abs=rounding)
    field.follow(cloud)
    energy, slope = (from_packs(one, len(x)) for one in field.potential(cloud, **NO_REFERENCE))
    ways = np.eye(len(x)) - w
    by_mass = differences(lambda masses: value(x, masses), w, ways)
    np.testing.assert_allclose(
        ways @ energy[:, 0], by_mass, rounding, rounding * abs(by_mass).max()
    )
    moves = np.eye(x.size).reshape(-1, *x.shape)
    by_place = differences(lambda at: value(at, w), x, moves).reshape(x.shape) / w[:, None]
    np.testing.assert_allclose(slope, by_place, rounding, rounding * abs(by_place).max())


def test_the_linearisation_touches_f_and_lies_below_a_convex_one(case, team):
    problem, value, convex, x, w = case
    cloud = Cloud.of(x, "float64", w)
    field = Field(problem, "float64", team)
    field.follow(cloud)
    means = problem.means
    intercept = means.value(field.f) - means.inner(field.r, field.f)
    intercept += problem.coupled_intercept(cloud, team)
    energies = field.energies(cloud)
    assert intercept + w @ energies == pytest.approx(value(x, w))
    assert problem.curves_up(x) == convex
    others = np.random.default_rng(1).dirichlet(np.full(len(x), 0.3), 20)
    excess = [value(x, masses) - intercept - masses @ energies for masses in others]
    assert min(excess) > -1e-10 or not convex


def test_on_fixed_points_it_has_the_curvature_of_f(case, team):
    problem, value, _, x, w = case
    field = Field(problem.uncoupled(), "float64", team)
    restriction = Restriction(field, Cloud.of(x, "float64"), problem, hold=True)
    linear = field.energies(Cloud.of(x, "float64"), gradient=0)
    found, _, f = restriction.evaluate(w)
    assert found + w @ linear == pytest.approx(value(x, w))
    ways, step = np.eye(len(x)) - w, 1e-4
    bends = [value(x, w + step * way) + value(x, w - step * way) - 2 * value(x, w) for way in ways]
    times = restriction.curvature(w, f)
    support = Support(Evaluator(problem, team), x)
    hessian = support.hessian(support.at(w), Transfers.single(np.arange(len(x)), WHOLE, 1.0), 1)
    for ours in (np.diag(hessian), [way @ times(way) for way in ways]):
        np.testing.assert_allclose(ours, np.divide(bends, step**2), 1e-3, 1e-5)


class MeanTarget(Term):
    """cosh(E x₀ − 2), which is convex and says nothing of that."""

    def value(self, points, weights):
        return float(np.cosh(weights @ points[:, 0] - 2))

    def derivative(self, x, points, weights):
        return np.sinh(weights @ points[:, 0] - 2) * x[:, 0]

    def gradient(self, x, points, weights):
        return np.sinh(weights @ points[:, 0] - 2) * np.eye(1, x.shape[1]) + 0 * x


@pytest.mark.parametrize(("dimension", "method"), [(1, "quadrature"), (4, "run")])
def test_a_new_kind_of_term_runs_and_gets_a_certificate(monkeypatch, dimension, method):
    monkeypatch.setattr(Felt, "_potential", lambda self: [MeanTarget()])
    spec = own_spec(f"dimension = {dimension}\ndef potential(x): return 0", {"temperature": 1})
    # The optimum is N(mean, 1) in x₀, whose relative entropy is mean² / 2.
    mean = brentq(lambda mean: np.sinh(mean - 2) + mean, 0, 2)
    least = np.cosh(mean - 2) + mean**2 / 2
    best = efpcli.optimum(spec, seconds=None if dimension == 1 else 3, threads=1)
    assert best.final["method"] == method and best.final["lower"] <= least <= best.final["upper"]
    assert not codes(best, "warning")
    found = run(spec, {"outer.horizon": 10})
    assert abs(found.particles[:, 0].mean() - mean) < 4 / np.sqrt(1000)
    # δF/δm is linear in x, so it has a least value only between walls.
    cold = {"problem.temperature": 0, "problem.domain": {"kind": "box", "low": -5, "high": 5}}
    atoms = efpcli.optimum(spec, overrides=cold, threads=1)
    assert atoms.final["lower"] <= 1 <= atoms.final["upper"] < 1 + 1e-6
