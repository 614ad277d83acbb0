"""The user's derivatives against finite differences, before anything runs on them."""

from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.files.function import UserFunction

PROBES = 40
"""So many that two may straddle a kink without a refusal."""


def shift_for(values: Array) -> float:
    """Return the step of a finite difference.

    A function that computes in float32, as JAX does unless told, needs a longer step.
    """
    return 5e-3 if values.dtype == np.float32 else 1e-5


def check_agreement(
    derivative: UserFunction, given: Array, measured: Array, of: str, rounding: float
) -> None:
    """Refuse derivatives that differ from finite differences.

    Both have a row for each probe. A few probes may differ: they can straddle a kink.

    `rounding` is what the arithmetic of the differences may be off by.
    """
    given = given.reshape(len(given), -1)
    measured = measured.reshape(len(given), -1)
    if not (np.isfinite(given).all() and np.isfinite(measured).all()):
        raise derivative.error(f"or {of} is not finite at points drawn from N(0, I)")
    allowed = 1e-3 * np.abs(measured) + 1e-6 * np.abs(measured).max() + 1e-9 + rounding
    wrong = np.abs(given - measured) > allowed
    if wrong.any(axis=1).mean() > 0.06:
        probe, entry = np.argwhere(wrong)[0]
        raise derivative.error(
            f"disagrees with finite differences of {of} at {wrong.any(axis=1).sum()} of "
            f"{len(given)} points: entry {entry} is {given[probe, entry]:.6g}, "
            f"and should be {measured[probe, entry]:.6g}",
        )


def rounding_of(values: Array) -> float:
    return float(100 * np.finfo(values.dtype).eps * np.abs(values).max() / shift_for(values))


def check_gradient(
    function: UserFunction, value: Callable[[Array], Array], gradient: Array, x: Array
) -> None:
    """Refuse a gradient that differs from finite differences.

    `value` gives the function at each row of x, and `gradient` is what its gradient by hand gave.
    """
    values = value(x)
    size = shift_for(values)
    gradients = [
        (value(x + one) - value(x - one)) / (2 * size) for one in size * np.eye(x.shape[1])
    ]
    measured = np.stack(gradients, axis=-1)
    assert function.gradient
    check_agreement(function.gradient, gradient, measured, function.name, rounding_of(values))
