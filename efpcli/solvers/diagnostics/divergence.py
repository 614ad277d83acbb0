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


def _features(x: Array, energies: Array, telling: Array) -> Array:
    """Return whitened coordinates, their squares, the energy's rank, a cluster and a constant.

    The axes are those along which the points with the indices `telling` differ most from all.
    """
    x = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
    white = np.linalg.svd(x, full_matrices=False)[0][:, :_MOST_AXES] * math.sqrt(len(x))
    white = np.clip(white @ np.linalg.eigh(white[telling].T @ white[telling])[1], -4, 4)
    ranks = energies.argsort().argsort() / len(x)
    landmarks = x[np.linspace(0, len(x) - 1, _LANDMARKS).astype(int)]
    nearest = np.argmax(x @ landmarks.T - np.sum(landmarks**2, axis=1) / 2, axis=1)
    table = np.column_stack([white, white**2, ranks, ranks**2, np.eye(_LANDMARKS)[nearest]])
    table = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12)
    return np.column_stack([table, np.ones(len(x))])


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
    ours = np.array_split(np.arange(count), 2)
    theirs = np.array_split(np.arange(count, len(pooled)), 2)
    scores = np.zeros((len(_RIDGES), 2))
    for fitted, scored in ((0, 1), (1, 0)):
        table = _features(pooled, energies, ours[fitted])
        for k, ridge in enumerate(_RIDGES):
            t = table @ _logistic(table[ours[fitted]], table[theirs[fitted]], ridge)
            scores[k] += _score(t[ours[scored]], t[theirs[scored]])
    values, variances = scores.T
    least = max(float(np.max(values - _ERRORS * np.sqrt(variances))) / 2, 0.0)
    return Divergence(least, (table.shape[1] + 2 * _ERRORS**2) * (1 / count + 1 / len(others)))
