"""A lower bound on the relative entropy between the laws of two samples, in any dimension.

For any T, KL(m | m*) ≥ E_m T − log E_m* exp T (Donsker and Varadhan). T is fitted by logistic
regression on one half of each sample, and scored on the other halves.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array

_MOST_AXES, _LANDMARKS = 64, 16
"""Of T's features, so that a few hundred points can fit them."""
_FEWEST = 40
"""Points. With fewer, the noise hides any divergence that they could show."""
_RIDGES = (1.0, 30.0, 1000.0)
"""The regression's penalties. The best one counts, which the margin of errors allows for."""
_ERRORS = 3.0
_LARGEST = 6.0
"""|T|: a few thousand points cannot vouch for a greater ratio of densities."""


class Divergence(NamedTuple):
    """What two samples show, in nats."""

    least: float
    """A lower bound on the relative entropy, beyond the noise."""
    resolution: float
    """About the least that would have shown, had it lain in T's features."""


def _features(x: Array, energies: Array, landmarks: Array) -> Array:
    """Return the principal coordinates, their squares, the energy's rank and a cluster."""
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    axes = np.linalg.svd(x, full_matrices=False)[0][:, :_MOST_AXES]
    white = np.clip(axes * math.sqrt(len(x)), -4, 4)
    ranks = energies.argsort().argsort() / len(x)
    nearest = np.argmax(x @ x[landmarks].T - np.sum(x[landmarks] ** 2, axis=1) / 2, axis=1)
    table = np.column_stack([white, white**2, ranks, ranks**2, np.eye(len(landmarks))[nearest]])
    return np.asarray((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12))


def _logistic(ours: Array, theirs: Array, ridge: float) -> Array:
    """Return the coefficients of the log ratio of two samples' densities."""
    x = np.vstack([ours, theirs])
    labels = np.arange(len(x)) < len(ours)
    weights = np.where(labels, 1, len(ours) / len(theirs))
    # Böhning's bound on the curvature makes every step safe, and needs one inverse.
    inverse = np.linalg.inv((weights * x.T) @ x / 4 + ridge * np.eye(x.shape[1]))
    coefficients = np.zeros(x.shape[1])
    for _ in range(60):
        errors = weights * (labels - (1 + np.tanh(x @ coefficients / 2)) / 2)
        coefficients += inverse @ (errors @ x - ridge * coefficients)
    return coefficients


def _score(ours: Array, theirs: Array) -> tuple[float, float]:
    """Return the bound and its variance, from T at the points of each sample."""
    ours = np.clip(ours, -_LARGEST, _LARGEST)
    # One more point at T's greatest stands for the part of m* that its sample has not met.
    ratios = np.exp(np.r_[np.clip(theirs, -_LARGEST, _LARGEST), ours.max()])
    variance = ours.var() / len(ours) + ratios.var() / ratios.mean() ** 2 / len(ratios)
    return float(ours.mean() - np.log(ratios.mean())), float(variance)


def divergence(points: Array, others: Array, energies: Array) -> Divergence:
    """Compare a sample of m with one of m*, given W at all their points, in that order.

    The halves are the first and the last points, as neighbours in a sample may be related.
    """
    count = len(points)
    if min(count, len(others)) < _FEWEST:
        return Divergence(0.0, math.inf)
    pooled = np.vstack([points, others]).astype(float)
    landmarks = np.linspace(0, len(pooled) - 1, _LANDMARKS).astype(int)
    table = np.column_stack([_features(pooled, energies, landmarks), np.ones(len(pooled))])
    ours = np.array_split(table[:count], 2)
    theirs = np.array_split(table[count:], 2)
    least = 0.0
    for ridge in _RIDGES:
        scores = []
        for fitted, scored in ((0, 1), (1, 0)):
            coefficients = _logistic(ours[fitted], theirs[fitted], ridge)
            scores.append(_score(ours[scored] @ coefficients, theirs[scored] @ coefficients))
        value, variance = np.mean(scores, axis=0)
        least = max(least, value - _ERRORS * math.sqrt(variance / 2))
    return Divergence(least, (table.shape[1] + 2 * _ERRORS**2) * (1 / count + 1 / len(others)))
