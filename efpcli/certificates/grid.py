"""Quadrature over a particle's space, for at most three coordinates."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.fields.features import FeatureMatrix
from efpcli.fields.field import Field
from efpcli.functionals.problem import Problem
from efpcli.kernels.cloud import Cloud
from efpcli.numerics.points import mesh
from efpcli.numerics.weights import normalised
from efpcli.smc.dual import GibbsFamily

MOST_COORDINATES = 3
"""In four, an affordable grid would have some twenty points a side."""


def _amplitude_limit(problem: Problem) -> float | None:
    return problem.feature.amplitude_limit if problem.feature else None


def axis_count(problem: Problem) -> int:
    """Count the coordinates on the even grid: all but an amplitude, which factors out of the
    features.
    """
    if problem.domain.compact:
        return problem.domain.freedom
    return problem.dimension - (_amplitude_limit(problem) is not None)


def _amplitude_nodes(limit: float, narrow: float, wide: float) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes and weights, split where the clip bends the integrand."""
    inside = min(limit, 40 * wide)
    end = math.sqrt(inside**2 + 50 * wide**2)
    middle = min(400, max(24, math.ceil(6 * inside / narrow)))
    tail = min(100, math.ceil(10 * wide / narrow))
    nodes = []
    weights = []
    for low, high, count in ((-end, -inside, tail), (-inside, inside, middle), (inside, end, tail)):
        unit, unit_weights = np.polynomial.legendre.leggauss(count)
        nodes.append(low + (high - low) * (unit + 1) / 2)
        weights.append((high - low) * unit_weights / 2)
    return np.concatenate(nodes), np.concatenate(weights)


def _logs(log_weights: Array) -> Array:
    return np.asarray(log_weights - normalised(log_weights)[1])


@dataclass
class Grid:
    """An even grid, with the Gibbs measures on it."""

    axes: Array
    nodes: Array
    """A row for each point of the even grid."""
    amplitudes: Array
    """Unclipped, with their quadrature weights; one amplitude of 1 if the model has none."""
    amplitude_weights: Array
    family: GibbsFamily
    tilt: Array
    """The user's potential over λ at each point. The family counts it as a part of g."""

    @classmethod
    def build(cls, field: Field, radius: float, count: int, wide: float = 0.0) -> Self:
        """Lay a grid of `count` points a side.

        `wide` is the width of a Gaussian that the amplitudes must cover besides g.
        """
        problem = field.problem
        reference = problem.reference
        limit = _amplitude_limit(problem)
        if problem.domain.compact:
            axes, nodes, masses = problem.domain.nodes(count)
            limit = None
        else:
            axes = np.tile(np.linspace(-radius, radius, count), (axis_count(problem), 1))
            nodes = mesh(axes)
            masses = np.ones(1)
        points = nodes
        amplitudes = clipped = weights = np.ones(1)
        if limit is not None:
            amplitudes, weights = _amplitude_nodes(limit, reference.std, max(wide, reference.std))
            clipped = np.clip(amplitudes, -limit, limit)
            points = np.column_stack([np.ones(len(nodes)), nodes])
        cloud = Cloud.of(points, "float64")
        tilt = field.tilt(cloud)
        family = GibbsFamily(
            FeatureMatrix(field, cloud),
            _logs(np.log(masses) - reference.potential(points)) - tilt,
            amplitudes=clipped,
            log_amplitudes=_logs(np.log(weights) - (amplitudes / reference.std) ** 2 / 2),
        )
        return cls(axes, nodes, amplitudes, weights, family, tilt)

    def edge_mass(self, weights: Array) -> float:
        if self.family.features.field.problem.domain.compact:
            return 0.0
        return float(weights[np.abs(self.nodes).max(axis=1) > 0.9 * self.axes[0, -1]].sum())

    def gaussian(self, std: float) -> Array:
        """Return N(0, std² I), as a weight for each point and amplitude."""
        logs = -np.sum(self.nodes**2, axis=1)[:, None] - self.amplitudes**2
        return normalised(logs / (2 * std**2) + np.log(self.amplitude_weights))[0]
