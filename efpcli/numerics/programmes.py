"""Two small programmes: a quadratic within a box, and the least maximum over masses.

The first is solved by an active set. See Nocedal and Wright, Numerical Optimization, section 16.5.
"""

import numpy as np

from efpcli.aliases import Array

_RIDGES = 10.0 ** np.arange(-11, 4)
"""Added to a curvature whose diagonal is 1. The first that makes it positive definite is taken."""
_FACES = 12
"""That are searched. The caller iterates, so a nearly least value serves."""
_ROUNDING = 1e-9
"""Of the greatest gradient: what is left of it on a face that has been solved."""
_ACCURACY = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""Of the linear programme, whose cutting planes must close far smaller gaps than its default."""


def _positive(hessian: Array) -> Array:
    for ridge in _RIDGES:
        raised = hessian + ridge * np.eye(len(hessian))
        try:
            np.linalg.cholesky(raised)
        except np.linalg.LinAlgError:
            continue
        return np.asarray(raised + ridge * np.eye(len(hessian)))
    return np.diag(abs(hessian).sum(axis=1))


def _without_blocked(
    hessian: Array, gradient: Array, free: Array, at_low: Array, at_high: Array
) -> Array:
    """Drop the variables that lie at a bound and that the step would take across it."""
    while True:
        direction = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
        is_blocked = np.where(direction < 0, at_low[free], at_high[free])
        if not is_blocked.any():
            return free
        free = free[~is_blocked]


def _descend_face(hessian: Array, gradient: Array, v: Array, low: Array, high: Array) -> Array:
    """Go toward the least value. A variable that meets its bound is held there from then on.

    Holding one takes a term of rank one from the inverse, and `held` keeps the roots of those.
    """
    root = np.linalg.inv(np.linalg.cholesky(hessian))
    inverse = root.T @ root
    direction = -root.T @ (root @ gradient)
    held = np.empty_like(inverse)
    is_free = np.ones(len(v), bool)
    for count in range(len(v)):
        bounds = np.where(direction < 0, low, high)
        room = np.where(direction != 0, (bounds - v) / direction, np.inf)
        first = int(room.argmin())
        if not room[first] < 1:
            break
        v = np.clip(v + room[first] * direction, low, high)
        v[first] = bounds[first]
        is_free[first] = False
        column = inverse[first] - held[:count, first] @ held[:count]
        if not column[first] > 0:  # rounding has used up the inverse
            return np.asarray(v)
        direction = (
            (1 - room[first]) * (direction - direction[first] / column[first] * column) * is_free
        )
        held[count] = column / np.sqrt(column[first])
    return np.asarray(np.clip(v + direction, low, high))


@np.errstate(divide="ignore", invalid="ignore")
def bounded_minimum(hessian: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Minimise ½ vᵀHv + gᵀv for low ≤ v ≤ high, where 0 is allowed and H has a positive diagonal.

    Where H is not positive definite, its diagonal is raised until it is.
    """
    sizes = np.sqrt(np.diag(hessian))
    hessian = _positive(hessian / np.outer(sizes, sizes))
    gradient = gradient / sizes
    low = low * sizes
    high = high * sizes
    v = np.zeros(len(gradient))
    noise = _ROUNDING * abs(gradient[(low < 0) | (gradient < 0)]).max(initial=0)
    for _ in range(_FACES):
        gradient_here = gradient + hessian @ v
        free = np.flatnonzero(
            ((v > low) | (gradient_here < 0)) & ((v < high) | (gradient_here > 0))
        )
        if not abs(gradient_here[free]).max(initial=0) > noise:
            break
        free = _without_blocked(hessian, gradient_here, free, v <= low, v >= high)
        face = hessian[np.ix_(free, free)]
        v[free] = _descend_face(face, gradient_here[free], v[free], low[free], high[free])
    return np.asarray(v / sizes)


def least_maximum(levels: Array) -> tuple[Array, Array, float] | None:
    """Find the masses (n,) at which the highest of some linear functions (k, n) is least.

    Returns them, each function's share in the dual, and that value; or None if the solver fails.
    """
    from scipy.optimize import linprog

    if not np.isfinite(levels).all():
        return None
    functions, count = levels.shape
    found = linprog(
        np.r_[np.zeros(count), 1],
        A_ub=np.c_[levels, -np.ones(functions)],
        b_ub=np.zeros(functions),
        A_eq=np.r_[np.ones(count), 0][None],
        b_eq=[1],
        bounds=[(0, None)] * count + [(None, None)],
        options=_ACCURACY,
    )
    if not found.success:
        return None
    masses = np.maximum(found.x[:-1], 0)
    shares = np.maximum(-found.ineqlin.marginals, 0)
    return masses / masses.sum(), shares / shares.sum(), float(found.fun)
