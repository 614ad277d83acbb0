"""Quadrature over a particle's space, for at most three coordinates."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.estimates.dual import GibbsFamily
from efpcli.fields.features import FeatureMatrix
from efpcli.fields.field import SumField
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.resample import normalised
from efpcli.problems.problem import Problem

MOST_COORDINATES = 3


def axis_count(problem: Problem) -> int:
    """Coordinates on the even grid: all but an amplitude, which factors out of the features."""
    return problem.dimension - (problem.model.amplitude_limit is not None)


def _amplitude_nodes(limit: float, narrow: float, wide: float) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights, split where the clip bends the integrand."""
    inside = min(limit, 40 * wide)
    end = math.sqrt(inside**2 + 50 * wide**2)
    middle = min(400, max(24, math.ceil(6 * inside / narrow)))
    tail = min(100, math.ceil(10 * wide / narrow))
    nodes, weights = [], []
    for low, high, count in ((-end, -inside, tail), (-inside, inside, middle), (inside, end, tail)):
        unit, unit_weights = np.polynomial.legendre.leggauss(count)
        nodes.append(low + (high - low) * (unit + 1) / 2)
        weights.append((high - low) * unit_weights / 2)
    return np.concatenate(nodes), np.concatenate(weights)


def _logs(log_weights: Array) -> Array:
    return np.asarray(log_weights - normalised(log_weights)[1])


@dataclass
class Grid:
    axis: Array
    nodes: Array
    """A row for each point of the even grid."""
    amplitudes: Array
    """Unclipped, with their quadrature weights; one amplitude of 1 if the model has none."""
    amplitude_weights: Array
    family: GibbsFamily

    @classmethod
    def build(cls, field: SumField, radius: float, count: int, wide: float = 0.0) -> Self:
        """`wide` is the width of a Gaussian that the amplitudes must cover besides g."""
        problem = field.problem
        reference, limit = problem.reference, problem.model.amplitude_limit
        axis = np.linspace(-radius, radius, count)
        mesh = np.meshgrid(*[axis] * axis_count(problem), indexing="ij")
        points = nodes = np.stack(mesh, axis=-1).reshape(-1, len(mesh))
        amplitudes = clipped = weights = np.ones(1)
        if limit is not None:
            amplitudes, weights = _amplitude_nodes(limit, reference.std, max(wide, reference.std))
            clipped = np.clip(amplitudes, -limit, limit)
            points = np.column_stack([np.ones(len(nodes)), nodes])
        family = GibbsFamily(
            FeatureMatrix(field, Cloud.of(points, "float64")),
            _logs(-reference.potential(points)),
            amplitudes=clipped,
            log_amplitudes=_logs(np.log(weights) - (amplitudes / reference.std) ** 2 / 2),
        )
        return cls(axis, nodes, amplitudes, weights, family)

    def edge_mass(self, weights: Array) -> float:
        return float(weights[np.abs(self.nodes).max(axis=1) > 0.9 * self.axis[-1]].sum())

    def gaussian(self, std: float) -> Array:
        """N(0, std² I), as a weight for each point and amplitude."""
        logs = -np.sum(self.nodes**2, axis=1)[:, None] - self.amplitudes**2
        return normalised(logs / (2 * std**2) + np.log(self.amplitude_weights))[0]
