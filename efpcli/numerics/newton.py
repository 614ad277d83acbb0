"""Newton's method with a line search, and conjugate gradients for its steps.

The caller gives the model: which directions lead on from a state, and what a move gains. See
Nocedal and Wright, Numerical Optimization, algorithms 3.1 and 7.1.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.progress import tick

State = TypeVar("State")
_HALVINGS = 40
"""Of a step, after which it is lost in the rounding of float64."""
_FLAT = 1e-9
"""A curvature below this share of the identity's counts as none."""


class Outcome(NamedTuple, Generic[State]):
    """Where Newton's method ended, and why."""

    state: State
    reason: Literal["solved", "flat", "held back", "stuck", "out of steps"]


def newton(
    state: State,
    directions: Callable[[State], Sequence[Array]],
    tried: Callable[[State, Array], tuple[State, float] | None],
    steps: int,
    tolerance: float = 0.0,
    most_halvings: int = _HALVINGS,
) -> Outcome[State]:
    """Take damped steps, each along the first direction and share of it that gains.

    `directions` gives Newton's step and then any fallbacks, or none at a solution. `tried` gives
    the state after a move with its gain, which is negative or NaN for a move that fails; or None
    for a move that is not allowed. A step that was held back so, or that gains less than
    `tolerance`, is the last.
    """
    for _ in range(steps):
        tick()
        candidates = directions(state)
        if not len(candidates):
            return Outcome(state, "solved")
        is_held = False
        for direction, halvings in itertools.product(candidates, range(most_halvings)):
            trial = tried(state, direction / 2**halvings)
            is_held |= trial is None
            if trial is not None and trial[1] >= 0:
                break
        else:
            return Outcome(state, "held back" if is_held else "stuck")
        state, gain = trial
        if is_held or gain < tolerance:
            return Outcome(state, "held back" if is_held else "flat")
    return Outcome(state, "out of steps")


def conjugate_gradients(
    times: Callable[[Array], Array], right: Array, weights: Array | float, steps: int, share: float
) -> Array:
    """Solve A s = right, until the square of the residual has fallen to a share of its first.

    `times` applies A, which is symmetric in the inner product that has these weights. At a
    direction in which A curves down it stops, with the step so far, or with `right` if there is
    none.
    """

    def inner(one: Array, other: Array) -> float:
        return float(np.sum(weights * one * other))

    step = np.zeros_like(right)
    rest = direction = right
    size = first = inner(right, right)
    for turn in range(steps):
        image = times(direction)
        curvature = inner(direction, image)
        if not curvature > _FLAT * inner(direction, direction):
            return step if turn else right
        step = step + size / curvature * direction
        rest = rest - size / curvature * image
        before = size
        size = inner(rest, rest)
        if size < share * first:
            break
        direction = rest + size / before * direction
    return step
