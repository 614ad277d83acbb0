"""Complex numbers, linear maps, tables, eigenvalues and tails, each held against its library."""

import itertools

import numpy as np
import pytest
import scipy.special
from scipy import integrate, interpolate, signal

from efpcli.jit.tracing.derivatives import gradient
from efpcli.jit.tracing.graph import PARTICLE, ROW, Graph, Untraceable, tabulate
from efpcli.jit.tracing.stand_ins import stand_in
from efpcli.jit.tracing.symbols import nodes_of, symbols

RNG = np.random.default_rng(0)


def traced(function, points, rows=None):
    """Return the formula's values at some points, and the slopes of its first entry."""
    graph = Graph()
    x = graph.leaves("x", points.shape[1], PARTICLE)
    z = [] if rows is None else [symbols(graph.leaves("z", rows.shape[1], ROW))]
    roots = list(nodes_of(graph, function(stand_in, symbols(x), *z)).flat)
    graph.limit = np.inf
    both = tabulate([*roots, *gradient(roots[0], x)], len(points), x=points, z=rows)
    return both[:, : len(roots)], both[:, len(roots) :]


def agrees(function, points, rows=None, tolerance=1e-11):
    cases = zip(points) if rows is None else zip(points, rows, strict=True)
    wanted = np.array([np.ravel(function(lambda one: one, *case)) for case in cases])
    np.testing.assert_allclose(traced(function, points, rows)[0], wanted, tolerance, tolerance)


def both_parts(value):
    return np.concatenate([np.ravel(np.real(value)), np.ravel(np.imag(value))])


COMPLEX = {
    **{
        name: lambda a, b, name=name: getattr(np, name)(a)
        for name in "exp log sqrt sin cos sinh cosh tanh square reciprocal conj abs angle".split()  # noqa: SIM905
    },
    "powers": lambda a, b: a**3 + a**-2 + a**0.3 + 2**b + a**b,
    "quotient": lambda a, b: (a - 2) / b - 1j / a.real,
    "products": lambda a, b: np.vdot(a, b) + a @ b + np.prod(a) + np.outer(a, b).trace(),
    "choice": lambda a, b: np.where(a.real > 0, a, b.imag),
    "reductions": lambda a, b: np.cumsum(a) + np.mean(b) + np.linalg.norm(a),
    "solve": lambda a, b: np.linalg.solve(np.outer(a, b) + 2j * np.eye(2), a),
    "transform": lambda a, b: np.fft.ifft(np.concatenate([a, b])),
    "levels": lambda a, b: np.linalg.eigvalsh(np.outer(a, a.conj()) + np.diag(b.real)),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_numbers_are_numpys(name):
    def function(wrap, x):
        return both_parts(COMPLEX[name](x[:2] + 1j * x[2:4], x[4:6] + 1j * x[6:]))

    agrees(function, RNG.normal(size=(30, 8)), tolerance=1e-9)


@pytest.mark.parametrize("function", [np.max, np.sort, np.var, np.sign, lambda a: a < 1, np.sinc])
def test_what_has_no_rule_for_complex_numbers_is_refused(function):
    with pytest.raises(Untraceable):
        traced(lambda wrap, x: abs(function(np.exp(1j * x))), np.ones((1, 3)))


def test_a_linear_map_is_found_also_where_the_row_sets_its_matrix():
    knots = np.arange(5.0)

    def function(wrap, x, z):
        curve = wrap(interpolate.CubicSpline)(knots, x)
        area = wrap(integrate.simpson)(x, x=knots * z[1])
        return curve(4 * z[0]) + curve.integrate(0, 2) + area + wrap(signal.detrend)(x)

    agrees(function, RNG.normal(size=(6, 5)), RNG.uniform(size=(6, 2)))


@pytest.mark.parametrize("function", [np.unwrap, signal.medfilt, np.unique, scipy.special.ndtri])
def test_a_map_that_is_linear_only_in_part_is_refused(function):
    with pytest.raises(Untraceable, match=function.__name__):
        traced(lambda wrap, x: wrap(function)(x), np.ones((1, 3)))


KNOTS = np.array([-2, -1.2, 0, 0.3, 1, 1.5, 2])
HEIGHTS = np.cos(3 * KNOTS)


@pytest.mark.parametrize(
    "curve",
    [
        interpolate.interp1d(KNOTS, HEIGHTS, "quadratic", fill_value="extrapolate"),
        interpolate.interp1d(
            KNOTS, HEIGHTS, "previous", bounds_error=False, fill_value=(7, np.inf)
        ),
        interpolate.interp1d(KNOTS, HEIGHTS, bounds_error=False),
        interpolate.make_interp_spline(KNOTS, HEIGHTS, 5),
        interpolate.UnivariateSpline(KNOTS, HEIGHTS, s=0.1, ext="const"),
    ],
)
def test_a_table_is_scipys_within_its_range_at_its_knots_and_beyond(curve):
    points = np.r_[KNOTS, RNG.uniform(-3, 3, 50), -30, 30][:, None]
    agrees(lambda wrap, x: wrap(curve)(x[0]), points, tolerance=1e-8)


@pytest.mark.parametrize(
    "curve",
    [
        interpolate.interp1d(KNOTS, HEIGHTS, "nearest"),
        interpolate.interp1d(KNOTS, HEIGHTS, "next"),
        interpolate.make_interp_spline(KNOTS, HEIGHTS, bc_type="periodic"),
    ],
)
def test_a_table_that_turns_elsewhere_is_refused(curve):
    with pytest.raises(Untraceable, match="polynomial"):
        traced(lambda wrap, x: wrap(curve)(x[0]), np.ones((1, 1)))


@pytest.mark.parametrize("method", ["linear", "lower", "midpoint", "hazen"])
def test_quantiles_are_numpys(method):
    def function(wrap, x):
        return np.quantile(x.reshape(2, 5), [0, 0.3, 0.9], axis=1, method=method)

    agrees(function, RNG.normal(size=(10, 10)))


@pytest.mark.parametrize("size", [2, 3, 5, 7])
def test_eigenvalues_and_their_slopes_are_lapacks(size):
    scales = 10.0 ** RNG.uniform(-3, 3, (200, size, 1))
    matrices = RNG.normal(size=(200, size, size)) * scales
    matrices[0] = np.eye(size)

    def function(wrap, x):
        return np.linalg.eigvalsh(x.reshape(size, size))

    found, slopes = traced(function, matrices.reshape(200, -1))
    values, vectors = np.linalg.eigh(matrices)
    assert (abs(found - values).max(axis=1) < 1e-13 * abs(values).max(axis=1)).all()
    lowest = np.einsum("ni,nj->nij", vectors[..., 0], vectors[..., 0])
    wanted = np.tril(lowest) + np.tril(lowest, -1)
    np.testing.assert_allclose(slopes[1:], wanted.reshape(200, -1)[1:], atol=1e-6)
    assert slopes[0].sum() == pytest.approx(1)


@pytest.mark.parametrize("order", [0, 1, 2, 2.5, 7, 12])
def test_bessels_j_and_its_slope_are_scipys(order):
    points = np.r_[0, 1e-8, RNG.uniform(-30, 30, 500), 1e4][:, None]
    found, slopes = traced(lambda wrap, x: wrap(scipy.special.jv)(order, x), points)
    np.testing.assert_allclose(found, scipy.special.jv(order, points), 1e-11, 1e-12)
    real = ~np.isnan(found)
    np.testing.assert_allclose(slopes[real], scipy.special.jvp(order, points)[real], atol=1e-10)


SHAPES = [0.01, 0.5, 1, 2.5, 7, 40, 300, 1000]
LEVELS = np.array([1e-30, 1e-6, 0.01, 0.3, 0.45, 0.5, 0.55, 0.7, 0.99, 1 - 1e-9])


@pytest.mark.parametrize("name", ["gammainc", "gammaincc", "betainc", "betaincc"])
def test_an_incomplete_function_is_right_in_both_tails(name):
    if "gamma" in name:
        cases = [(a, scipy.special.gammaincinv(a, p)) for a in SHAPES for p in LEVELS]
    else:
        shapes = itertools.product(SHAPES, [*SHAPES, 1e5])
        cases = [(a, b, scipy.special.betaincinv(a, b, p)) for a, b in shapes for p in LEVELS]
    points = np.array(cases)
    function = getattr(scipy.special, name)
    found, _ = traced(lambda wrap, x: wrap(function)(*x), points)
    np.testing.assert_allclose(found[:, 0], function(*points.T), 1e-7, 1e-300)
    assert np.isnan(traced(lambda wrap, x: wrap(function)(*x), points[:1] + 2000)[0])
