"""The user's functions, traced. Each formula is held against the function that it came from."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import EfpError, InputError
from efpcli.problems.domains.base import Domain
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.user.file import UserFile, described
from efpcli.tracing.graph import Graph, Untraceable
from efpcli.tracing.stand_ins import standing_in
from efpcli.tracing.symbols import Traced

Arguments = Callable[[Any, Any], tuple[Any, ...]]
"""Makes a function's arguments of a particle and a row, whether they are symbols or numbers."""
CASES = 8
"""In a signature. Stored runs hold so many values, so it cannot change."""
_tracing = threading.Lock()


class NotTraced(InputError):
    """The function may well work, but not as a formula."""


def _symbolic(graph: Graph, key: str, value: Any, default: Any) -> Any:
    """Turn a parameter into symbols.

    Real numbers stay out of the code. A whole number with a whole default may be a size.
    """
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size <= 1000:
        nodes = [graph.parameter(f"{key}.{index}", one) for index, one in enumerate(value.flat)]
        return Traced(graph, nodes).reshape(value.shape) if nodes else value
    if isinstance(value, float) or (type(value) is int and type(default) is not int):
        return Traced(graph, graph.parameter(key, value))
    return value


def traced_call(file: UserFile, name: str, graph: Graph, *arguments: Any) -> Any:
    defaults = file.defaults(name)
    keywords = {
        key: _symbolic(graph, f"{name}.{key}", value, defaults[key])
        for key, value in file.keywords(name).items()
    }
    with _tracing, standing_in(graph, map(vars, list(file.modules.loaded.values()))):
        result = getattr(file.module, name)(*arguments, **keywords)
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
        with np.errstate(all="ignore"):
            yield
    except EfpError:
        raise
    except Exception as error:
        causes = (one for one in (error, error.__cause__) if isinstance(one, Untraceable))
        if (cause := next(causes, None)) is None:
            file.result(name, *example)
        reason = str(cause) if cause else f"it needs plain numbers ({described(error)})"
        raise NotTraced(
            f"{file.place_of(error) or file.path}: {name} cannot be compiled: {reason}"
        ) from None


def require_faithful(file: UserFile, name: str, cases: list[tuple[Any, ...]], found: Array) -> None:
    """Refuse a formula that differs from its function.

    `found` has the formula's values, a row for each case of arguments.
    """
    for arguments, values in zip(cases, found, strict=True):
        try:
            direct = np.ravel(np.asarray(file.result(name, *arguments), float))
        except InputError:
            continue  # the case may lie outside the function's range
        allowed = 1e-3 * (np.abs(direct) + np.abs(found[np.isfinite(found)]).max(initial=0))
        with np.errstate(invalid="ignore"):
            differs = direct.shape != values.shape or (np.abs(values - direct) > allowed).any()
        if differs:
            reason = (
                "cannot be compiled: its formula gives other values than a call does. "
                "It must not draw random numbers, keep a state, or test the type of its arguments"
            )
            raise NotTraced(str(file.error(name, reason)))


def probes(domain: Domain, inputs: int) -> tuple[Array, Array]:
    """Return some particles and rows, always the same ones."""
    rng = np.random.default_rng(0)
    return domain.sample(rng, CASES), rng.uniform(size=(CASES, inputs))


def trace(
    file: UserFile, name: str, arguments: Arguments, domain: Domain, inputs: int, pair: bool = False
) -> TracedModel:
    x, z = probes(domain, inputs)
    z = x[::-1] if pair else z
    cases = [arguments(*case) for case in zip(x.copy(), z.copy(), strict=True)]
    with tracing(file, name, *cases[0]):
        model = TracedModel(
            lambda graph, *both: traced_call(file, name, graph, *arguments(*both)),
            domain.dimension, inputs, pair,
        )  # fmt: skip
    if name != "feature" and model.outputs != 1:
        raise file.error(name, f"must return one number, not shape {model.shape}. Use np.sum")
    require_faithful(file, name, cases, model.values(x, z))
    if domain.name == "torus":
        require_periodic(file, name, domain, lambda at: model.values(at, z))
    return model


def require_periodic(
    file: UserFile, name: str, torus: Domain, values: Callable[[Array], Array]
) -> None:
    """Refuse a function that jumps at the torus's seam.

    Across a jump, a gradient says nothing of the measure.
    """
    x, period = probes(torus, 0)[0], float(torus.bounds[0])
    scale = np.nanmax(np.abs(values(x)), initial=0)
    for j in range(torus.dimension):
        left, right = (np.where(np.arange(torus.dimension) == j, end, x) for end in (0, period))
        if (np.abs(values(left) - values(right)) > 1e-3 * scale).any():
            reason = f"must be periodic on the torus, but differs at x[{j}] = 0 and {period:.6g}"
            raise file.error(name, reason)
