"""Constraints on the means of one measure, by the augmented Lagrangian (Hestenes; Rockafellar).

Each entry says that an excess c = ±(mean − bound) is 0, or at most 0. The measure feels
ν c + ρ c² / 2, which for an inequality goes flat once the pull ν + ρ c has fallen to 0. At a
measure that meets the constraint that is never positive, so any ν and ρ give a lower bound on V*.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.terms.models.base import Model


class Bounds(NamedTuple):
    """The right sides of the constraints of one measure, with an entry for each number."""

    place: int
    """Of the measure."""
    numbers: Array
    """Of the constraint that each entry belongs to, counted from 0 over all measures."""
    bounds: Array
    signs: Array
    """−1 for `>=`, and otherwise 1."""
    is_equality: Array

    @property
    def multipliers(self) -> str:
        """The name of ν among the live numbers."""
        return f"multipliers {self.place}"

    @property
    def penalties(self) -> str:
        """That of ρ."""
        return f"penalties {self.place}"

    def excess(self, means: Any) -> Any:
        return self.signs * (means - self.bounds)

    def penalty(self, means: Any, live: Mapping[str, Any]) -> Any:
        """Return what is added to F. The arguments may be symbols."""
        c = self.excess(means)
        nu = live[self.multipliers]
        rho = live[self.penalties]
        holds_on = (nu + rho * c > 0) | self.is_equality
        return np.sum(np.where(holds_on, c * (nu + rho * c / 2), -(nu**2) / (2 * rho)))

    def pull(self, means: Array, live: Mapping[str, Array]) -> Array:
        """Return the penalty's slope in c, which is the next ν of the method of multipliers."""
        pull = live[self.multipliers] + live[self.penalties] * self.excess(means)
        return np.asarray(np.where(self.is_equality, pull, np.maximum(pull, 0)))

    def violation(self, means: Array) -> Array:
        excess = self.excess(means)
        return np.asarray(np.where(self.is_equality, abs(excess), np.maximum(excess, 0)))


class Constraints(NamedTuple):
    """The bounds, and the model whose outputs' means they hold."""

    bounds: Bounds
    model: Model

    def at(self, points: Array) -> Array:
        """Return the functions (points, entries)."""
        return self.model.values(points, np.zeros((len(points), 0)))

    def moments(self, cloud: Cloud) -> tuple[Array, Array]:
        """Return each function's mean and variance."""
        values = self.at(cloud.points())
        masses = cloud.masses()
        means = masses @ values
        return means, masses @ (values - means) ** 2


def newton_penalties(unit: float, variances: Array) -> Array:
    """Return the ρ at which a step of ν is Newton's, for a Gibbs measure at the temperature `unit`.

    There the slope of a mean in ν is its variance over that temperature.
    """
    return np.asarray(unit / np.where(variances > 0, variances, 1))
