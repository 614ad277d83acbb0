"""The user's functions, traced. Each formula is held against the function that it came from."""

import contextlib
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import EfpError, InputError
from efpcli.frontend.checks.faithful import OTHER_VALUES, Formula
from efpcli.frontend.files.file import UserFile, described
from efpcli.jit.tracing.branches import every_way
from efpcli.jit.tracing.calls import writable
from efpcli.jit.tracing.graph import Graph, Untraceable, reached
from efpcli.jit.tracing.stand_ins import stand_in, standing_in
from efpcli.jit.tracing.symbols import Traced, mapped, symbols, wrapped
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.traced import TracedModel

Arguments = Callable[[Any, Any], tuple[Any, ...]]
"""Makes a function's arguments of a particle and a row, whether they are symbols or numbers."""
CASES = 8
"""Made-up ones, at which a formula is first held against its function."""
_SELF_PAIRS = 64
"""Rounding hides a singular pair for about half of a sphere's points, but never for so many."""
_tracing = threading.Lock()


class NotTraced(InputError):
    """The function may well work, but not as a formula."""


def _symbolic(graph: Graph, key: str, value: Any, default: Any) -> Any:
    """Turn a parameter into symbols.

    Real numbers stay out of the code. A whole number with a whole default may be a size.
    """
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size <= 1000:
        nodes = [graph.parameter(f"{key}.{index}", one) for index, one in enumerate(value.flat)]
        return symbols(nodes).reshape(value.shape) if nodes else value
    if isinstance(value, float) or (type(value) is int and type(default) is not int):
        return wrapped(graph.parameter(key, value), float, python=True)
    return writable(value)


def traced_call(file: UserFile, name: str, graph: Graph, *arguments: Any) -> Any:
    defaults = file.defaults(name)
    function = getattr(file.module, name)
    function = getattr(function, "py_func", function)  # if Numba has wrapped it

    def symbolic(key: str, value: Any) -> Any:
        if key in file.live.values:
            return symbols(file.live.nodes(graph, key)).reshape(np.shape(value))
        return _symbolic(graph, f"{name}.{key}", value, defaults[key])

    def call() -> Any:
        keywords = {key: symbolic(key, value) for key, value in file.keywords(name).items()}
        namespaces = map(vars, list(file.modules.loaded.values()))
        with standing_in(graph, namespaces, file.closures(name)):
            return stand_in(function)(*mapped(arguments, Traced.copy_of), **keywords)

    with _tracing:
        # A gradient by hand says what is meant where an `if` turns.
        result = call() if file.has(f"{name}_gradient") else every_way(graph, call)
    if result is None:
        raise file.error(name, "returns nothing")
    return result


@contextlib.contextmanager
def tracing(file: UserFile, name: str, *example: Any) -> Iterator[None]:
    """Turn a failed trace into a message.

    If it fails, a call on numbers tells a slip in the file from what cannot be traced.
    """
    file.function(name)
    try:
        with np.errstate(all="ignore"), file.first_call(f"traced {name}", by_name=False):
            yield
    except EfpError:
        raise
    except Exception as error:
        causes = (one for one in (error, error.__cause__) if isinstance(one, Untraceable))
        cause = next(causes, None)
        if cause is None:
            file.result(name, *example)
        reason = str(cause) if cause else f"this line needs plain numbers ({described(error)})"
        raise NotTraced(
            f"{file.place_of(error) or file.path}: {file.title(name)} cannot be compiled: {reason}"
        ) from None


def require_faithful(formula: Formula, x: Array, z: Array) -> None:
    """Refuse a formula that differs from its function at some probes, which may be out of range."""
    difference = formula.difference(x, z, strict=False)
    if difference:
        reason = f"cannot be compiled: {difference}. {OTHER_VALUES}"
        raise NotTraced(str(formula.file.error(formula.name, reason)))


def probes(domain: Domain, inputs: int) -> tuple[Array, Array]:
    """Return some particles and rows, always the same ones."""
    rng = np.random.default_rng(0)
    return domain.sample(rng, CASES), rng.uniform(size=(CASES, inputs))


def trace(
    file: UserFile,
    name: str,
    arguments: Arguments,
    domain: Domain,
    inputs: int,
    irregular: Collection[int] = (),
    is_term: bool = True,
) -> TracedModel:
    """Trace a function, and check its formula. A term of F must also suit the domain."""
    pair = name == "interaction"
    x, z = probes(domain, inputs)
    z = x[::-1] if pair else z
    with tracing(file, name, *arguments(x[0].copy(), z[0].copy())):
        model = TracedModel(
            lambda graph, *both: traced_call(file, name, graph, *arguments(*both)),
            domain.dimension, inputs,
            domain.sample(np.random.default_rng(0), _SELF_PAIRS) if pair else None, irregular,
            of_partners=name == "partners",
        )  # fmt: skip
    if is_term and name not in ("feature", "partners") and model.outputs != 1:
        raise file.error(name, f"must return one number, not shape {model.shape}. Use np.sum")
    size = len(reached(model.formula))
    formula = Formula(file, name, arguments, model.values, model.gradients, model.blend, size)
    require_faithful(formula, x, z)
    file.formulas[name] = formula
    if is_term and domain.period:
        require_periodic(file, name, domain, lambda at: model.values(at, z))
    return model


def require_periodic(
    file: UserFile, name: str, torus: Domain, values: Callable[[Array], Array]
) -> None:
    """Refuse a function that jumps at the torus's seam.

    Across a jump, a gradient says nothing of the measure.
    """
    x = probes(torus, 0)[0]
    period = torus.period
    scale = np.nanmax(np.abs(values(x)), initial=0)
    for j in range(torus.dimension):
        left, right = (np.where(np.arange(torus.dimension) == j, end, x) for end in (0, period))
        if (np.abs(values(left) - values(right)) > 1e-3 * scale).any():
            reason = f"must be periodic on the torus, but differs at x[{j}] = 0 and {period:.6g}"
            raise file.error(name, reason)
