"""NumPy's and SciPy's functions of whole arrays, spelt for symbols. Each bears its name there."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from efpcli.jit.tracing import pairs
from efpcli.jit.tracing.graph import Node, Untraceable
from efpcli.jit.tracing.library import ufuncs
from efpcli.jit.tracing.operations import RULES
from efpcli.jit.tracing.symbols import Traced, cast, elementwise, symbols, wrapped

MOVING = """
    append array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to
    column_stack concatenate delete diag diagflat diagonal dstack expand_dims flip fliplr flipud
    hsplit hstack matrix_transpose meshgrid moveaxis pad ravel repeat reshape roll rot90 split
    squeeze stack swapaxes tile transpose tril triu unstack vsplit vstack
""".split()  # noqa: SIM905
"""These only move entries, which NumPy does as well with nodes."""
MULTIPLYING = """
    convolve correlate cross diff dot ediff1d einsum inner kron matmul outer polyval tensordot trace
    trapezoid vander linalg.matrix_power linalg.multi_dot polynomial.polynomial.polyval
    polynomial.chebyshev.chebval polynomial.legendre.legval polynomial.hermite.hermval
    polynomial.hermite_e.hermeval polynomial.laguerre.lagval
""".split()  # noqa: SIM905
"""These only add and multiply, likewise."""

SPELT: dict[str, Callable[..., Any]] = {}
"""The other functions, by name. Those of SciPy begin with `scipy.`."""


def spells(names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        SPELT.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _common_type(*values: Any) -> Any:
    return np.result_type(*(symbols(value).example() for value in values))


@spells("where")
def where(condition: Any, yes: Any, no: Any) -> Any:
    dtype = _common_type(yes, no)
    rule = pairs.choose if dtype.kind == "c" else Node.where
    return elementwise(rule, condition, yes, no, dtype=dtype)


def inexact(a: Any) -> Any:
    """Return an array as real symbols, unless it is complex."""
    a = symbols(a)
    return a if a.dtype.kind == "c" else symbols(cast(a, float))


@spells("real")
def real(val: Any) -> Any:
    val = symbols(val)
    return elementwise(lambda one: pairs.halves(one)[0], val) if val.dtype.kind == "c" else val


@spells("imag")
def imag(val: Any) -> Any:
    return elementwise(lambda one: pairs.halves(one)[1], val, dtype=real(val).dtype)


def conjugate(a: Any) -> Any:
    return np.conjugate(a) if symbols(a).dtype.kind == "c" else symbols(a)


@spells("angle")
def angle(z: Any, deg: bool = False) -> Any:
    return np.arctan2(imag(inexact(z)), real(inexact(z))) * (180 / math.pi if deg else 1.0)


@spells("clip")
def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    a = symbols(a).copy() if low is None else np.maximum(symbols(a), symbols(low))
    return a if high is None else np.minimum(a, symbols(high))


@spells("select")
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = where(condition, choice, default)
    return default


@spells("piecewise")
def piecewise(x: Any, condlist: Any, funclist: Any, *more: Any, **options: Any) -> Any:
    x = symbols(x)
    conditions = symbols(condlist)
    conditions = list(conditions) if conditions.ndim > x.ndim else [conditions]
    values = [one(x, *more, **options) if callable(one) else one for one in funclist]
    default = values.pop() if len(values) > len(conditions) else np.zeros(x.shape)
    return cast(select(conditions[::-1], values[::-1], default), x.dtype)


@spells("choose")
def choose(a: Any, choices: Any) -> Any:
    found = select([symbols(a) == k for k in range(len(choices))], list(choices), math.nan)
    return wrapped(symbols(found).nodes, _common_type(*choices))


@spells("take")
def take(a: Any, indices: Any, axis: int | None = None) -> Any:
    a = symbols(a)
    indices = cast(indices, int)
    return np.ravel(a)[indices] if axis is None else a[(*[slice(None)] * (axis % a.ndim), indices)]


@spells("nan_to_num")
def nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = symbols(x)
    most = np.finfo(float).max
    ends = most if posinf is None else posinf, -most if neginf is None else neginf
    found = select([np.isnan(x), x == math.inf, x == -math.inf], [nan, *ends], x)
    return found if x.dtype.kind == "f" else x.copy()


@spells("isclose")
def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a = symbols(cast(a, float))
    b = symbols(cast(b, float))
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


@spells("array_equal")
def array_equal(a1: Any, a2: Any) -> Any:
    return symbols(a1).shape == symbols(a2).shape and np.all(symbols(a1) == symbols(a2))


@spells("isin")
def isin(element: Any, test_elements: Any, *, invert: bool = False) -> Any:
    return np.any(symbols(element)[..., None] == np.ravel(symbols(test_elements)), -1) ^ invert


@spells("round around")
def round_(a: Any, decimals: int = 0) -> Any:
    a = symbols(a)
    unit = 10.0 ** operator.index(decimals)
    if a.dtype == bool:
        raise Untraceable("round is not compiled for booleans")
    return cast(np.rint(cast(a, float) * unit) / unit, a.dtype)


def _reduction(ufunc: np.ufunc, nan: float | None = None) -> Callable[..., Any]:
    def rule(
        a: Any, axis: Any = None, *, dtype: Any = None, keepdims: bool = False, **more: Any
    ) -> Any:
        a = symbols(a)
        a = a if nan is None or a.dtype.kind != "f" else where(np.isnan(a), nan, a)
        return ufuncs.reduce(ufunc, a, axis, dtype, None, keepdims, **more)

    return rule


def _running(ufunc: np.ufunc) -> Callable[..., Any]:
    def rule(a: Any, axis: int | None = None, dtype: Any = None) -> Any:
        a = np.ravel(symbols(a)) if axis is None else a
        return ufuncs.accumulate(ufunc, a, axis or 0, dtype)

    return rule


@spells("mean")
def mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    a = inexact(a)
    count = np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)
    return np.sum(a, axis, keepdims=keepdims, where=where) / count


@spells("average")
def average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    if weights is None:
        return mean(a, axis)
    a = symbols(cast(a, float))
    weights = symbols(weights)
    if weights.shape != a.shape:
        a = np.moveaxis(a, operator.index(axis), -1)  # type: ignore[arg-type]
        axis = -1
    return np.sum(a * weights, axis) / np.sum(weights, axis)


@spells("var")
def var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    a = symbols(cast(a, float))
    squares = np.sum((a - mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / (a.size // squares.size - ddof)


@spells("sort")
def sort(a: Any, axis: int | None = -1) -> Any:
    """Sort by a network of exchanges, in which NaN goes to the end."""
    a, axis = (np.ravel(symbols(a)), 0) if axis is None else (symbols(a), axis)
    items = list(np.moveaxis(a, axis, 0))
    for turn in range(len(items)):
        for k in range(turn % 2, len(items) - 1, 2):
            items[k : k + 2] = np.fmin(*items[k : k + 2]), np.maximum(*items[k : k + 2])
    return np.moveaxis(symbols(items), 0, axis)


@spells("median")
def median(a: Any, axis: int | None = None) -> Any:
    items = np.moveaxis(sort(cast(a, float), axis), axis or 0, 0)
    middle = (items[len(items) // 2] + items[(len(items) - 1) // 2]) / 2
    return where(np.isnan(items[-1]), math.nan, middle)


@spells("quantile")
def quantile(a: Any, q: Any, axis: int | None = None, *, method: str = "linear") -> Any:
    """Sort, and blend the two entries between which NumPy finds the quantile of their ranks."""
    if symbols(a).dtype.kind != "f" or symbols(q).depends:
        raise Untraceable("it is only compiled for real numbers, and at fixed levels")
    items = np.moveaxis(sort(a, axis), axis or 0, 0)
    ranks = np.quantile(np.arange(len(items)), symbols(q).concrete(), method=method)  # type: ignore[call-overload]
    below = items[np.floor(ranks).astype(int)]
    above = items[np.ceil(ranks).astype(int)]
    shares = np.reshape(ranks % 1, np.shape(ranks) + (1,) * (items.ndim - 1))
    return where(np.isnan(items[-1]), math.nan, below + shares * (above - below))


@spells("percentile")
def percentile(a: Any, q: Any, axis: int | None = None, *, method: str = "linear") -> Any:
    return quantile(a, symbols(q) / 100, axis, method=method)


@spells("cov")
def covariance(m: Any, y: Any = None, rowvar: bool = True, *, ddof: int = 1) -> Any:
    tables = [symbols(cast(one, float)) for one in (m, y) if one is not None]
    lines = np.vstack([one if rowvar else one.T for one in tables])
    centred = lines - mean(lines, 1, keepdims=True)
    return np.squeeze(centred @ centred.T / (lines.shape[1] - ddof))


@spells("corrcoef")
def correlation(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    matrix = covariance(x, y, rowvar)
    spread = np.sqrt(np.diag(matrix) if np.ndim(matrix) else matrix)
    return matrix / np.multiply.outer(spread, spread)


def _place_of(extreme: Callable[..., Any]) -> Callable[..., Any]:
    def rule(a: Any, axis: int | None = None) -> Any:
        items = np.ravel(symbols(a)) if axis is None else np.moveaxis(symbols(a), axis, 0)
        found = (items == extreme(items, 0)) | np.isnan(items)
        return select(list(found), range(len(items)))

    return rule


def _rising(table: Any, x: Any, name: str) -> Any:
    """Return a table in which x is looked up. One that the row gives is checked on real rows."""
    table = symbols(cast(table, float))
    if table.is_compiled or not (table.depends or np.all(np.diff(table.concrete()) >= 0)):
        raise Untraceable(f"{name} is only compiled for a rising table without the particle")
    if table.depends and not symbols(x).is_compiled:
        raise Untraceable(f"{name} is not compiled for a table that the row gives")
    return table


@spells("searchsorted")
def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    a = _rising(a, v, "searchsorted")
    v = symbols(v)[..., None]
    return np.sum(~(v <= a if side == "left" else v < a), -1)


@spells("digitize")
def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return searchsorted(bins, x, "left" if right else "right")


@spells("interp")
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (symbols(cast(one, float)) for one in (x, xp, fp))
    xp = _rising(xp, x, "interp")
    slopes = np.diff(fp) / np.diff(xp)
    below = [x < knot for knot in xp[1:-1]]
    start, height, slope = (
        select(below, list(one[:-1]), one[-1]) for one in (xp[:-1], fp[:-1], slopes)
    )
    ends = fp[0] if left is None else left, fp[-1] if right is None else right
    return select([x < xp[0], x > xp[-1]], ends, height + slope * (x - start))


def spline(curve: Any, x: Any) -> Any:
    """Return the value of one of SciPy's piecewise polynomials, such as a `CubicSpline`."""
    if curve.c.ndim != 2 or curve.extrapolate != 1 or curve.x[0] > curve.x[-1]:
        raise Untraceable("only a spline of one number that extrapolates is compiled")
    below = [symbols(x) < knot for knot in curve.x[1:-1]]
    start, *terms = (select(below, list(one[:-1]), one[-1]) for one in (curve.x[:-1], *curve.c))
    return functools.reduce(lambda value, term: value * (x - start) + term, terms)


def orthogonal(series: Callable[..., Any], n: Any, x: Any) -> Any:
    """Return the orthogonal polynomial of the degree n, from NumPy's series of that family."""
    if symbols(n).depends or np.ndim(n) or n % 1 or n < 0:
        raise Untraceable("it is only compiled for one whole degree")
    return wrapped(series(symbols(cast(x, float)).nodes[()], np.eye(int(n) + 1)[-1]))


@spells("linspace")
def linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    start = symbols(cast(start, float))
    stop = symbols(cast(stop, float))
    shares = np.linspace(0, 1, operator.index(num), endpoint)
    start, stop = np.broadcast_arrays(start, stop)
    return symbols([stop if t == 1 else start + t * (stop - start) for t in shares])


@spells("fill_diagonal")
def fill_diagonal(a: Any, val: Any) -> None:
    if not isinstance(a, Traced):
        raise Untraceable("fill_diagonal needs an array that was made in the function")
    np.fill_diagonal(a.nodes, symbols(cast(val, a.dtype)).nodes)


@spells("array")
def array(object: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0) -> Any:
    made = symbols(object)
    if copy or dtype not in (None, made.dtype):
        made = symbols(cast(made, dtype or made.dtype))
    return wrapped(made.nodes.reshape((1,) * (ndmin - made.ndim) + made.shape), made.dtype)


@spells("full")
def full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return array(np.broadcast_to(symbols(fill_value), np.empty(shape).shape), dtype)


@spells("full_like")
def full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    a = symbols(a)
    return full(a.shape if shape is None else shape, fill_value, dtype or a.dtype)


@spells("apply_along_axis")
def apply_along_axis(func1d: Callable[..., Any], axis: int, arr: Any, *more: Any) -> Any:
    lines = np.moveaxis(symbols(arr), axis, -1)
    found = symbols([func1d(line, *more) for line in lines.reshape(-1, lines.shape[-1])])
    found = found.reshape(lines.shape[:-1] + found.shape[1:])
    before = axis % lines.ndim
    return np.moveaxis(
        found,
        range(lines.ndim - 1, found.ndim),
        range(before, before + found.ndim - lines.ndim + 1),
    )


@spells("scipy.special.logsumexp")
def log_sum_exp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = symbols(cast(a, float))
    if b is not None:
        a, b = np.broadcast_arrays(a, symbols(b))
        a = where(b == 0, -math.inf, a)
    top = symbols(np.max(a, axis, keepdims=True))
    if not all(getattr(entry, "finite", False) for entry in top.nodes.flat):
        top = where(np.isfinite(top), top, 0)
    terms = np.exp(a - top) if b is None else b * np.exp(a - top)
    whole = top + np.log(np.sum(terms, axis, keepdims=True))
    return whole if keepdims else np.squeeze(whole, axis)


@spells("scipy.special.log_softmax")
def log_softmax(x: Any, axis: Any = None) -> Any:
    return symbols(x) - log_sum_exp(x, axis, keepdims=True)


@spells("scipy.spatial.cdist")
def distances(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    apart = symbols(cast(XA, float))[:, None] - symbols(cast(XB, float))
    if metric not in ("euclidean", "sqeuclidean", "cityblock"):
        raise Untraceable(f"the distance {metric} is not compiled. Write its formula")
    total = np.sum(abs(apart) if metric == "cityblock" else apart**2, -1)
    return np.sqrt(total) if metric == "euclidean" else total


@spells("scipy.spatial.pdist")
def pair_distances(X: Any, metric: str = "euclidean") -> Any:
    rows = symbols(X)
    return np.concatenate(
        [distances(rows[k : k + 1], rows[k + 1 :], metric)[0] for k in range(len(rows) - 1)]
    )


SPELT |= {
    "sum": _reduction(np.add),
    "prod": _reduction(np.multiply),
    "nansum": _reduction(np.add, 0.0),
    "nanprod": _reduction(np.multiply, 1.0),
    "nanmax": _reduction(np.fmax),
    "nanmin": _reduction(np.fmin),
    "all": _reduction(np.logical_and),
    "any": _reduction(np.logical_or),
    **dict.fromkeys(("max", "amax"), _reduction(np.maximum)),
    **dict.fromkeys(("min", "amin"), _reduction(np.minimum)),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "argmax": _place_of(np.max),
    "argmin": _place_of(np.min),
    "ptp": lambda a, axis=None: np.max(symbols(a), axis) - np.min(symbols(a), axis),
    "count_nonzero": lambda a, axis=None: np.sum(symbols(a) != 0, axis),
    "nanmean": lambda a, axis=None: mean(a, axis, where=~np.isnan(symbols(a))),
    "std": functools.wraps(var)(lambda *values, **options: np.sqrt(var(*values, **options))),
    "allclose": functools.wraps(isclose)(lambda *values, **more: np.all(isclose(*values, **more))),
    "vdot": lambda a, b: np.dot(np.ravel(conjugate(a)), np.ravel(symbols(b))),
    "vecdot": lambda x1, x2: cast(np.sum(conjugate(x1) * symbols(x2), -1), _common_type(x1, x2)),
    "sinc": lambda x: elementwise(RULES["sinc"], cast(x, float)),
    "i0": lambda x: elementwise(RULES["i0"], cast(x, float)),
    "copy": lambda a: array(a),
    "astype": lambda x, dtype, *, copy=True: cast(x, dtype),
    **dict.fromkeys(("asarray", "asanyarray"), lambda a, dtype=None: array(a, dtype, copy=False)),
    **dict.fromkeys(
        ("zeros_like", "empty_like"), lambda a, dtype=None, **more: full_like(a, 0, dtype, **more)
    ),
    "ones_like": lambda a, dtype=None, **more: full_like(a, 1, dtype, **more),
    "diag_indices_from": lambda arr: np.diag_indices_from(symbols(arr).example()),
    "tril_indices_from": lambda arr, k=0: np.tril_indices_from(symbols(arr).example(), k),
    "triu_indices_from": lambda arr, k=0: np.triu_indices_from(symbols(arr).example(), k),
    "eval_legendre": lambda n, x: orthogonal(np.polynomial.legendre.legval, n, x),
    "eval_chebyt": lambda n, x: orthogonal(np.polynomial.chebyshev.chebval, n, x),
    "eval_hermite": lambda n, x: orthogonal(np.polynomial.hermite.hermval, n, x),
    "eval_hermitenorm": lambda n, x: orthogonal(np.polynomial.hermite_e.hermeval, n, x),
    "shape": lambda a: symbols(a).shape,
    "ndim": lambda a: symbols(a).ndim,
    "size": lambda a, axis=None: np.size(symbols(a).nodes, axis),
    "isscalar": lambda element: isinstance(element, Traced) and not element.ndim,
    "scipy.special.softmax": lambda x, axis=None: np.exp(log_softmax(x, axis)),
    "scipy.special.softplus": lambda x: np.logaddexp(0, symbols(cast(x, float))),
}
