"""Functions whose formula we do not have, but can find by calling them on numbers.

A linear map shows its matrix on the unit vectors, and a table its polynomial between two knots.
What is found is then checked at other points.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.tracing.deferred import row_by_row
from efpcli.jit.tracing.graph import Untraceable
from efpcli.jit.tracing.library.arrays import spline, where
from efpcli.jit.tracing.symbols import Traced, mapped, symbols, traced_among, wrapped

Function = Callable[..., Any]
_SCALES = (1e-3, 1.0, 1e3, 1e6)
"""Of the points of the check. A function may be linear for small arguments only, as `unwrap` is."""
_ROUNDING = 4 * np.finfo(float).eps
_TOLERANCE = 1e-10
_HIGHEST_DEGREE = 5


def _flat(arrays: Sequence[Any]) -> Any:
    """Join some arrays, of numbers or of symbols, into one of real entries."""
    halves = ([np.real(one), np.imag(one)] if one.dtype.kind == "c" else [one] for one in arrays)
    return np.concatenate([np.ravel(half) for half in itertools.chain(*halves)])


def _shaped(entries: Any, models: Sequence[Any]) -> list[Any]:
    """Undo `_flat`, for arrays of the models' shapes and types."""
    arrays = []
    for model in models:
        array, entries = entries[: model.size], entries[model.size :]
        if model.dtype.kind == "c":
            array, entries = array + 1j * entries[: model.size], entries[model.size :]
        arrays.append(np.reshape(array, model.shape)[()])
    return arrays


def _arrays_of(result: Any) -> list[Array]:
    arrays = [np.asarray(one) for one in (result if isinstance(result, tuple | list) else [result])]
    if any(one.dtype.kind not in "fc" for one in arrays):
        raise Untraceable("it gives no real or complex numbers")
    return arrays


def _matrix(apply: Callable[[Array], Array], size: int) -> Array:
    """Return the matrix of an affine map, with the offset as its last column."""
    offset = apply(np.zeros(size))
    matrix = np.column_stack([apply(unit) - offset for unit in np.eye(size)])
    matrix[abs(matrix) < _ROUNDING * abs(matrix).max(axis=1, keepdims=True)] = 0
    rng = np.random.default_rng(0)
    signs = [np.ones(size), -np.ones(size), rng.choice([-1.0, 1.0], size)]
    points = [scale * sign * rng.uniform(0.5, 2, size) for scale in _SCALES for sign in signs]
    for point in [*signs, *points]:
        allowed = _TOLERANCE * np.max(abs(matrix) @ abs(point) + abs(offset))
        misses = abs(apply(point) - matrix @ point - offset)
        if not (matrix.any() and np.isfinite(allowed) and np.all(misses <= allowed)):
            raise Untraceable("it is not linear")
    return np.column_stack([matrix, offset])


class _Call:
    """A call whose symbols are the inputs of the map, or are held fixed while it is probed."""

    def __init__(self, function: Function, values: Sequence[Any], options: dict[str, Any]) -> None:
        self._function = function
        self._arguments = mapped((values, options), Traced.copy_of)  # each is then its own
        arrays = [one for one in traced_among(self._arguments) if one.graph]
        self.inputs = [one for one in arrays if one.is_compiled or one.is_live]
        self.inputs = self.inputs or [one for one in arrays if one.depends]
        taken = set(map(id, self.inputs))
        self.of_row = [one for one in arrays if one.depends and id(one) not in taken]

    def __call__(self, entries: Array, *of_row: Any) -> Any:
        places = map(id, [*self.inputs, *self.of_row])
        numbers = dict(zip(places, [*_shaped(entries, self.inputs), *of_row], strict=True))
        values, options = mapped(
            self._arguments, lambda one: numbers[id(one)] if id(one) in numbers else one.concrete()
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self._function(*values, **options)


def linear_map(function: Function, name: str, values: Any, options: dict[str, Any]) -> Any:
    """Return the result of a call that is linear in the particle. Its matrix may follow the row."""
    call = _Call(function, values, options)
    if not call.inputs or any(one.dtype.kind not in "fc" for one in call.inputs):
        raise Untraceable("it takes no real or complex numbers")
    inputs = symbols(_flat(call.inputs))

    def apply(entries: Array, *of_row: Any) -> Array:
        return np.asarray(_flat(_arrays_of(call(entries, *of_row))), float)

    def matrix_at(*of_row: Any) -> Array:
        return _matrix(lambda entries: apply(entries, *of_row), inputs.size)

    try:
        row = [one.example() for one in call.of_row]
        example = call(np.linspace(0.3, 0.9, inputs.size), *row)
        if callable(example):
            return _Built(function, name, values, options)
        matrix = row_by_row(matrix_at, name, call.of_row, {}) if call.of_row else matrix_at()
    except Exception as error:
        raise Untraceable(str(error)) from None
    outputs = _product(matrix, inputs)
    outputs = _with_nan(outputs, inputs, lambda entries: apply(entries, *row), matrix)
    made = _shaped(outputs, _arrays_of(example))
    if not isinstance(example, tuple | list):
        return made[0]
    return type(example)(*made) if hasattr(example, "_fields") else type(example)(made)


def _product(matrix: Any, inputs: Traced) -> Any:
    """Return A x + b. Only the entries of A that are not 0 cost anything."""
    if isinstance(matrix, Traced):
        return matrix @ np.append(inputs, 1.0)
    entries = np.append(inputs.nodes, 1.0)
    sums = [sum(entries[line != 0] * line[line != 0]) for line in matrix]
    return wrapped(np.array(sums, object))


def _with_nan(outputs: Any, inputs: Traced, apply: Callable[[Array], Array], matrix: Any) -> Any:
    """Let a NaN reach the outputs that it does in the function, as all of a transform's."""
    if isinstance(matrix, Traced):
        return outputs
    for place, entry in enumerate(inputs.nodes):
        if getattr(entry, "finite", True):
            continue
        try:
            lost = np.isnan(apply(np.where(np.arange(inputs.size) == place, np.nan, 1.0)))
        except ValueError:
            continue  # It refuses NaN, so there is nothing to agree with.
        used = matrix[:, place] != 0
        if (used & ~lost).any():
            raise Untraceable("it leaves NaN out")
        outputs = where(lost & ~used, outputs + (inputs[place] - inputs[place]), outputs)
    return outputs


class _Built:
    """An object that is made of symbols, as a spline through them is. Each use is probed anew."""

    def __init__(self, make: Function, name: str, values: Any, options: dict[str, Any]) -> None:
        self._make = make
        self._name = name
        self._arguments = values, options

    def _used(self, use: Function, *values: Any, **options: Any) -> Any:
        def whole(first: Any, *values: Any, **options: Any) -> Any:
            return use(self._make(*first[0], **first[1]), *values, **options)

        try:
            return linear_map(whole, self._name, (self._arguments, *values), options)
        except Untraceable:
            reason = "is only compiled where it is linear in the particle"
            raise Untraceable(f"{self._name} through the particle's values {reason}") from None

    def __call__(self, *values: Any, **options: Any) -> Any:
        return self._used(lambda made, *a, **named: made(*a, **named), *values, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._used(getattr, name)


def table(curve: Any, x: Any) -> Any:
    """Return the value of one of SciPy's interpolants of one number, such as an `interp1d`."""
    from scipy.interpolate import PPoly

    def height(at: Array) -> Array:
        try:
            return np.reshape(curve(at), at.shape).astype(float)
        except ValueError:  # It refuses a point outside its range.
            return np.full(at.shape, np.nan)

    knots = _knots(curve)
    if len(knots) < 2 or np.isnan(height(knots)).all():
        raise Untraceable("only a table from one number to one number is compiled")
    span = knots[-1] - knots[0]
    past = np.nextafter(knots[-1], np.inf)
    edges = np.r_[knots[0] - span, knots, past, past + span]
    pieces = [_polynomial(height, *ends) for ends in itertools.pairwise(edges[:-2])]
    pieces += [height(knots[-1:]), _polynomial(height, *edges[-2:])]  # the last knot lies within
    degree = max(map(len, pieces))
    terms = np.transpose([np.pad(piece, (0, degree - len(piece)))[::-1] for piece in pieces])
    return spline(PPoly(terms, edges), x)


def _knots(curve: Any) -> Array:
    """Return every point at which an interpolant may change its polynomial."""
    lists = [getattr(curve, "x", []), getattr(getattr(curve, "_spline", curve), "t", [])]
    lists += [curve.get_knots()] if hasattr(curve, "get_knots") else []
    return np.unique(np.concatenate([np.ravel(one) for one in lists]))


def _polynomial(height: Callable[[Array], Array], start: float, end: float) -> Array:
    """Return a piece's polynomial in x − start, with its lowest power first."""
    shares = np.linspace(0, 1, 4 * _HIGHEST_DEGREE, endpoint=False)
    values = height(start + shares * (end - start))
    if np.array_equal(values, np.full_like(values, values[0]), equal_nan=True):
        return values[:1]
    series = np.polynomial.polynomial
    for degree in range(1, _HIGHEST_DEGREE + 1):
        terms = series.polyfit(shares, np.nan_to_num(values), degree)
        if np.all(abs(series.polyval(shares, terms) - values) <= _TOLERANCE * abs(values).max()):
            return np.asarray(terms / (end - start) ** np.arange(degree + 1))
    raise Untraceable("a table must be a polynomial from each knot up to the next")


def grid_table(chart: Any, points: Any) -> Any:
    """Return the values of a linear `RegularGridInterpolator`, as a sum of tents."""
    if isinstance(points, tuple):  # It then holds an array for each axis.
        points = np.stack(np.broadcast_arrays(*map(symbols, points)), axis=-1)
    points = symbols(points)
    if not np.isfinite(chart.values).all():
        raise Untraceable("a table on a grid is only compiled if all its values are finite")
    if chart.method != "linear" or chart.values.ndim != len(chart.grid) or chart.fill_value is None:
        raise Untraceable("a table on a grid is only compiled if it is linear, and ends there")
    found = []
    for point in points.reshape(-1, len(chart.grid)):
        value = chart.values
        inside = True
        for at, knots in zip(point, chart.grid, strict=True):
            climbed = np.clip((at - knots[:-1]) / np.diff(knots), 0, 1)
            value = np.tensordot(-np.diff(np.hstack([1.0, climbed, 0.0])), value, 1)
            inside &= (knots[0] <= at) & (at <= knots[-1])
        found.append(where(inside, value, np.nan if chart.bounds_error else chart.fill_value))
    return symbols(found).reshape(points.shape[:-1] or 1)
