"""A box, whose walls reflect."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import floor, maximum, minimum, splat, where
from efpcli.jit.compiler.signature import Doubles, Packs
from efpcli.jit.kernels.cloud import PACKS
from efpcli.numerics.atlas import Logistic
from efpcli.numerics.points import nearest
from efpcli.problem.domains.domain import Domain, shrinking
from efpcli.spec.schema import DomainSpec

_HAIR = 1e-13
"""Of a side."""


@Kernel
def confine(bounds: Doubles, x: Packs, dimension: int) -> None:
    for j in range(dimension):
        low = bounds[j]
        high = bounds[dimension + j]
        there_and_back = 2 * (high - low)
        for index in range(j, PACKS * dimension, dimension):
            turns = floor((x[index] - low) * (1 / there_and_back) + 0.5)
            folded = abs(x[index] - turns * there_and_back - low) + low
            # In this order NaN passes, so that a run which is lost is seen to be.
            x[index] = minimum(splat(high, folded), maximum(splat(low, folded), folded))


@Kernel
def glide(bounds: Doubles, x: Packs, velocity: Packs, strides: Packs, dimension: int) -> None:
    """Move as a billiard ball does: each reflection reverses the velocity."""
    for j in range(dimension):
        low = bounds[j]
        high = bounds[dimension + j]
        there_and_back = 2 * (high - low)
        for pack in range(PACKS):
            index = pack * dimension + j
            moved = x[index] + strides[pack] * velocity[index]
            moved -= floor((moved - low) * (1 / there_and_back) + 0.5) * there_and_back
            velocity[index] = where(moved < low, -velocity[index], velocity[index])
            x[index] = minimum(splat(high, moved), where(moved < low, 2 * low - moved, moved))


class Box(Domain):
    """A product of intervals."""

    confine, glide = confine, glide
    keys = ("low", "high")
    compact = True
    richest_metric = "diagonal"

    def __init__(self, settings: DomainSpec, dimension: int) -> None:
        super().__init__(settings, dimension)
        for key in self.keys:
            if len(getattr(settings, key) or []) not in (1, dimension):
                reason = f"a box needs one number here, or one for each of {dimension} coordinates"
                raise SettingError(f"problem.domain.{key}", reason)
        self.low, self.high = (np.full(dimension, getattr(settings, key)) for key in self.keys)
        self.sides = self.high - self.low
        if self.sides.min() <= 0:
            raise SettingError("problem.domain.high", "must be above low")
        self.atlas = Logistic(self.low, self.sides)
        self.bounds = np.concatenate([self.low, self.high])
        self.length = float(self.sides.min()) / 2
        self.log_volume = float(np.log(self.sides).sum())

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return np.asarray(self.low + self.sides * rng.random((count, self.dimension)))

    def confined(self, x: Array) -> Array:
        folded = self.high - abs((x - self.low) % (2 * self.sides) - self.sides)
        return np.where((self.low <= x) & (x <= self.high), x, folded)

    def admit(self, x: Array) -> Array | None:
        inside = np.clip(x, self.low, self.high)
        return inside if np.allclose(inside, x, 1e-6, 1e-6 * self.length) else None

    @property
    def walls(self) -> tuple[Array, Array]:
        """A hair inside the box, as a formula's gradient is often NaN on the wall itself."""
        return self.low + _HAIR * self.sides, self.high - _HAIR * self.sides

    @property
    def units(self) -> Array:
        return np.asarray(self.sides)

    def snapped(self, x: Array) -> Array:
        near = 10 * _HAIR * self.sides
        return np.where(x < self.low + near, self.low, np.where(x > self.high - near, self.high, x))

    def imbalance(self, x: Array, others: Array, forces: Array) -> Array:
        offsets = self.offsets(x, others)
        below = x - self.low
        above = self.high - x
        usual = np.mean((others - self.low) * (self.high - others), axis=0) + 1e-100
        taper = below * above / usual
        its_slope = (above - below) / usual
        return np.asarray(taper * (offsets * forces - 1) - offsets * its_slope)

    def curvature(self, force: float, temperature: float) -> float:
        """Return the stiffness that the walls add.

        A force piles the particles against a wall, in a layer of depth λ / force.
        """
        return 5 * min(force**2 / max(temperature, 1e-300), 10 * force / self.length)

    def chart(self) -> Array:
        return np.column_stack([self.low, self.high])

    def neighbours(self, x: Array, rank: int) -> tuple[Array, Array]:
        """Find each point's neighbours, and the log volume of their ball.

        The balls are cubes, so the walls cut them to a known volume.
        """
        radii, indices = nearest(x, rank, math.inf)
        # Rounding can leave a point just outside a wall.
        low = np.minimum(self.low, x.min(axis=0))
        high = np.maximum(self.high, x.max(axis=0))
        sides = np.minimum(x + radii[:, None], high) - np.maximum(x - radii[:, None], low)
        return indices, np.log(sides).sum(axis=1)

    def evened(self, x: Array) -> tuple[Array, Domain, float]:
        scales = shrinking(x.std(axis=0))
        low = (self.low / scales).tolist()
        high = (self.high / scales).tolist()
        box = Box(DomainSpec(kind="box", low=low, high=high), self.dimension)
        return x / scales, box, float(np.log(scales).sum())

    def marginals(self) -> list[Domain]:
        ends = zip(self.low, self.high, strict=True)
        return [Box(DomainSpec(kind="box", low=[low], high=[high]), 1) for low, high in ends]
