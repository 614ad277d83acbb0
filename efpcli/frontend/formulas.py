"""The user's functions, traced. Each formula is held against the function that it came from."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import EfpError, InputError
from efpcli.frontend.checks.faithful import OTHER_VALUES, Formula
from efpcli.frontend.files.file import described
from efpcli.frontend.files.function import UserFunction, tracing_into
from efpcli.jit.tracing.graph import Graph, Untraceable, reached
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.traced import TracedModel

Arguments = Callable[[Any, Any], tuple[Any, ...]]
"""Makes a function's arguments of a particle and a row, whether they are symbols or numbers."""
CASES = 8
"""Made-up ones, at which a formula is first held against its function."""
_SELF_PAIRS = 64
"""Rounding hides a singular pair for about half of a sphere's points, but never for so many."""


class NotTraced(InputError):
    """The function may well work, but not as a formula."""


@contextlib.contextmanager
def tracing(function: UserFunction, *example: Any) -> Iterator[None]:
    """Turn a failed trace into a message.

    If it fails, a call on numbers tells a slip in the file from what cannot be traced.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except EfpError:
        raise
    except Exception as error:
        causes = (one for one in (error, error.__cause__) if isinstance(one, Untraceable))
        cause = next(causes, None)
        if cause is None:
            function(*example)
        reason = str(cause) if cause else f"this line needs plain numbers ({described(error)})"
        place = function.file.place_of(error) or function.file.path
        raise NotTraced(f"{place}: {function.name} cannot be compiled: {reason}") from None


def require_faithful(formula: Formula, x: Array, z: Array) -> None:
    """Refuse a formula that differs from its function at some probes, which may be out of range."""
    difference = formula.difference(x, z, strict=False)
    if difference:
        reason = f"cannot be compiled: {difference}. {OTHER_VALUES}"
        raise NotTraced(str(formula.function.error(reason)))


def probes(domain: Domain, inputs: int) -> tuple[Array, Array]:
    """Return some particles and rows, always the same ones."""
    rng = np.random.default_rng(0)
    return domain.sample(rng, CASES), rng.uniform(size=(CASES, inputs))


def trace(
    function: UserFunction,
    arguments: Arguments,
    domain: Domain,
    inputs: int,
    irregular: Collection[int] = (),
    role: str = "feature",
) -> tuple[TracedModel, Formula]:
    """Trace a function of a particle and a row, and check its formula.

    In the `role` of an interaction the row is another particle, and for partners it is several.
    """
    is_pair = role == "interaction"
    x, z = probes(domain, inputs)
    z = x[::-1] if is_pair else z

    def on_symbols(graph: Graph, particle: Any, row: Any) -> Any:
        with tracing_into(graph):
            return function(*arguments(particle, row))

    with tracing(function, *arguments(x[0].copy(), z[0].copy())):
        pairs = domain.sample(np.random.default_rng(0), _SELF_PAIRS) if is_pair else None
        model = TracedModel(
            on_symbols, domain.dimension, inputs, pairs, irregular, of_partners=role == "partners"
        )
    size = len(reached(model.formula))
    formula = Formula(function, role, arguments, model.values, model.gradients, model.blend, size)
    require_faithful(formula, x, z)
    return model, formula


def require_periodic(
    function: UserFunction, torus: Domain, values: Callable[[Array], Array]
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
            raise function.error(reason)
