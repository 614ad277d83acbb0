"""Python's `if` on a symbol. The function is called once for each way, and `where` joins them."""

import math
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from efpcli.jit.tracing.graph import Graph, Node
from efpcli.jit.tracing.symbols import symbols

_MOST_WAYS = 128
"""Every way is computed for every particle, so more would be slow."""


def _is_a_guard(error: Exception) -> bool:
    """Whether the function refused its arguments, by `raise`, `assert` or an index out of range."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = (last.line or "").startswith(("raise", "assert")) and not error.__cause__
    return isinstance(error, LookupError) or (
        own and isinstance(error, ValueError | AssertionError)
    )


def every_way(graph: Graph, call: Callable[[], Any]) -> Any:
    """Return what the call gives, whichever way its conditions fall. A refusal gives NaN."""
    refusals: list[Exception] = []
    ways = 0

    def explore(fixed: dict[Node, bool]) -> Any:
        nonlocal ways
        taken = dict(fixed)
        ways = ways + 1
        graph.choices = taken if ways <= _MOST_WAYS else None  # and then the first `if` fails
        try:
            result = call()
        except Exception as error:
            if not (taken and _is_a_guard(error)):
                raise
            refusals.append(error)
            result = math.nan
        made = list(taken.items())
        for place in reversed(range(len(fixed), len(made))):
            condition = made[place][0]
            other = explore(dict(made[:place]) | {condition: False})
            if result is None or other is None:
                return None
            result = np.where(symbols(condition), symbols(result), symbols(other))
        return result

    try:
        result = explore({})
    finally:
        graph.choices = None
    if len(refusals) == ways:
        raise refusals[0]
    return result
