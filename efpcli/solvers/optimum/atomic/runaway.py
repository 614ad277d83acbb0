"""An F that has no least value, because an atom runs away."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.local_minima import LocalMinima

WIDE, _LEVEL = 1e-4, 1e-9
"""In F's scale: a difference that matters to a user, and one that is none."""
_RUNAWAY = 1e7
"""In widths of the reference and the data."""


def escaped(evaluator: Evaluator, x: Array) -> Array:
    """Tell of each point whether it has run away."""
    width = max(evaluator.problem.reference.std, abs(evaluator.peaks.x).max(initial=0) * 1e-3)
    return np.asarray((abs(x).max(axis=1) > _RUNAWAY * width) & (not evaluator.domain.compact))


def require_least_value(
    evaluator: Evaluator, measure: Atoms, minima: LocalMinima, scale: float
) -> None:
    """Refuse an F that still falls as some mass goes very far away."""
    gone = minima.x[escaped(evaluator, minima.x) & (minima.depths < -WIDE * scale)][:1]
    trials = (
        evaluator.follow(np.vstack([measure.x, gone]), np.r_[(1 - share) * measure.masses, share])
        for share in (0.5, 1e-3) * len(gone)
    )
    falls = any(trial.value < measure.value - WIDE * scale for trial in trials)
    if falls or measure.value == -math.inf or escaped(evaluator, measure.x).any():
        raise SettingError(
            "problem.model",
            "F has no least value: it goes on falling as an atom runs away. Give it a term that "
            "grows, keep to a box with problem.domain, or take a temperature above 0",
        )


def unbounded_coordinate(evaluator: Evaluator, x: Array, scale: float) -> str | None:
    """Name a coordinate in which an atom has stopped only because δF/δm has grown flat."""
    if evaluator.domain.compact or len(evaluator.peaks.x):
        return None
    for j in range(min(x.shape[1], 20)):
        factors = np.where(np.arange(x.shape[1]) == j, np.array([[0], [1], [2], [16], [256]]), 1)
        heights, gradients = evaluator.surface((factors[:, None] * x).reshape(-1, x.shape[1]))
        inside, here, *beyond = heights.reshape(5, -1)
        partial = gradients[2 * len(x) : 3 * len(x), j]
        level = np.max(beyond, axis=0) <= here + _LEVEL * scale
        if (level & (inside > here + WIDE * scale) & (partial * x[:, j] < 0)).any():
            return evaluator.problem.coordinates[j]
    return None
