"""The unit sphere. A Langevin step is taken in the space around it, and then projected."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import splat, sqrt
from efpcli.jit.compiler.signature import Doubles, Packs, Vector
from efpcli.jit.kernels.cloud import PACKS
from efpcli.numerics.atlas import Stereographic
from efpcli.numerics.points import nearest
from efpcli.problem.domains.domain import Domain
from efpcli.spec.schema import DomainSpec


@Kernel
def confine(bounds: Doubles, x: Packs, dimension: int) -> None:
    for pack in range(PACKS):
        point = x + pack * dimension
        square = splat(0.0, x[0])
        for j in range(dimension):
            square += point[j] * point[j]
        scale = 1.0 / sqrt(square + 1e-30)
        for j in range(dimension):
            point[j] *= scale


@inline
def _project(point: Packs, vector: Packs, dimension: int) -> Vector:
    """Take out a vector's part along the point, and return the square of what is left."""
    along = splat(0.0, point[0])
    square = splat(0.0, point[0])
    for j in range(dimension):
        along += point[j] * vector[j]
    for j in range(dimension):
        vector[j] -= along * point[j]
        square += vector[j] * vector[j]
    return square


@Kernel
def tangent(x: Packs, vectors: Packs, dimension: int) -> None:
    for pack in range(PACKS):
        _project(x + pack * dimension, vectors + pack * dimension, dimension)


@Kernel
def glide(bounds: Doubles, x: Packs, velocity: Packs, strides: Packs, dimension: int) -> None:
    """Move along a great circle, by the angle 2 arctan(|v| stride / 2), which needs no sine."""
    for pack in range(PACKS):
        point = x + pack * dimension
        vector = velocity + pack * dimension
        speed = _project(point, vector, dimension)
        half = speed * strides[pack] * strides[pack] * 0.25
        cosine = (1.0 - half) / (1.0 + half)
        sine = strides[pack] / (1.0 + half)
        square = splat(0.0, half)
        for j in range(dimension):
            before = point[j]
            point[j] = before * cosine + vector[j] * sine
            vector[j] = vector[j] * cosine - before * (sine * speed)
            square += point[j] * point[j]
        for j in range(dimension):
            point[j] /= sqrt(square)


class Sphere(Domain):
    """The points of length 1."""

    confine, glide, tangent = confine, glide, tangent
    compact = True
    is_convex = False
    atlas = Stereographic()
    richest_metric = "round"

    def __init__(self, settings: DomainSpec, dimension: int) -> None:
        super().__init__(settings, dimension)
        if dimension < 2:
            raise SettingError("problem.domain", "a sphere needs 2 coordinates or more")
        self.freedom = dimension - 1
        self.length = 1 / math.sqrt(self.freedom)
        self.log_volume = (
            math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
        )

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.confined(super().sample(rng, count))

    def confined(self, x: Array) -> Array:
        return np.asarray(x / np.linalg.norm(x, axis=1, keepdims=True))

    def projected(self, x: Array) -> Array:
        return self.confined(x)

    def tangential(self, x: Array, vectors: Array) -> Array:
        return np.asarray(vectors - x * np.einsum("ij,ij->i", x, np.nan_to_num(vectors))[:, None])

    def admit(self, x: Array) -> Array | None:
        return self.confined(x) if x.any(axis=1).all() else None

    def imbalance(self, x: Array, others: Array, forces: Array) -> Array:
        """Return one column, as no coordinate balances by itself. v leads away from a pole."""
        pole = others.mean(axis=0)
        pole /= np.linalg.norm(pole) or 1
        heights = x @ pole
        along = heights * np.einsum("ij,ij->i", x, forces) - forces @ pole
        return np.asarray(along / self.freedom - heights)[:, None]

    def curvature(self, force: float, temperature: float) -> float:
        return 10 * force

    def chart(self) -> Array:
        """Chart the circle by its angle, and the sphere in three coordinates by the height too."""
        return np.array([[-math.pi, math.pi], [-1, 1]])[: self.freedom]

    def placed(self, coordinates: Array) -> Array:
        angle = coordinates[:, 0]
        height = np.clip(coordinates[:, 1:], -1, 1)
        radius = np.sqrt(1 - np.sum(height**2, axis=1))
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])

    def charted(self, x: Array) -> Array:
        return np.column_stack([np.arctan2(x[:, 1], x[:, 0]), x[:, 2:]])

    def neighbours(self, x: Array, rank: int) -> tuple[Array, Array]:
        from scipy.special import betainc

        chords, indices = nearest(x, rank)
        caps = betainc(self.freedom / 2, self.freedom / 2, np.minimum(chords**2 / 4, 1))
        return indices, self.log_volume + np.log(caps)

    def evened(self, x: Array) -> tuple[Array, Domain, float]:
        """Leave the cloud as it is: no linear map keeps a sphere."""
        return x, self, 0.0

    def least_divergence(self, x: Array, weights: Array) -> float:
        """Return the relative entropy of the von Mises–Fisher law with the same mean."""
        from scipy.special import ive

        noise = float(weights @ weights)
        half = self.dimension / 2
        size = math.sqrt(min(max(np.sum((weights @ x) ** 2) - noise, 0) / (1 - noise), 1 - 1e-9))
        kappa = size * (self.dimension - size**2) / (1 - size**2)
        if not ive(half - 1, kappa) > 0 or kappa == 0:
            return 0.0
        log_z = math.log(ive(half - 1, kappa)) + kappa + (half - 1) * math.log(2 / kappa)
        return max(0.0, kappa * size - log_z - math.lgamma(half))
