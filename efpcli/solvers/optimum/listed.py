"""V* on a finite list of points above the temperature 0, where the normaliser is a sum."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.machine import require_memory
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.weights import normalised
from efpcli.problem.field.restriction import Restriction
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.notices import note, warning
from efpcli.results.optimum import OptimumFinal, Solution
from efpcli.solvers.optimum.atomic.evaluator import Evaluator
from efpcli.solvers.optimum.atomic.start import FIRST_ATOMS, first_measure
from efpcli.solvers.optimum.stationary import Iterate, stationary_measure

_COOLING = 3.0
"""The ratio of two temperatures, between which Newton's method needs only a few steps."""
_STARTS = 8
"""Besides the cooled one, for an F that is not convex."""
_WIDE = 1e-3
"""In λ: a gap that draws a warning."""


def _cooled(
    on_points: Restriction, log_base: Array, linear: Array, scale: float, temperature: float
) -> Iterate:
    """Follow the optimum down from a temperature at which it is nearly g."""
    field = np.zeros(len(log_base))
    stages = max(math.ceil(math.log(scale / temperature, _COOLING)), 0)
    for stage in range(stages, -1, -1):
        hot = temperature * _COOLING**stage
        state = stationary_measure(on_points, log_base - linear / hot, field, hot)
        field = state.field
    return state


def by_sum(problem: MeasureProblem, team: ThreadTeam, seed: int) -> Solution:
    """Find the mass of every point, with the bound that the linearisation there gives."""
    points = problem.domain.points
    assert points is not None
    temperature = problem.temperature
    size = 8 * len(points) ** 2 if problem.coupling else 0
    require_memory(size, "problem.domain", f"the pairs of {len(points):,} points")
    rng = np.random.default_rng(seed)
    evaluator = Evaluator(problem, team)
    scale = first_measure(evaluator, rng, FIRST_ATOMS)[1]
    log_base = -problem.reference.potential(points)
    linear = evaluator.linear(points)
    is_allowed = (log_base > -np.inf) & (linear != np.inf)
    points = points[is_allowed]
    linear = linear[is_allowed]
    log_base = log_base[is_allowed]
    on_points = Restriction(evaluator.uncoupled, Cloud.of(points, "float64"), evaluator.problem)
    state = _cooled(on_points, log_base, linear, scale, temperature)
    log_base = log_base - linear / temperature
    is_convex = problem.curves_up(points[np.argsort(-state.masses)[: 4 * FIRST_ATOMS]])
    for start in () if is_convex else rng.integers(len(points), size=_STARTS):
        field = on_points.evaluate(np.eye(1, len(points), start)[0])[1]
        other = stationary_measure(on_points, log_base, field, temperature)
        state = other if other.value < state.value else state
    if not math.isfinite(state.value):
        raise NotFinite("F is not finite on the list of points")
    logs = log_base - state.field / temperature
    gap = temperature * max(
        normalised(logs - state.mismatch / temperature)[1] - normalised(logs)[1], 0
    )
    loss = state.loss + float(state.masses @ linear)
    rounding = on_points.means.rounding(state.f, on_points.means.residual(state.f))
    offset = evaluator.peaks.offset
    value = state.value + offset
    margin = 1e-12 * (abs(value) + scale) + 2 * rounding
    final = OptimumFinal(
        free_energy=value, train_loss=loss + offset, method="sum", entropy_method="sum",
        entropy=(state.value - loss) / temperature,
        lower=value - gap - margin if is_convex else None, upper=value + margin,
        lower_basis="the linearisation's bound" if is_convex else "none: F is not convex",
        upper_basis="V^σ of the masses that were found",
    )  # fmt: skip
    if is_convex and not problem.is_convex:
        final["lower_basis"] += ", as tests find F convex"
    best = Solution(final, {}, (points, state.masses))
    if not is_convex:
        text = "V* has no lower bound, as F is not convex. A better measure may exist."
        best.notices.append(note("upper_end_only", text))
    if gap > _WIDE * temperature:
        text = f"The masses are not yet stationary, by {gap / temperature:.2g} λ. At so low a "
        best.notices.append(warning("ends_disagree", f"{text}temperature, try 0 itself."))
    return best
