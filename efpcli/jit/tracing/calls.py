"""A library's function that meets a symbol.

On constants it is simply called. If we have its formula, that is traced. If it needs no particle,
it is deferred to NumPy. If it is linear, its matrix is found. Anything else is refused by name.
"""

import contextlib
import functools
import inspect
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from efpcli.jit.tracing.deferred import row_by_row
from efpcli.jit.tracing.graph import MOST_NODES, Untraceable
from efpcli.jit.tracing.library import matrices, probing, ufuncs
from efpcli.jit.tracing.library.arrays import MOVING, MULTIPLYING, SPELT, conjugate, spline, where
from efpcli.jit.tracing.operations import RULES
from efpcli.jit.tracing.symbols import (
    Traced,
    cast,
    elementwise,
    mapped,
    symbols,
    traced_among,
    whole,
    wrapped,
)

__all__ = ["attribute", "call", "matrices", "writable"]

Function = Callable[..., Any]
_SHAPES = (
    "zeros",
    "ones",
    "empty",
    "eye",
    "identity",
    "arange",
    "tri",
    "triu_indices",
    "tril_indices",
)
"""A parameter that reaches one of these is a size."""
_IN_PLACE = ("fill_diagonal", "shape", "ndim", "size", "asarray", "asanyarray", "real")
"""Like the moving functions, these must see the array itself, and no copy of its constants."""
_MATH = {
    "lgamma": "gammaln", "pow": "power", "atan2": "arctan2",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}  # fmt: skip


def _exported_as(function: Function) -> str:
    """Name a callable that has no name of its own, by its place in its library or by its type."""
    library = sys.modules.get(".".join(type(function).__module__.split(".")[:2]))
    names = (name for name, one in getattr(library, "__dict__", {}).items() if one is function)
    return next(names, type(function).__name__)


def name_of(function: Function) -> str:
    """Return a function's name as users write it, without `numpy.`."""
    name = getattr(function, "__name__", None) or _exported_as(function)
    owner = getattr(function, "__self__", None)
    if isinstance(function, np.ufunc):
        return name
    if isinstance(owner, np.ufunc):
        return f"{owner.__name__}.{name}"
    home = str(getattr(function, "__module__", None) or type(owner or function).__module__).split(
        "."
    )
    if home[0] == "scipy":
        law = [] if inspect.isfunction(function) or owner is None else [type(owner).__name__]
        return ".".join([*home[:2], *law, name]).replace("_gen.", ".")
    return ".".join([*(home[1:] if home[0] == "numpy" else home), name])


def writable(value: Any) -> Any:
    """Return a small array of numbers as one that can take symbols, and anything else as it is."""
    small = type(value) is np.ndarray and value.ndim and value.size <= MOST_NODES
    return symbols(value) if small and value.dtype.kind in "bifc" and _is_exact(value) else value


def _is_exact(array: Any) -> bool:
    return array.dtype.kind != "i" or bool(np.all(np.abs(array) < 2**53))


def _on_constants(function: Function, values: Sequence[Any], options: dict[str, Any]) -> Any:
    """Call a function on plain numbers. What it writes into its arguments is kept."""
    lent: list[tuple[Traced, Any]] = []

    def lend(array: Traced) -> Any:
        lent.append((array, array.concrete()))
        return lent[-1][1]

    given, named = mapped((values, options), lend)
    result = function(*given, **named)
    for array, numbers in lent:
        if array.ndim and not np.array_equal(numbers, array.concrete(), equal_nan=True):
            array[...] = numbers
    return writable(result)


def _on_objects(function: Function, *values: Any, dtype: Any = None, **options: Any) -> Any:
    """Let NumPy move, add and multiply the nodes. A call on numbers tells the result's type."""
    if options.get("mode", "") not in (
        "",
        "constant",
        "edge",
        "wrap",
        "reflect",
        "full",
        "same",
        "valid",
    ):
        raise Untraceable(f"{name_of(function)} is not compiled with the mode {options['mode']}")
    given, named = mapped((values, options), Traced.example)
    example = function(*given, **named, **({} if dtype is None else {"dtype": dtype}))

    def nodes(array: Traced) -> Any:
        return array.nodes[()]

    def sized(array: Traced) -> Any:
        is_size = not array.depends and array.dtype.kind not in "fc" and name_of(function) in MOVING
        return array.concrete() if is_size else nodes(array)

    if name_of(function) == "correlate" and np.iscomplexobj(example):
        raise Untraceable("correlate is not compiled for complex numbers")
    if dtype is not None and np.dtype(dtype).kind not in "fc":
        raise Untraceable(f"{name_of(function)} is not compiled with the dtype {np.dtype(dtype)}")
    if name_of(function) in ("matmul", "dot") and len(values) == 2 and not options:
        product = matrices.whole_product(*map(symbols, values))
        if product is not None:
            return product
    # Plain booleans must count as numbers, and the first array must be able to take nodes.
    values = tuple(
        symbols(one) if isinstance(one, np.ndarray) and name_of(function) in MULTIPLYING else one
        for one in values
    )
    if name_of(function) == "trapezoid" and symbols(values[0]).dtype == bool:
        raise Untraceable("trapezoid is not compiled for booleans")
    try:
        first = mapped(values[:1], nodes)
        rest = mapped(values[1:], sized)
        result = function(*first, *rest, **mapped(options, sized))
    except (TypeError, IndexError):
        raise Untraceable(f"{name_of(function)} is not compiled with a size that varies") from None

    def typed(entries: Any, like: Any) -> Any:
        if isinstance(like, list | tuple):
            return type(like)(map(typed, entries, like))
        kind = np.asarray(like).dtype
        if name_of(function) in MULTIPLYING and kind.kind == "b":
            return wrapped(entries) != 0
        return wrapped(entries, kind)

    return typed(result, example)


def _of_math(name: str) -> Function | None:
    """Return the formula of a function of `math`, whose results are Python's own numbers."""
    spelt: dict[str, Function] = {
        "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
        "hypot": lambda *xs: np.linalg.norm(symbols(xs)),
        "dist": lambda p, q: np.linalg.norm(symbols(p) - symbols(q)),
        "fsum": lambda xs: np.sum(symbols(list(xs)), dtype=float),
        "prod": lambda xs: np.prod(symbols(list(xs))),
    }
    rule = RULES.get(_MATH.get(name, name)) if name != "remainder" else None
    formula = spelt.get(name) or (rule and functools.partial(elementwise, rule))
    if not formula:
        return None

    def own(*values: Any) -> Any:
        result = symbols(formula(*values))
        if name in ("floor", "ceil", "trunc"):
            return whole(result)
        return wrapped(result.nodes.reshape(()), bool if name.startswith("is") else float, True)

    return own


def _rule(function: Function, name: str) -> Function | None:
    owner = getattr(function, "__self__", None)
    if name in (*MOVING, *MULTIPLYING):
        return functools.partial(_on_objects, function)
    if name == "divmod":
        return lambda a, b: (symbols(a) // b, symbols(a) % b)
    if any(kind.__name__ == "PPoly" for kind in type(function).__mro__):
        return functools.partial(spline, function)
    if type(function).__name__ == "RegularGridInterpolator":
        return functools.partial(probing.grid_table, function)
    if type(function).__module__.startswith("scipy.interpolate"):
        return functools.partial(probing.table, function)
    if isinstance(function, np.ufunc) and name != "vecdot" and not name.startswith("eval_"):
        return functools.partial(ufuncs.apply, function)
    if isinstance(owner, np.ufunc):
        method = ufuncs.METHODS.get(function.__name__)
        return method and functools.partial(method, owner)
    if name.startswith("scipy.stats.") and owner is not None:
        from efpcli.jit.tracing.library import laws  # which loads SciPy

        return laws.rule_of(owner, function.__name__)
    if name.startswith("math."):
        return _of_math(name.removeprefix("math."))
    if name.startswith("cmath."):
        same = getattr(np, name.removeprefix("cmath.").replace("phase", "angle"), None)
        return same and (lambda z: same(symbols(cast(z, complex))))
    return SPELT.get(name)


def _bound(rule: Function, name: str) -> Function:
    """Wrap a formula, so that an argument that it lacks is refused by name."""

    def checked(*values: Any, **options: Any) -> Any:
        try:
            inspect.signature(rule).bind(*values, **options)
        except TypeError as error:
            raise Untraceable(f"{name} is not compiled with these arguments: {error}") from None
        return rule(*values, **options)

    return checked


def call(function: Function, values: Sequence[Any], options: dict[str, Any]) -> Any:
    """Return `function(*values, **options)`, where the arguments may hold symbols."""
    options = dict(options)
    name = name_of(function)
    out = options.pop("out", None)
    mask = True
    if isinstance(function, np.ufunc):
        given = values[function.nin :]
        values = values[: function.nin]
        out = given or out
        mask = options.pop("where", True)
        if function.nout > 1 and out is not None:
            raise Untraceable(f"{name} is not compiled with out=")
    out = out[0] if isinstance(out, tuple) else out
    result = _result(function, name, mapped(values, symbols), options)
    if mask is not True:
        if out is None:
            raise Untraceable(f"{name} with where= leaves entries undefined. Give out= too")
        result = where(mask, result, out)
    # `a += b` changes an array in place, and makes a new number.
    if out is None or not np.ndim(out):
        return result
    if not np.can_cast(symbols(result).dtype, out.dtype, "same_kind"):
        raise TypeError(f"{name} cannot write {symbols(result).dtype} into an array of {out.dtype}")
    out = symbols(out)
    out[...] = result
    return out


def _result(function: Function, name: str, values: Sequence[Any], options: dict[str, Any]) -> Any:
    arrays = traced_among((values, options))
    calls_back = name in ("piecewise", "apply_along_axis")
    constant = not (calls_back or any(array.graph for array in arrays))
    is_size = name in _SHAPES and not any(array.depends for array in arrays)
    if is_size or (constant and not (arrays and name in (*MOVING, *_IN_PLACE))):
        return _on_constants(np.zeros if function is np.empty else function, values, options)
    compiled = any(array.is_compiled for array in arrays)
    try:
        rule = _rule(function, name)
        if rule is None:
            raise Untraceable(
                f"{name} is not among the functions that are compiled. Write it with those that are"
            )
        return (_bound(rule, name) if options or name in SPELT else rule)(*values, **options)
    except Untraceable as error:
        named = name.rpartition(".")[2] in str(error)
        refusal = error if named else Untraceable(f"in {name}, {error}")
    if not (compiled or constant):
        try:
            return row_by_row(function, name, values, options)
        except Untraceable as error:
            refusal = error
    with contextlib.suppress(Untraceable):
        return probing.linear_map(function, name, values, options)
    raise refusal


def _sort(array: Traced, axis: int = -1) -> None:
    array[...] = np.sort(array, axis)


def _item(array: Traced, *index: Any) -> Any:
    return wrapped(array.nodes.item(*index), array.dtype, True)


def _as_list(array: Any) -> Any:
    return [*map(_as_list, array)] if np.ndim(array) else _item(symbols(array))


_METHODS: dict[str, Function] = {
    "reshape": lambda a, *shape, **more: np.reshape(
        a, shape if len(shape) > 1 else shape[0], **more
    ),
    "transpose": lambda a, *axes: np.transpose(a, axes if len(axes) > 1 else (*axes, None)[0]),
    "flatten": lambda a, order="C": np.copy(np.ravel(a, order)),
    "astype": lambda a, dtype, copy=True: cast(a, dtype),
    "fill": lambda a, value: operator.setitem(a, ..., value),
    **dict.fromkeys(("conj", "conjugate"), conjugate),
    "sort": _sort,
    "item": _item,
    "tolist": _as_list,
}
_PROPERTIES: dict[str, Function] = {
    "T": np.transpose,
    "mT": np.matrix_transpose,
    "real": np.real,
    "imag": np.imag,
    "flat": np.ravel,
}
_UNLIKE_THEIR_FUNCTIONS = ("partition", "resize", "put", "compress")


def attribute(array: Traced, name: str) -> Any:
    """Return a method of an array, or a property such as `T`."""
    if name in _PROPERTIES:
        return _PROPERTIES[name](array)
    if name in _METHODS:
        return functools.partial(_bound(_METHODS[name], f"an array's {name}"), array)
    if (
        callable(getattr(np.ndarray, name))
        and hasattr(np, name)
        and name not in _UNLIKE_THEIR_FUNCTIONS
    ):
        return lambda *values, **options: call(getattr(np, name), (array, *values), options)
    if array.depends:
        raise Untraceable(f"an array's {name} is not compiled. Write it with NumPy's functions")
    return getattr(array.concrete(), name)


Traced.dispatch = call
Traced.look_up = attribute
