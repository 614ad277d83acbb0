"""Student's t law in one map of an atlas, and the three ways in which it is fitted."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.atlas import Atlas
from efpcli.numerics.descent import Open, Surface, minima

_TAILS = (1.0, 2.0, 4.0, 8.0, 24.0)
"""Degrees of freedom that a fit chooses from. Even the last has heavier tails than a Gaussian."""
_DRAWS_TO_TRUST = 2.0
"""For each coordinate: the effective draws at which a refit counts as much as the law before it."""
_LOG_LENGTHS, _BISECTIONS = 24.0, 8
"""The width of a well is sought within e^±24 of the last guess, and found to a fifth."""
_PASSES = 2
"""Of Laplace's approximation. The second measures along the axes that the first has found."""
_FLATTEST = 1e-9
"""Of a curvature against those along the axes: what finite differences still resolve."""


@dataclass(frozen=True)
class Student:
    """The law of mean + root @ t, in the coordinates about an origin."""

    atlas: Atlas
    origin: Array
    mean: Array
    root: Array
    tail: float = _TAILS[2]
    """Its degrees of freedom."""

    @classmethod
    def around(cls, atlas: Atlas, origin: Array, points: Array) -> Self:
        """Fit the mean and the covariance of some points, with tails that reach beyond them."""
        u = atlas.coordinates(points, origin)
        mean = u.mean(axis=0)
        covariance = (u - mean).T @ (u - mean) / len(u)
        ridge = np.diag(covariance) * len(mean) / len(u) ** 2 + 1e-24 * (1 + mean**2)
        return cls(atlas, origin, mean, np.linalg.cholesky(covariance + np.diag(ridge)))

    @functools.cached_property
    def _whitening(self) -> tuple[Array, float]:
        return np.linalg.inv(self.root).T, float(np.linalg.slogdet(self.root)[1])

    def _whitened(self, u: Array) -> Array:
        return np.asarray((u - self.mean) @ self._whitening[0])

    def _log_standard(self, squares: Array, tail: float) -> Array:
        size = len(self.mean)
        constant = math.lgamma((tail + size) / 2) - math.lgamma(tail / 2)
        constant -= size / 2 * math.log(math.pi * tail)
        return np.asarray(constant - (tail + size) / 2 * np.log1p(squares / tail))

    def log_density(self, x: Array) -> Array:
        u = self.atlas.coordinates(x, self.origin)
        white = self._whitened(u)
        standard = self._log_standard(np.einsum("ij,ij->i", white, white), self.tail)
        return standard - self._whitening[1] - self.atlas.log_stretch(u)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        white = rng.standard_normal((count, len(self.mean)))
        white /= np.sqrt(rng.chisquare(self.tail, (count, 1)) / self.tail)
        return self.atlas.points(self.mean + white @ self.root.T, self.origin)

    def refitted(self, x: Array, weights: Array) -> Self:
        """Take a step of EM on draws whose weights sum to 1, as far as their number allows.

        The scatter is divided by the sum of the draws' pulls, after Kent, Tyler and Vardi (1994).
        """
        size = len(self.mean)
        white = self._whitened(self.atlas.coordinates(x, self.origin))
        squares = np.einsum("ij,ij->i", white, white)
        trust = 1 / (1 + _DRAWS_TO_TRUST * (size + 2) * float(weights @ weights))
        tail = self.tail
        if trust > 0.5:
            tail = max(_TAILS, key=lambda one: float(weights @ self._log_standard(squares, one)))
        pulls = weights / (tail + squares)
        pulls /= pulls.sum()
        shift = trust * (pulls @ white)
        white -= shift
        scatter = trust * (pulls * white.T) @ white + (1 - trust) * np.eye(size)
        root = self.root @ np.linalg.cholesky(scatter)
        return replace(self, mean=self.mean + self.root @ shift, root=root, tail=tail)


def laplace(surface: Surface, centres: Array) -> Array:
    """Return a root (m, k, k) of the inverse curvature at each of some minima (m, k).

    The differences are taken over the lengths at which the surface has risen by a half. So a kink,
    a flat floor or a curved valley gets the width that its mass has.
    """
    count, size = centres.shape
    owners = np.repeat(np.arange(count), size)
    floors = surface(centres, np.arange(count))[0][owners]
    roots = np.tile(np.eye(size), (count, 1, 1))
    for _ in range(_PASSES):
        axes = roots.swapaxes(1, 2).reshape(-1, size)
        logs = np.zeros(len(axes))
        for halving in range(_BISECTIONS + 1):
            steps = np.exp(logs)[:, None] * axes
            ahead, up = surface(centres[owners] + steps, owners)
            behind, down = surface(centres[owners] - steps, owners)
            rises = (ahead + behind) / 2 - floors
            logs += np.where(rises < 0.5, 1, -1) * _LOG_LENGTHS / 2 ** (halving + 1)
        steps = steps.reshape(count, size, size)
        change = np.nan_to_num(up - down, posinf=0, neginf=0).reshape(count, size, size) / 2
        bends = np.clip(change @ steps.swapaxes(1, 2), -1e6, 1e6)
        bends = (bends + bends.swapaxes(1, 2)) / 2
        # At a jump no slope tells of the rise, which the lengths were chosen to make about a half.
        lacking = np.einsum("kii->ki", bends) < 0.25
        bends += lacking[:, :, None] * np.eye(size)
        values, turns = np.linalg.eigh(bends)
        roots = steps.swapaxes(1, 2) @ turns / np.sqrt(np.maximum(abs(values), _FLATTEST))[:, None]
    return roots


def laws_at(surface: Surface, atlas: Atlas, modes: Array) -> list[Student]:
    """Put a law at each of some minima (m, d) of an energy, shaped by its curvature."""

    def charted(u: Array, owners: Array) -> tuple[Array, Array]:
        heights, slopes = surface(atlas.points(u, modes[owners]), owners)
        return heights - atlas.log_stretch(u), atlas.pulled(u, modes[owners], slopes)

    # A mode on a wall lies far out in a map. The stretch draws it in until the energy holds it.
    starts = atlas.coordinates(modes, modes)
    while True:
        outward = atlas.pulled(starts, modes, np.zeros_like(modes))
        is_drawn = charted(starts, np.arange(len(modes)))[1] * outward > 0.5
        is_drawn &= abs(starts) > 2
        if not is_drawn.any():
            break
        starts = starts - is_drawn * np.sign(starts)
    centres = minima(charted, Open(starts.shape[1]), starts, np.full(len(modes), 0.1), 0.01)[0]
    roots = laplace(charted, centres)
    return [Student(atlas, *one) for one in zip(modes, centres, roots, strict=True)]
