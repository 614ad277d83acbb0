"""The best masses for some points, by a constrained Newton method (Wang, 2007)."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.newton import newton
from efpcli.numerics.programmes import bounded_minimum
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.support import WHOLE, Support, Transfers, Weighing

_ROUNDING = 4e-15
"""Of F: a change so small is no change."""
_TRUSTED = 1e-3
"""Of how much δF/δm varies: the most that rounding may be worth."""
_ARMIJO = 0.1
"""The share of the gain that the gradient promises, which a step must reach."""
_LEAST_KEPT = 0.1
"""Of any row's likelihood, after a step. The quadratic model of −log f would give up the tails."""
_URGENT, _SEEDS = 3.0, (0.5, 0.1, 1e-2, 1e-4, 1e-7)
"""In F's scale, the depth at which a point is given mass at once; and the masses that are tried."""
_STEPS, _CLOSER = 6, 0.01
"""At most; and the share of the first depth that will do, as the next points will change all."""


class Tolerance(NamedTuple):
    """What counts as small, in the units of F."""

    scale: float
    """How much δF/δm varies."""
    gap: float = 0.0
    """A gap that will do."""

    def trusts(self, measure: Atoms) -> bool:
        """Whether a measure's F has kept its digits."""
        return math.isfinite(measure.value) and measure.rounding <= _TRUSTED * self.scale

    def slack(self, at: Atoms | Weighing) -> float:
        """Return the change in F that rounding alone can make."""
        return _ROUNDING * (abs(at.value) + self.scale) + 2 * at.rounding


def model_step(
    hessian: Array, gradient: Array, low: Array, high: Array, masses: int, scale: float
) -> list[Array]:
    """Return the least point of F's quadratic model, whose first variables are so many masses.

    The model is centred, so a penalty on the total mass leaves its optimum where it is.
    """
    hessian = hessian.copy()
    hessian[:masses, :masses] += scale
    np.fill_diagonal(hessian, np.maximum(abs(np.diag(hessian)), 1e-9 * scale))
    if not np.isfinite(hessian).all() or not np.isfinite(gradient).all():
        return []
    return [bounded_minimum(hessian, gradient, low, high)]


def _seeded(support: Support, now: Weighing, scale: float) -> Weighing:
    """Give some mass to the deepest points. A step only doubles a likelihood that is too small."""
    urgent = now.depths < -_URGENT * scale
    if not urgent.any():
        return now
    toward = urgent / urgent.sum() - now.masses
    trials = [support.at(now.masses + share * toward) for share in _SEEDS]
    return min([now, *trials], key=lambda one: one.value)


def reweighed(evaluator: Evaluator, measure: Atoms, new: Array, tolerance: Tolerance) -> Atoms:
    """Offer some new points, and take Newton's steps in the masses of all."""
    support = Support(evaluator, np.vstack([measure.x, new]))
    count = len(support.points)
    to_each = Transfers.single(np.arange(count), WHOLE, 1.0)

    def directions(now: Weighing) -> list[Array]:
        if not -now.depths.min() > max(tolerance.gap / 10, near) + now.rounding:
            return []
        hessian = support.hessian(now, to_each, tolerance.scale)
        high = np.full(count, np.inf)
        steps = model_step(hessian, now.depths, -now.masses, high, count, tolerance.scale)
        aims = [np.maximum(now.masses + step, 0) for step in steps]
        return [aim / aim.sum() - now.masses for aim in aims]

    def tried(now: Weighing, direction: Array) -> tuple[Weighing, float]:
        trial = support.at(now.masses + direction)
        likelihoods = evaluator.peaks.likelihoods
        if (likelihoods(trial.f) < _LEAST_KEPT * likelihoods(now.f)).any():
            return trial, -1.0
        wanted = now.value + _ARMIJO * float(now.depths @ direction) + tolerance.slack(now)
        return trial, wanted - trial.value

    start = _seeded(support, support.at(np.r_[measure.masses, np.zeros(len(new))]), tolerance.scale)
    near = _CLOSER * min(-start.depths.min(), 10 * tolerance.scale) if len(new) else 0.0
    return support.measure(newton(start, directions, tried, _STEPS).state)
