"""Each engine alone, on plain callables whose answers are known."""

import numpy as np
import pytest
from helpers import standard_errors
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.signal import lfilter
from scipy.stats import norm

from efpcli.numerics.axes import Axis, carried
from efpcli.numerics.convexity import is_positive, sags
from efpcli.numerics.descent import minima
from efpcli.numerics.multistart import deepest_of_each, distinct_minima, multistart
from efpcli.numerics.newton import conjugate_gradients, newton
from efpcli.numerics.series import series_mean, series_rise
from efpcli.numerics.weights import effective_share, normalised, systematic
from efpcli.problem.domains.box import Box
from efpcli.spec.schema import DomainSpec


def rosenbrock(start, allowed=lambda x: True, steps=100):
    def ways(x):
        slope = rosen_der(x)
        return [] if abs(slope).max() < 1e-10 else [-np.linalg.solve(rosen_hess(x), slope), -slope]

    def moved(x, way):
        return (x + way, rosen(x) - rosen(x + way)) if allowed(x + way) else None

    return newton(np.array(start), ways, moved, steps)


def test_newton_solves_and_says_why_it_ended():
    x, reason = rosenbrock([-1.2, 1.0])
    assert reason == "solved" and x == pytest.approx([1, 1], abs=1e-9)
    x, reason = rosenbrock([-1.2, 1.0], lambda x: x[0] < 0)
    assert reason == "held back" and x[0] < 0
    assert rosenbrock([-1.2, 1.0], steps=2).reason == "out of steps"
    uphill = newton(0.0, lambda x: [np.ones(1)], lambda x, way: (x + way, -1.0), 5)
    assert uphill == (0.0, "stuck")


def test_conjugate_gradients_solve_in_a_weighted_product_and_stop_where_it_curves_down():
    rng = np.random.default_rng(0)
    root, weights, right = rng.normal(size=(8, 8)), rng.uniform(0.1, 1, 8), rng.normal(size=8)
    matrix = np.eye(8) + root @ root.T * weights
    found = conjugate_gradients(matrix.__matmul__, right, weights, 30, 1e-24)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), 1e-8)
    assert conjugate_gradients(np.negative, right, 1.0, 30, 1e-24) is right


def test_a_multi_start_finds_each_of_himmelblaus_minima_once():
    def surface(x, _=None):
        a, b = x[:, 0] ** 2 + x[:, 1] - 11, x[:, 0] + x[:, 1] ** 2 - 7
        return a**2 + b**2, np.column_stack([4 * a * x[:, 0] + 2 * b, 2 * a + 4 * b * x[:, 1]])

    ends, heights = multistart(surface, np.random.default_rng(0).uniform(-6, 6, (100, 2)))
    assert (np.diff(heights) >= 0).all()
    found = ends[deepest_of_each(distinct_minima(lambda x: surface(x)[0], ends, heights, 10), 10)]
    known = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    np.testing.assert_allclose(sorted(found.tolist()), known, atol=1e-5)


def test_a_descent_keeps_to_its_walls():
    box = Box(DomainSpec(kind="box", low=[-2], high=[0.5, 2]), 2)
    starts = box.sample(np.random.default_rng(0), 20)
    ends, _ = minima(
        lambda x, _: (rosen(x.T), rosen_der(x.T).T), box, starts, np.full(20, 0.01), 1e-14, 400
    )
    np.testing.assert_allclose(ends, np.tile([0.5, 0.25], (20, 1)), atol=1e-5)


def test_a_fitted_axis_integrates_a_narrow_far_bump_that_it_is_told_of():
    law, ends = norm(9, 0.01), np.array([-np.inf, np.inf])
    axis = Axis.between(np.linspace(-7, 7, 101))
    axis = axis.including(np.array([9.003]), ends, 20)
    for _ in range(4):
        masses = normalised(law.logpdf(axis.nodes) + np.log(axis.widths))[0]
        earlier, axis = axis, axis.refitted(masses, 100, ends, 1e-9)
    assert law.pdf(axis.nodes) @ axis.widths == pytest.approx(1, abs=1e-3)
    inside = slice(10, -10)
    np.testing.assert_allclose(
        carried(earlier.nodes**3, [earlier], [axis])[inside], axis.nodes[inside] ** 3
    )


def test_resampling_rounds_each_count_up_or_down():
    weights, log_sum = normalised(1000 + np.log([1.0, 2, 7]))
    assert log_sum == pytest.approx(1000 + np.log(10)) and effective_share(
        weights
    ) == pytest.approx(1 / 1.62)
    counts = np.bincount(systematic(weights, 25, np.random.default_rng(0)))
    assert (abs(counts - 25 * weights) < 1).all()


def test_the_error_of_a_correlated_mean_is_about_its_scatter():
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(400, 600)))[:, 100:]
    found = np.array([series_mean(one) for one in noise])
    ratio = np.sqrt(np.mean(found[:, 1] ** 2)) / found[:, 0].std()
    assert 1 - 4 / np.sqrt(800) < ratio < 1.3  # it takes the larger of two estimates
    rises = [series_rise(np.arange(500.0), one + np.linspace(0, 2, 500)).value for one in noise]
    assert standard_errors(rises, 2) < 4


def test_convexity_ignores_what_the_total_mass_fixes():
    x = np.linspace(-2, 2, 30)
    squares = (x[:, None] - x) ** 2
    assert is_positive(-np.sqrt(squares)) and is_positive(np.exp(-squares) - 5)
    assert not is_positive(squares) and not is_positive(np.full((3, 3), np.nan))
    assert sags(np.exp(x), np.exp(-x), np.ones(30)) and not sags(np.cos(x), np.cos(-x), np.ones(30))
