"""The flat torus: each coordinate lies in [0, period), and wraps around."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import floor, where
from efpcli.jit.compiler.signature import Doubles, Packs
from efpcli.jit.kernels.cloud import PACKS
from efpcli.numerics.atlas import Periodic
from efpcli.numerics.points import nearest
from efpcli.problem.domains.box import Box
from efpcli.problem.domains.domain import Domain
from efpcli.spec.schema import DomainSpec


@Kernel
def confine(bounds: Doubles, x: Packs, dimension: int) -> None:
    period = bounds[0]
    for index in range(PACKS * dimension):
        rest = x[index] - floor(x[index] * (1 / period)) * period
        x[index] = where((rest < 0.0) | (rest >= period), 0.0, rest)


class Torus(Domain):
    """A product of circles."""

    confine = confine
    keys = ("period",)
    compact = True
    is_convex = False

    def __init__(self, settings: DomainSpec, dimension: int) -> None:
        super().__init__(settings, dimension)
        self.period = settings.period or 2 * math.pi
        self.atlas = Periodic(np.full(dimension, self.period))
        self.bounds = np.array([self.period])
        self.length = self.period / (2 * math.pi)
        self.log_volume = dimension * math.log(self.period)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.period * rng.random((count, self.dimension))

    def confined(self, x: Array) -> Array:
        # A tiny negative number wraps to the period itself, so it is wrapped twice.
        return np.asarray(x % self.period % self.period)

    def embedded(self, x: Array) -> Array:
        return np.hstack([self.length * wave(x / self.length) for wave in (np.cos, np.sin)])

    def moments(self, x: Array, masses: Array) -> tuple[Array, Array]:
        """Return the circular mean, and the root mean square of the shortest ways to it."""
        mean = self.confined(self.length * np.angle(masses @ np.exp(1j * x / self.length)))
        apart = (x - mean[:, None] + self.period / 2) % self.period - self.period / 2
        squares = np.einsum("kn,knd->kd", masses, apart**2)
        return mean, np.sqrt(squares / masses.sum(axis=1, keepdims=True))

    def offsets(self, x: Array, others: Array) -> Array:
        angles = others / self.length
        centre = self.length * np.arctan2(np.sin(angles).mean(axis=0), np.cos(angles).mean(axis=0))
        return np.asarray((x - centre + self.period / 2) % self.period - self.period / 2)

    def imbalance(self, x: Array, others: Array, forces: Array) -> Array:
        angles = self.offsets(x, others) / self.length
        return np.asarray(self.length * np.sin(angles) * forces - np.cos(angles))

    def chart(self) -> Array:
        return np.tile([0, self.period], (self.dimension, 1))

    def neighbours(self, x: Array, rank: int) -> tuple[Array, Array]:
        radii, indices = nearest(self.confined(x), rank, math.inf, self.period)
        return indices, x.shape[1] * np.log(2 * radii)

    def evened(self, x: Array) -> tuple[Array, Domain, float]:
        """Cut the torus open opposite the cloud's centre, and even the box that this makes."""
        box = Box(DomainSpec(kind="box", low=[0], high=[self.period]), self.dimension)
        return box.evened(self.offsets(x, x) + self.period / 2)

    def marginals(self) -> list[Domain]:
        return [Torus(DomainSpec(kind="torus", period=self.period), 1)] * self.dimension
