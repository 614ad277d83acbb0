"""Maps of a space onto all of R^k, one about each of its points, in which a law can be fitted.

Points x have the shape (n, d) and their coordinates u the shape (n, k). An origin is one point.
"""

import numpy as np

from efpcli.aliases import Array

_EDGE = 1e-15
"""Of a side: a point on a wall is taken to lie so far inside."""


class Atlas:
    """That of Euclidean space, whose every map is the identity."""

    def coordinates(self, x: Array, origin: Array) -> Array:
        return x

    def points(self, u: Array, origin: Array) -> Array:
        return u

    def log_stretch(self, u: Array) -> Array:
        """Return the log of the volume that a unit of coordinates covers."""
        return np.zeros(len(u))

    def pulled(self, u: Array, origin: Array, gradients: Array) -> Array:
        """Turn the gradient in x of an energy into that in u of the energy less `log_stretch`."""
        return gradients

    def between(self, start: Array, ends: Array, share: float) -> Array:
        """Return the points at a share of the shortest way from one point to some others."""
        return np.asarray(start + share * (ends - start))


class Logistic(Atlas):
    """That of a box, by the logit of each coordinate."""

    def __init__(self, low: Array, sides: Array) -> None:
        self.low = low
        self.sides = sides

    def coordinates(self, x: Array, origin: Array) -> Array:
        shares = np.clip((x - self.low) / self.sides, _EDGE, 1 - _EDGE)
        return np.asarray(np.log(shares / (1 - shares)))

    def points(self, u: Array, origin: Array) -> Array:
        return np.asarray(self.low + self.sides * (1 + np.tanh(u / 2)) / 2)

    def log_stretch(self, u: Array) -> Array:
        logs = -abs(u) - 2 * np.log1p(np.exp(-abs(u)))
        return np.asarray(logs.sum(axis=1) + np.log(self.sides).sum())

    def pulled(self, u: Array, origin: Array, gradients: Array) -> Array:
        turn = np.tanh(u / 2)
        return np.asarray(gradients * self.sides * (1 - turn**2) / 4 + turn)


class Periodic(Logistic):
    """That of a torus, which is cut open opposite the origin to make a box."""

    def __init__(self, periods: Array) -> None:
        super().__init__(-periods / 2, periods)

    def _offsets(self, x: Array, origin: Array) -> Array:
        return np.asarray(x - origin - self.sides * np.rint((x - origin) / self.sides))

    def coordinates(self, x: Array, origin: Array) -> Array:
        return super().coordinates(self._offsets(x, origin), origin)

    def points(self, u: Array, origin: Array) -> Array:
        return np.asarray((origin + super().points(u, origin)) % self.sides)

    def between(self, start: Array, ends: Array, share: float) -> Array:
        return np.asarray((start + share * self._offsets(ends, start)) % self.sides)


def _mirrored(vectors: Array, origin: Array) -> Array:
    """Apply the orthogonal map that swaps the origin with the last axis, and is its own inverse."""
    sign = np.where(origin[..., -1:] < 0, -1.0, 1.0)
    normal = origin + sign * np.eye(origin.shape[-1])[-1]
    along = np.sum(vectors * normal, axis=-1, keepdims=True) / (1 + abs(origin[..., -1:]))
    return np.asarray(sign * (along * normal - vectors))


class Stereographic(Atlas):
    """That of the unit sphere, projected from the point opposite the origin."""

    def coordinates(self, x: Array, origin: Array) -> Array:
        turned = _mirrored(x, origin)
        return np.asarray(turned[:, :-1] / np.maximum(1 + turned[:, -1:], _EDGE))

    def points(self, u: Array, origin: Array) -> Array:
        squares = np.sum(u**2, axis=1, keepdims=True)
        return _mirrored(np.hstack([2 * u, 1 - squares]) / (1 + squares), origin)

    def log_stretch(self, u: Array) -> Array:
        return np.asarray(u.shape[1] * np.log(2 / (1 + np.sum(u**2, axis=1))))

    def pulled(self, u: Array, origin: Array, gradients: Array) -> Array:
        radial = np.sum(gradients * (self.points(u, origin) + origin), axis=1, keepdims=True)
        inner = _mirrored(gradients, origin)[:, :-1] + u * (u.shape[1] - radial)
        return np.asarray(2 * inner / (1 + np.sum(u**2, axis=1, keepdims=True)))

    def between(self, start: Array, ends: Array, share: float) -> Array:
        chord = super().between(start, ends, share)
        return np.asarray(chord / np.linalg.norm(chord, axis=1, keepdims=True))
