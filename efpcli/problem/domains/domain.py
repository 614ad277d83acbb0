"""What a domain provides. The base is all of Euclidean space.

`confine(bounds, x, dimension)` is a kernel that puts a block of particles back on the domain.
Samplers call it after each move. Where a wall or a surface turns a moving particle, adjusted steps
call `glide(bounds, x, velocity, strides, dimension)` in its place, which must keep volumes and
undo itself when the velocity is reversed. On a surface, `tangent(x, vectors, dimension)` projects.
"""

import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.table import numbered
from efpcli.errors import SettingError
from efpcli.jit.compiler.kernel import Kernel
from efpcli.numerics.atlas import Atlas
from efpcli.numerics.points import nearest
from efpcli.results.notices import Notice
from efpcli.spec.schema import DomainSpec

_WIDTHS = (0.5, 1, 2, 4, 8, 16, 64)
"""Multiples of the reference's width, from which a search sets out."""
_UNEVEN = 3.0
"""A ratio of widths at which the neighbours' entropy has little more bias than on a round cloud."""


class Domain:
    """The space in which a particle lies."""

    confine: Kernel | None = None
    glide: Kernel | None = None
    tangent: Kernel | None = None
    keys: tuple[str, ...] = ()
    """Those of `problem.domain` that it reads."""
    bounds = np.zeros(1)
    """The numbers that `confine` needs."""
    compact = False
    log_volume = math.inf
    length = 1.0
    """Its radius, roughly, if it is compact."""
    period = 0.0
    """Of each coordinate, if they wrap around."""
    is_convex = True
    """Whether the mean of its points lies in it, and means something."""
    points: Array | None = None
    """All of them, a row each, if it is a finite list."""
    atlas = Atlas()
    richest_metric = "full"
    """What its steps allow: a `full`, a `diagonal` or only a `round` preconditioner."""

    def __init__(self, settings: DomainSpec, dimension: int) -> None:
        self.name = settings.kind
        self.dimension = self.freedom = dimension
        self.names = numbered("x", dimension, " ")
        self.notices: list[Notice] = []
        for key, value in settings:
            if value is not None and key not in ("kind", *self.keys):
                raise SettingError(f"problem.domain.{key}", f"the kind {self.name} has no such key")

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw points from the uniform law, or from N(0, I) where there is none."""
        return rng.standard_normal((count, self.dimension))

    def spread(self, x: Array, width: float | Array) -> Array:
        """Scale some draws of `sample` to a width, unless they fill the domain already."""
        return x if self.compact else x * width

    def far_and_near(self, rng: np.random.Generator, count: int, width: float) -> Array:
        """Draw points all over a compact domain, or else at many multiples of a width."""
        return self.spread(self.sample(rng, count), width * np.resize(_WIDTHS, count)[:, None])

    def spelt(self, point: list[float]) -> list[Any]:
        """Return a point's coordinates as the user writes them."""
        return point

    def candidate(self, point: Array) -> Array:
        """Return a point as the user's code gets it."""
        return point

    def confined(self, x: Array) -> Array:
        """Apply `confine`, for a row each."""
        return x

    def admit(self, x: Array) -> Array | None:
        """Return starting points as the domain holds them, or None if some lie outside."""
        return self.confined(x)

    @property
    def walls(self) -> tuple[Array, Array]:
        """The least and the greatest value of each coordinate that a descent may reach."""
        return np.full(self.dimension, -math.inf), np.full(self.dimension, math.inf)

    @property
    def units(self) -> Array:
        """The length of each coordinate, where the domain gives it one."""
        return np.full(self.dimension, self.length)

    def projected(self, x: Array) -> Array:
        """Return the nearest points of the domain. A torus is left unrolled."""
        return np.asarray(np.clip(x, *self.walls))

    def snapped(self, x: Array) -> Array:
        """Put on the domain's edge the points that a descent has left just short of it."""
        return x

    def tangential(self, x: Array, vectors: Array) -> Array:
        """Return the part of a vector at each point that does not point off a surface."""
        return vectors

    def along(self, x: Array, gradients: Array, blocked: bool = True) -> Array:
        """Return the part of some gradients that lies along the domain.

        If `blocked`, a part that presses against a wall is dropped too.
        """
        low, high = self.walls
        presses = blocked & np.where(gradients > 0, x <= low, x >= high)
        return np.where(presses, 0, self.tangential(x, gradients))

    def moments(self, x: Array, masses: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each coordinate, for each row of masses."""
        total = masses.sum(axis=1, keepdims=True)
        mean = masses @ x / total
        return mean, np.sqrt(np.einsum("kn,knd->kd", masses, (x - mean[:, None]) ** 2) / total)

    def embedded(self, x: Array) -> Array:
        """Return the points in coordinates in which a mean has a meaning."""
        return x

    def offsets(self, x: Array, others: Array) -> Array:
        """Return each point's displacement from the centre of some others."""
        return np.asarray(x - others.mean(axis=0))

    def imbalance(self, x: Array, others: Array, forces: Array) -> Array:
        """Return v·∇W/λ − div v for each point and coordinate, where `forces` is ∇W/λ.

        By parts, its mean is 0 under the Gibbs measure. The field v points away from the centre of
        the others. Near that centre it is the offset, and it never crosses the domain's edge.
        """
        return np.asarray(self.offsets(x, others) * forces - 1)

    def curvature(self, force: float, temperature: float) -> float:
        """Return what its shape adds to the stiffness of a potential with this gradient."""
        return 0.0

    def chart(self) -> Array:
        """Return the two ends of each coordinate of a map of the domain that keeps volumes."""
        return np.tile([-math.inf, math.inf], (self.freedom, 1))

    def placed(self, coordinates: Array) -> Array:
        """Return the points that have these coordinates in the chart."""
        return self.confined(coordinates)

    def charted(self, x: Array) -> Array:
        """Return the points' coordinates in the chart."""
        return x

    def neighbours(self, x: Array, rank: int) -> tuple[Array, Array]:
        """Return each point's nearest others, and the log volume of the ball that reaches them."""
        radii, indices = nearest(x, rank)
        half = x.shape[1] / 2
        return indices, half * np.log(math.pi * radii**2) - math.lgamma(half + 1)

    def evened(self, x: Array) -> tuple[Array, "Domain", float]:
        """Shrink a cloud along its long axes, so that balls fit it.

        Returns the points, their domain, and the log of the volume that was lost.
        """
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
        scales = shrinking(np.sqrt(np.abs(variances)))
        return x @ (axes / scales), self, float(np.log(scales).sum())

    def marginals(self) -> list["Domain"]:
        """Return its factors, one for each coordinate, if it is compact and a product."""
        return []

    def least_divergence(self, x: Array, weights: Array) -> float:
        """Return a lower bound on the relative entropy against the uniform law, from the mean
        alone.
        """
        return 0.0


def shrinking(widths: Array) -> Array:
    """Return the divisors that leave no width more than `_UNEVEN` times the least."""
    return np.asarray(np.maximum(widths / (_UNEVEN * (widths.min() or math.inf)), 1))
