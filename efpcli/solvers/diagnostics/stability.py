"""How fast the mean field reacts, and the steps that are stable for it.

κ is the top eigenvalue of the loss's curvature times the tangent kernel. Linearised, mean-field
Langevin needs Δs κ < 2, and fictitious play needs ρ = a S κ / (2 (2 − a)) < 1, with a = αΔt.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.noise import new_streams
from efpcli.jit.kernels.program import Program
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.problem.cost import work
from efpcli.problem.field.field import Field, make_field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.samplers.metric import Metric
from efpcli.solvers.samplers.ula import Ula
from efpcli.spec.schema import InnerSpec

PROBE_PARTICLES, PROBE_ROWS = 256, 512
"""A curvature is needed only to a tenth or so, which samples of this size give."""
STABLE = 0.2
"""The ρ that `auto` aims at and warnings advise."""
KINETIC_STEP_SHARE = 0.5
"""Of the step that `auto` would take. A momentum makes less of a margin."""
_STAGES = 8
"""Of the pilot run. The curvature is measured after each."""
_TURNS, _SHIFT = 4, 0.2
"""Of the power iteration in a metric, and its finite difference: about one step's length."""
_USUAL_SHIFT = 0.02
"""Of a finite difference, in widths of the reference: far above the rounding of float32."""


class Curvature(NamedTuple):
    """How stiff the mean field is, as κ, and how stiff W is for one particle."""

    kappa: float
    own: float
    """How W bends along a typical particle's stiffest direction, with the measure held still."""

    outermost: float = 0.0
    """The largest force on a particle over its distance from the rest, for a steep potential."""

    def inner_step(self) -> float:
        """Return half the limit of stability, and short enough to keep ULA's bias small."""
        return 1 / max(self.kappa, 4 * self.own, 2 * self.outermost, 1e-12)


def stability_number(rate: float, horizon: float, kappa: float) -> float:
    return rate * horizon * kappa / (2 * (2 - rate))


def stable_rate(horizon: float, kappa: float) -> float:
    """Return the αΔt at which ρ is `STABLE`."""
    return 4 * STABLE / (horizon * kappa + 2 * STABLE)


def stable_reach(rate: float) -> float:
    """Return the Sκ at which ρ is half as much again as `STABLE`, for a κ that is measured anew."""
    return 3 * STABLE * (2 - rate) / rate


def low_friction(temperature: float, width: float) -> float:
    """Return about the critical damping of the slowest motion, which only the reference holds."""
    return 2 * math.sqrt(temperature) / width


def probe_field(problem: MeasureProblem, precision: str, team: ThreadTeam) -> Field:
    return make_field(problem.on(problem.data.train.thinned(PROBE_ROWS)), precision, team)


def _size(moves: Array) -> float:
    return math.sqrt(np.mean(np.sum(moves**2, axis=1)))


def _linear_range(
    gradients: Callable[[Array], Array],
    points: Array,
    directions: Array,
    shift: float,
    precision: str,
) -> float:
    """Shorten a shift that steps over the features of W, as one that is periodic has them."""
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def curvature_at(size: float) -> float:
        change = gradients(points + size * directions) - gradients(points - size * directions)
        return float(np.median(np.linalg.norm(change, axis=1))) / size

    # A wide reference says nothing of how fine the features are. Rounding sets a floor.
    floor = max(3000 * float(np.finfo(precision).eps) * _size(points), 1e-12)
    ladder = {shift: curvature_at(shift)}
    while min(ladder) / 8 > floor:
        narrow = min(ladder) / 8
        coarser = ladder[min(ladder)]
        ladder[narrow] = curvature_at(narrow)
        if narrow <= _USUAL_SHIFT / 8 and not ladder[narrow] > 4 * coarser > 0:
            break
    # Kinks also bend more as the shift shrinks, but by less.
    least = max(ladder.values()) / (4 if shift <= _USUAL_SHIFT else 1.25)
    return next((size for size, found in ladder.items() if found >= least), shift)


def curvature(field: Field, points: Array) -> Curvature:
    """Measure the curvatures by power iteration on finite differences of the gradient, so it serves
    any functional.
    """
    rng = np.random.default_rng(0)
    points = points[:PROBE_PARTICLES]

    def gradients(at: Array, following: Array) -> Array:
        field.follow(Cloud.of(following, field.precision))
        return field.gradients(Cloud.of(at, field.precision))

    together, alone = rng.normal(size=(2, *points.shape))
    problem = field.problem
    shift = _linear_range(
        lambda at: gradients(at, points),
        points,
        alone,
        _USUAL_SHIFT * problem.reference.std,
        field.precision,
    )
    for _ in range(8):
        # The motion can gather in one particle, whose shift must still be small.
        longest = float(np.linalg.norm(together, axis=1).max())
        moves = together * shift / max(_size(together), longest / 3, 1e-100)
        together = gradients(points, points + moves) - gradients(points, points - moves)
    for _ in range(3):
        alone *= shift / np.maximum(np.linalg.norm(alone, axis=1, keepdims=True), 1e-100)
        alone = gradients(points + alone, points) - gradients(points - alone, points)
    kappa = _size(together) / max(2 * _size(moves), 1e-100)
    own = float(np.median(np.linalg.norm(alone, axis=1))) / (2 * shift)
    if problem.domain.compact:
        # Even where W is flat, a step's noise must stay short beside the domain.
        temperature = field.target.temperature
        force = _size(gradients(points, points))
        own += (
            problem.domain.curvature(force, temperature)
            + 10 * temperature / problem.domain.length**2
        )
    else:
        # Where W grows like x⁴, the particle furthest out is the one that a step throws away.
        apart = np.linalg.norm(points - points.mean(axis=0), axis=1)
        forces = np.linalg.norm(gradients(points, points), axis=1)
        return Curvature(
            kappa, own, float(np.max(forces / np.maximum(apart, min(problem.reference.std, 1))))
        )
    return Curvature(kappa, own)


def pilot(
    field: Field, points: Array, duration: float, rng: np.random.Generator
) -> tuple[Curvature, Array]:
    """Return the curvature along a short run of mean-field Langevin, and the last sound particles.

    κ grows as the weights do, so the start alone would not tell it.
    """
    problem = field.problem
    cloud = Cloud.of(points, field.precision)
    sampler = Ula(InnerSpec(), field, cloud, new_streams(rng, cloud.count))
    cost = cloud.count * work(problem, problem.rows, cloud.count) * (problem.dimension + 8)
    most = min(250, max(10, int(3e9 / cost / _STAGES)))
    found = [curvature(field, points)]
    for _ in range(_STAGES):
        tick("choosing the steps")
        if not all(map(math.isfinite, found[-1])):
            break
        points = cloud.points()
        sampler.chains.step = min(found[-1].inner_step() / 2, duration / _STAGES)
        steps = min(most, math.ceil(duration / _STAGES / sampler.chains.step))
        field.keep_features(cloud)
        Program([*field.following(cloud), *sampler.stages()], field.team).run(
            0, steps, sampler.is_quick(1)
        )
        field.space.kept_size = 0
        found.append(curvature(field, cloud.points()))
    kappa, _, outermost = np.max(found, axis=0).tolist()
    sound = all(map(math.isfinite, found[-1]))
    return Curvature(kappa, found[-1].own, outermost), cloud.points() if sound else points


def restoring(field: Field, points: Array, shape: Metric) -> float:
    """Return κ in the units of a metric, for the motions that the mean field pushes back.

    Only those can overshoot. The few particles that react most, such as close pairs, are held to
    the size of the rest: an adjusted step copes with them by itself.
    """
    points = points[:PROBE_PARTICLES].astype(float)
    cloud = Cloud.of(points, field.precision)
    domain = field.problem.domain

    def forces(moves: Array) -> Array:
        field.follow(Cloud.of(domain.confined(points + shape.lift(moves)), field.precision))
        return shape.lower(field.gradients(cloud)) / field.target.temperature

    with np.errstate(all="ignore"):
        moves = 1 + np.random.default_rng(0).normal(size=points.shape)
        still = forces(0 * moves)
        shift = 0.0
        kappa = 0.0
        for turn in range(2 * _TURNS):
            moves *= _SHIFT / max(_size(moves), 1e-100)
            answer = np.nan_to_num(forces(moves) - still, posinf=0, neginf=0)
            sizes = np.linalg.norm(answer, axis=1, keepdims=True)
            answer *= np.minimum(1, 3 * np.quantile(sizes, 0.75) / (sizes + 1e-100))
            kappa = math.copysign(_size(answer), np.vdot(answer, moves)) / _SHIFT
            if turn == _TURNS - 1:
                if kappa >= 0:
                    break
                shift = -kappa  # attraction is the strongest, so look past it
            moves = answer + shift * moves
    return max(_size(moves) / _SHIFT - shift, 0.0) if shift else kappa
