"""The kernel gradient discrepancy of Chazal, Kanagawa, Shen, Korba and Oates.

It is the kernel Stein discrepancy of m with the score s = −∇W / λ, where W follows m itself, so
it vanishes where m is stationary. The kernel is k = (1 + |x − x′|²)^(−1/2), and the value is the
root of Σ w w′ (k s·s′ + s·∇′k + s′·∇k + ∇·∇′k) over all pairs, each particle with itself too.
"""

import math
from typing import Any

import numpy as np

from efpcli.errors import SettingError
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.jit.tracing.graph import Graph
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.models.traced import TracedModel

MOST_COORDINATES = 1000
"""Past this, the kernel's formula would pass the tracer's limit."""


def _stein_kernel(graph: Graph, one: Any, other: Any) -> Any:
    """Return Stein's kernel of two particles. Each is a point with its score behind it."""
    x, s = np.split(one, 2)
    y, t = np.split(other, 2)
    square = np.sum((x - y) ** 2)
    k = (1 + square) ** -0.5
    return k * np.sum(s * t) + k**3 * (np.sum((s - t) * (x - y)) + len(x) - 3 * square * k**2)


class Discrepancy:
    """The kernel gradient discrepancy, as a function of a cloud."""

    def __init__(self, problem: MeasureProblem, precision: str, team: ThreadTeam) -> None:
        self.field = Field(problem, precision, team)
        self.team = team
        self.kernel = TracedModel(_stein_kernel, 2 * problem.dimension, 2 * problem.dimension)

    @staticmethod
    def check(problem: MeasureProblem) -> None:
        for refused, reason in (
            (problem.temperature == 0, "its score divides by the temperature, which is 0"),
            (problem.domain.compact, "its kernel is that of euclidean space"),
            (problem.dimension > MOST_COORDINATES, f"it reaches {MOST_COORDINATES:,} coordinates"),
        ):
            if refused:
                raise SettingError("record.kgd", reason)

    def __call__(self, cloud: Cloud) -> float:
        field = self.field
        weights = cloud.masses()
        field.follow(cloud)
        rows = np.hstack([cloud.points(), -field.gradients(cloud) / field.target.temperature])
        sums = FeatureMean(self.kernel, rows, "float64", self.team)(
            Cloud.of(rows, "float64", weights)
        )
        return math.sqrt(max(float(weights @ sums[:, 0]), 0.0))
