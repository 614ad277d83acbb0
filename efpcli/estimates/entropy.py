"""The relative entropy H(m|g) = E_m U − h(m), from equally weighted particles."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.kernels.neighbours import squared_distances
from efpcli.problems.reference import Reference

NEIGHBOUR_DIMENSIONS = 6
"""Beyond this the nearest-neighbour estimate is biased: see `benchmarks/entropy.py`."""
NEIGHBOUR_PARTICLES = 20_000
_FEWEST_FOR_NEIGHBOURS = 10


class Entropy(NamedTuple):
    value: float
    method: str
    standard_error: float | None = None


def nearest_neighbour(points: Array) -> float:
    """Kozachenko and Leonenko's estimate of the differential entropy h. Repeats count once."""
    count, dimension = points.shape
    squares = squared_distances(points)
    if not squares.all():
        distinct = np.unique(points, axis=0)
        return (
            nearest_neighbour(distinct) if 2 * len(distinct) > count > len(distinct) else math.nan
        )
    log_ball = dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)
    harmonic = np.sum(1 / np.arange(1, count))
    return float(harmonic + log_ball + dimension * np.log(squares).mean() / 2)


def gaussian_ceiling(points: Array) -> float:
    """No law with these variances has a larger h. The sample's bias is taken out."""
    count, dimension = points.shape
    if count < 2 or not (variances := points.var(axis=0, ddof=1, dtype=float)).all():
        return math.nan
    return float(np.log(2 * math.pi * math.e * variances).sum() + dimension / (count - 1)) / 2


def estimate_entropy(points: Array, reference: Reference) -> Entropy:
    """An estimate in few dimensions, and a lower bound in many. NaN for a point mass."""
    count, dimension = points.shape
    energy = float(reference.potential(points).mean())
    if dimension <= NEIGHBOUR_DIMENSIONS and count >= _FEWEST_FOR_NEIGHBOURS:
        spread = nearest_neighbour(points[:NEIGHBOUR_PARTICLES].astype(float))
        return Entropy(energy - spread, "nearest_neighbour")
    return Entropy(energy - gaussian_ceiling(points), "gaussian_lower_bound")
