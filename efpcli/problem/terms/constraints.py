"""Constraints on the means of one measure, by the augmented Lagrangian (Hestenes; Rockafellar).

Each entry says that an excess c = ±(mean − bound) is 0, or at most 0. The measure feels
ν c + ρ c² / 2, which for an inequality goes flat once the pull ν + ρ c has fallen to 0. At a
measure that meets the constraint that is never positive, so any ν and ρ give a lower bound on V*.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.tracing.live import Live
from efpcli.problem.terms.losses.base import Loss, diagonal
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.moment import Moment


class Wall(Loss):
    """The loss that holds some means to their bounds. Its ν and ρ are live numbers."""

    derivative = None
    unbounded = True

    def __init__(self, live: Live, place: int, entries: list[tuple[int, float, int, bool]]) -> None:
        """`place` is that of the measure. `entries` has a row for each mean, as below."""
        self.live = live
        self.constraint_numbers, self.bounds, self.signs, self.is_equality = map(
            np.array, zip(*entries, strict=True)
        )
        """Constraints are counted from 0 over all measures. The sign of `>=` is −1."""
        self.multipliers = f"multipliers {place}"
        self.penalties = f"penalties {place}"
        zeros = np.zeros(len(entries))
        live.set({self.multipliers: zeros, self.penalties: zeros + 1})

    def excess(self, means: Array) -> Array:
        return np.asarray(self.signs * (means - self.bounds))

    def pull(self, means: Array) -> Array:
        """Return the loss's slope in c, which is the next ν of the method of multipliers."""
        live = self.live.values
        pull = live[self.multipliers] + live[self.penalties] * self.excess(means)
        return np.asarray(np.where(self.is_equality, pull, np.maximum(pull, 0)))

    def violation(self, means: Array) -> Array:
        excess = self.excess(means)
        return np.asarray(np.where(self.is_equality, abs(excess), np.maximum(excess, 0)))

    def value(self, f: Array, y: Array) -> Array:
        nu = self.live.values[self.multipliers]
        rho = self.live.values[self.penalties]
        return np.asarray(np.sum((self.pull(f) ** 2 - nu**2) / (2 * rho), axis=1))

    def residual(self, f: Array, y: Array) -> Array:
        return np.asarray(self.signs * self.pull(f))

    def curvature(self, f: Array, y: Array) -> Array:
        return diagonal(self.live.values[self.penalties] * (self.is_equality | (self.pull(f) > 0)))


class Constraints(Moment):
    """The means that a measure's constraints hold, as a term whose loss is a wall."""

    description = "constraints"
    is_counted = False

    def __init__(self, model: Model, wall: Wall) -> None:
        super().__init__(model, wall)
        self.wall = wall

    def functions(self, points: Array) -> Array:
        """Return their values (points, entries)."""
        return self.model.values(points, np.zeros((len(points), 0)))

    def moments(self, cloud: Cloud) -> tuple[Array, Array]:
        """Return each function's mean and variance."""
        values = self.functions(cloud.points())
        masses = cloud.masses()
        means = masses @ values
        return means, masses @ (values - means) ** 2


def newton_penalties(unit: float, variances: Array) -> Array:
    """Return the ρ at which a step of ν is Newton's, for a Gibbs measure at the temperature `unit`.

    There the slope of a mean in ν is its variance over that temperature.
    """
    return np.asarray(unit / np.where(variances > 0, variances, 1))
