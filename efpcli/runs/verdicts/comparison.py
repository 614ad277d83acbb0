"""A finished run's cloud, set against the optimum's sample. At any stationary measure m*,

    V^σ(m) − V^σ(m*) = D + λ KL(m | m*),

where D is how far F lies above its linearisation at m*. That needs no entropy. KL is bounded below.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.field.field import Field
from efpcli.problem.linearisation import linearise
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.results.run import GapParts
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.solvers.diagnostics.divergence import divergence

_MOST_POINTS = 8192
"""Of a cloud. More would show no gap that matters."""


def gap_parts(
    problem: MeasureProblem, algorithm: Algorithm, optimum: dict[str, Array]
) -> GapParts | None:
    """Measure the two parts of the gap, from an optimum's arrays, if it has a sample."""
    if "draws" not in optimum:
        return None
    precision = algorithm.spec.precision
    team = algorithm.team
    cloud = algorithm.cloud
    draws = optimum["draws"]
    line = linearise(problem, optimum["means"], team, Cloud.of(draws, precision))
    field = Field.of(line, precision, team)
    field.skip_own_pairs(False)
    in_f = 0.0
    if problem.has_field:
        linearised = line.intercept + float(cloud.masses() @ field.energies(cloud))
        in_f = Objective(problem, precision, team)(cloud) - linearised
    points = cloud.points()[:_MOST_POINTS]
    if np.ptp(algorithm.weights()):
        points = points[:0]
    pooled = np.vstack([points, draws])
    embedded = problem.domain.embedded
    found = divergence(
        embedded(points), embedded(draws), field.energies(Cloud.of(pooled, precision))
    )
    return GapParts(
        in_f=in_f,
        in_entropy=problem.temperature * found.least,
        resolution=problem.temperature * found.resolution,
    )
