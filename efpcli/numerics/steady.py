"""The point at which a flow du/dt = v(u) comes to rest, by implicit steps that grow as it slows.

That is pseudo-transient continuation (Kelley and Keyes, 1998). It begins by following the flow, and
ends as Newton's method. It needs no function that falls, so it also finds the saddle of a game.
"""

from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.progress import tick

_SHIFT = 1e-6
"""In the flow's own units, of the differences that stand for its Jacobian."""
_DIRECTIONS, _RESIDUAL = 30, 1e-2
"""Of GMRES. An inexact step serves, since a poor one is refused."""
_WORSE = 1.5
"""By how much a step may speed the flow up, as it does on the way down from a ridge."""


def _implicit_step(
    flow: Callable[[Array], Array], u: Array, velocity: Array, units: Array, time: float
) -> Array:
    """Solve (1 / time − J) s = v, where J is the Jacobian of v."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def times(direction: Array) -> Array:
        shift = _SHIFT / (np.linalg.norm(direction) or 1)
        change = (flow(u + shift * direction * units) - velocity) / units / shift
        return np.asarray(direction / time - np.nan_to_num(change))

    operator = LinearOperator((len(u), len(u)), times, dtype=float)
    direction = gmres(operator, velocity / units, rtol=_RESIDUAL, restart=_DIRECTIONS, maxiter=1)[0]
    return np.asarray(direction * units)


def steady_state(
    flow: Callable[[Array], Array],
    u: Array,
    units_at: Callable[[Array], Array | None],
    tolerance: float,
    steps: int = 60,
) -> Array:
    """Follow a flow until its speed is below a tolerance.

    `units_at` is told of each point that is reached. It returns the unit (n,) in which to measure
    each entry there, or None to stop.
    """
    time = 1.0
    for _ in range(steps):
        tick()
        units = units_at(u)
        velocity = flow(u)
        if units is None or not np.linalg.norm(velocity / units) > tolerance:
            break
        speed = np.linalg.norm(velocity / units)
        ahead = u + _implicit_step(flow, u, velocity, units, time)
        slowing = speed / (np.linalg.norm(flow(ahead) / units) + 1e-300)
        if slowing > 1 / _WORSE:
            u = ahead
            time *= float(np.clip(2 * slowing, 1, 10))
        else:
            time /= 4
    return u
