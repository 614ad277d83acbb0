"""The shape that a sampler's steps should have, from a cloud and the gradients at its points.

With Σ the covariance of the points and G that of ∇W/λ, the geometric mean of Σ and G⁻¹ is a
Gaussian target's own covariance, wherever the points lie. Seyboldt, Carlson and Carpenter (2026)
precondition Hamiltonian Monte Carlo with it.
"""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array

MOST_DENSE = 64
"""Coordinates. With more, a full matrix costs more than most gradients, and is poorly known."""
_LONGEST = 10.0
"""Times the cloud's own variance: the metric's limit where the gradient hardly varies."""
_SKEWED = 6.0
"""A ratio of principal variances that costs more in mixing than a full matrix does in time."""


class Metric(NamedTuple):
    """A preconditioner."""

    root: Array
    """L, where LLᵀ is the covariance of a step's shape: a matrix, or its diagonal alone."""
    widths: Array
    """The cloud's standard deviation along each column of L, in units of that column."""

    def lift(self, moves: Array) -> Array:
        """Return L times each row."""
        return moves @ self.root.T if self.root.ndim == 2 else moves * self.root

    def lower(self, gradients: Array) -> Array:
        """Return Lᵀ times each row."""
        return gradients @ self.root if self.root.ndim == 2 else gradients * self.root


def _robust_weights(forces: Array) -> Array:
    """Weigh down the tenth of the points with the largest forces, such as those of close pairs."""
    usual = np.quantile(np.abs(forces), 0.9, axis=0)
    sizes = np.sum((forces / np.where(usual > 0, usual, np.inf)) ** 2, axis=1)
    limit = np.quantile(sizes, 0.9) or 1
    weights = limit / np.maximum(sizes, limit)
    return np.asarray(weights / weights.sum())


def fit(offsets: Array, forces: Array, least_width: float, most: str = "full") -> Metric:
    """Fit a metric that is at `most` "full", "diagonal" or "round". `forces` is ∇W/λ."""
    count, dimension = offsets.shape
    forces = np.clip(np.nan_to_num(forces), -1e100, 1e100)
    weights = _robust_weights(forces - np.median(forces, axis=0))
    x, g = (np.sqrt(weights)[:, None] * (one - weights @ one) for one in (offsets, forces))
    spread = np.maximum(np.sum(x**2, axis=0), least_width**2)
    force_variance = np.sum(g**2, axis=0)
    if most == "round":
        spread = np.full(dimension, spread.mean())
        force_variance = np.full(dimension, force_variance.mean())
    widths = (spread * force_variance + _LONGEST**-2) ** 0.25
    diagonal = Metric(np.sqrt(spread) / widths, widths)
    if most != "full" or not 1 < dimension <= min(MOST_DENSE, count / 8):
        return diagonal
    x = x / np.sqrt(spread)
    g = g * np.sqrt(spread)
    variances, axes = np.linalg.eigh(x.T @ x)
    root = axes * np.sqrt(np.maximum(variances, 1e-12))
    force_variances, turn = np.linalg.eigh((g @ root).T @ (g @ root))
    widths = (np.maximum(force_variances, 0) + _LONGEST**-2) ** 0.25
    root = np.sqrt(spread)[:, None] * (root @ turn) / widths
    lengths = np.linalg.svd(root / diagonal.root[:, None], compute_uv=False)
    # Modes along a slanted axis show in the points alone, past Marchenko and Pastur's edge.
    slanted = variances[-1] > 1.2 * (1 + np.sqrt(dimension / count)) ** 2
    skewed = lengths[0] ** 2 > _SKEWED * lengths[-1] ** 2
    return Metric(root, widths) if slanted or skewed else diagonal
