"""Constraints on the means of one measure, by the augmented Lagrangian (Hestenes; Rockafellar).

Each entry says that an excess c = ±(mean − bound) is 0, or at most 0. The measure feels

    the greatest p·c − ½ |Rᵀ(p − ν)|² over the prices p, which for an inequality are at least 0.

At a measure that meets the constraints that is never positive, so any multipliers ν and any metric
R give a lower bound on V*.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.tracing.live import Live
from efpcli.numerics.programmes import bounded_minimum
from efpcli.numerics.weights import covariance_root
from efpcli.problem.terms.losses.base import Loss
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.moment import Moment

ROUNDING = 1e-12
"""Of a function's size: a deviation that is mere rounding."""


class Wall(Loss):
    """The loss that holds some means to their bounds. Its ν and R are live numbers."""

    derivative = None
    may_kink = False
    unbounded = True

    def __init__(self, live: Live, place: int, entries: list[tuple[int, float, int, bool]]) -> None:
        """`place` is that of the measure. `entries` has a row for each mean, as below."""
        self.live = live
        self.constraint_numbers, self.bounds, self.signs, self.is_equality = map(
            np.array, zip(*entries, strict=True)
        )
        """Constraints are counted from 0 over all measures. The sign of `>=` is −1."""
        self._least_prices = np.where(self.is_equality, -np.inf, 0)
        self.multipliers = f"multipliers {place}"
        self.metric = f"metric {place}"
        live.set({self.multipliers: np.zeros(len(entries)), self.metric: np.eye(len(entries))})

    def excess(self, means: Array) -> Array:
        return np.asarray(self.signs * (means - self.bounds))

    def _best_price(self, means: Array, multipliers: Array, root: Array) -> Array:
        excess = self.excess(means)
        price = multipliers + np.linalg.solve(root.T, np.linalg.solve(root, excess))
        if len(price) > 1 and (price < self._least_prices).any():
            low = self._least_prices - multipliers
            high = np.full(len(low), np.inf)
            change = bounded_minimum(root @ root.T, -excess, low, high)
            price = np.where(change > low * (1 - ROUNDING), multipliers + change, 0)
        return np.asarray(np.maximum(price, self._least_prices))

    def price(self, means: Array) -> Array:
        """Return the loss's gradient in c, which is the next ν of the method of multipliers."""
        values = self.live.values
        return self._best_price(means, values[self.multipliers], values[self.metric])

    def miss(self, means: Array, root: Array) -> Array:
        """Return the least change of the means that meets the bounds, in the units of a root."""
        return np.asarray(self._best_price(means, 0 * self.bounds, root) @ root)

    def _prices(self, f: Array) -> Array:
        return np.array([*map(self.price, f)])

    def value(self, f: Array, y: Array) -> Array:
        prices = self._prices(f)
        changes = (prices - self.live.values[self.multipliers]) @ self.live.values[self.metric]
        return np.asarray(np.sum(self.excess(f) * prices - changes**2 / 2, axis=1))

    def residual(self, f: Array, y: Array) -> Array:
        return np.asarray(self.signs * self._prices(f))

    def curvature(self, f: Array, y: Array) -> Array:
        root = self.signs[:, None] * self.live.values[self.metric]
        hessians = np.zeros((len(f), *root.shape))
        for hessian, is_active in zip(hessians, self._prices(f) > self._least_prices, strict=True):
            inverse = np.linalg.inv(np.linalg.qr(root[is_active].T, "r"))
            hessian[np.ix_(is_active, is_active)] = inverse @ inverse.T
        return hessians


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

    def means(self, cloud: Cloud) -> Array:
        return np.asarray(cloud.masses() @ self.functions(cloud.points()))

    def covariance_root(self, cloud: Cloud) -> Array:
        """Return R with RRᵀ the covariance of the excesses. One that is constant gets its size."""
        values = self.functions(cloud.points())
        root = self.wall.signs[:, None] * covariance_root(values, cloud.masses())
        sizes = cloud.masses() @ abs(values) + abs(self.wall.bounds)
        is_constant = np.linalg.norm(root, axis=1) <= ROUNDING * sizes + 1e-100
        own = np.diag(np.where(is_constant, sizes + (sizes == 0), 0))
        return np.transpose(np.linalg.qr(np.hstack([root, own]).T, "r"))
