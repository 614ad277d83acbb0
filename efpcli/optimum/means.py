"""V* where F has a potential and, at most, an interaction that separates into a few terms.

The optimum is then the Gibbs measure of a few numbers θ, which Newton's method finds while the
particles cool. Annealing measures its log Z, and both ends follow from that. Where F is not convex
the cooling is repeated, with the means first held at several places.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.estimates.annealing import even_rise, start_of
from efpcli.estimates.bridge import Walkers
from efpcli.estimates.budget import tick
from efpcli.estimates.tangent import Tangent, tangent_at
from efpcli.fields.field import Field
from efpcli.fields.objective import Objective
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.resample import effective_share, normalised, systematic
from efpcli.optimum.ends import (
    ERRORS,
    Normaliser,
    figures,
    first_width,
    keep_tangent,
    measure_normaliser,
    of_cloud,
)
from efpcli.optimum.phases import distinct
from efpcli.optimum.stationary import Nodes, State
from efpcli.results.notices import warning
from efpcli.results.optimum import Optimum, PhaseRecord

MOST_FEATURES = 200
"""With more, their means are too noisy under the particles that are cooled."""
_PARTICLES, _LEAST_SHARE = 2048, 0.5
"""Of a cooling; and the effective sample size that Newton's steps must leave."""
_MOST_ROUNDS, _SETTLING = 1500, 6
"""Of a cooling; and those at the last temperature in which no step was held back."""
_HELD = (0.4, 0.5, 0.6, 0.7)
"""The shares of a cooling for which other starts are held. Sooner, all lead to one phase."""
_MOST_SOLVED = 2**15
"""Draws on which the last steps are taken. Their noise then costs a few thousandths of λ."""


class Cooled(NamedTuple):
    value: float
    f: Array
    moments: Array
    rounds: int
    settled: bool


def _theta_of(nodes: Nodes, state: State, temperature: float) -> Array:
    """Return the θ whose energy is a state's field."""
    assert nodes.features and nodes.features.matrix is not None
    matrix = nodes.features.matrix - nodes.features.matrix.mean(axis=0)
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    fitted = np.linalg.lstsq(matrix / sizes, state.field - state.field.mean(), rcond=1e-10)[0]
    return np.asarray(fitted / sizes / temperature).reshape(1, -1)


def _cool(field: Field, rng: np.random.Generator, held: int = 0) -> Cooled:
    """Follow a stationary measure from the start of the annealing path to its end.

    For `held` rounds the field is that of one drawn point.
    """
    problem, temperature = field.problem, field.problem.settings.temperature
    start, y = start_of(problem, width := first_width(problem)), problem.data.train.y
    points = start.sample(rng, _PARTICLES)
    f = field.mean(Cloud.of(points[:1] if held else points, field.precision))
    walkers = Walkers(field, problem.loss.residual(f, y) / temperature, width, points, rng)
    cloud, share, log_z, free, settled, values = walkers.cloud, 0.0, 0.0, True, 0, []
    for number in range(_MOST_ROUNDS):
        tick(f"cooling, at the temperature {temperature / max(share, 1e-9):.2g}")
        excess = np.nan_to_num(walkers.excess(), nan=1e300, posinf=1e300)
        rise = even_rise(excess, 1 - share, 0.8) if free else 0.0
        share = min(share + rise, 1.0)
        logs = log_z - rise * excess - math.log(cloud.count)
        masses, log_z = normalised(logs)
        if number >= held or share == 1:
            nodes, heat = Nodes(field, cloud, problem), temperature / share
            assert nodes.features
            own = temperature * nodes.features.energies(walkers.theta)
            state, free = nodes.settle(
                logs + own / heat, own, heat, 8, lambda m: effective_share(m) > _LEAST_SHARE
            )
            free = free or effective_share(state.masses) > 0.7
            walkers.theta, masses = _theta_of(nodes, state, temperature), state.masses
            f = nodes.features.mean(masses)
            moved = temperature * nodes.features.energies(walkers.theta) - own
            log_z = normalised(logs - moved / heat)[1]
            settled = settled + 1 if free and share == 1 else 0
            values.append(state.value)
        cloud.place(cloud.points()[systematic(masses, cloud.count, rng)])
        if settled == _SETTLING or not math.isfinite(log_z):
            break
        walkers.tune_and_move(share)
    x = problem.domain.embedded(cloud.points())
    moments = np.array([x.mean(axis=0), 5 * x.std(axis=0)])  # wide, as these means are noisy
    return Cooled(values[-1] if values else math.nan, f, moments, number, settled == _SETTLING)


def _phases(field: Field, rng: np.random.Generator) -> list[Cooled]:
    found = [first := _cool(field, rng)]
    if not field.problem.loss.convex:
        found += [_cool(field, rng, int(share * first.rounds)) for share in _HELD]
    found = [one for one in found if one.settled and math.isfinite(one.value)] or [first]
    values, moments = [one.value for one in found], [one.moments for one in found]
    return [
        found[k] for k in distinct(values, moments, field.problem.settings.temperature)
    ] or found


def by_means(field: Field, work: float, rng: np.random.Generator) -> Optimum:
    problem, temperature = field.problem, field.problem.settings.temperature
    phases = _phases(field, rng) if problem.written else []
    tangent = tangent_at(field, phases[0].f if phases else 0 * field.f)
    if phases:  # the means of a cooling are noisy, and a stiff F magnifies that
        tangent = tangent_at(field, _solved(tangent, measure_normaliser(tangent, work / 8, rng))[1])
    log_z = measure_normaliser(tangent, work, rng)
    points, masses = log_z.draws[:: 1 + len(log_z.draws) // _MOST_SOLVED], None
    lower, value = tangent.bound(log_z.most), tangent.bound(log_z.middle.value)
    upper = tangent.bound(log_z.least)
    if phases:
        gain, _, masses = _solved(tangent, log_z)
        # Steps that are fitted to N draws gain about λ / 2N for each number that they fit.
        fitting = temperature * ERRORS * tangent.f.size / len(points)
        lower, value, upper = lower + min(gain, 0) - fitting, value + gain, upper + gain + fitting
    objective = Objective(problem, problem.data.train, field.precision, field.team)
    loss = objective(Cloud.of(points, field.precision, masses))
    basis = "a Gibbs measure, whose normaliser annealing has measured"
    final = figures(problem, "annealing", min(max(value, lower), upper), loss, math.inf, basis)
    final["lower"], final["upper"] = lower, upper
    final["lower_basis"] = "the tangent of a convex F, if the annealing and scouts missed no mode"
    found = of_cloud(
        final, points[:4096], None if masses is None else masses[:4096] / masses[:4096].sum()
    )
    found.measure = points, np.full(len(points), 1 / len(points)) if masses is None else masses
    if problem.loss.convex:
        keep_tangent(found, tangent, log_z)
    else:
        final["lower_basis"] = (
            f"the best of {1 + len(_HELD)} coolings from different means, if no phase was missed"
        )
        if not log_z.missed:
            found.arrays |= {"tangent": tangent.f, "tangent_bound": np.array([lower, 0.0])}
        found.phases = [
            PhaseRecord(free_energy=one.value, mean=one.moments[0].tolist()) for one in phases
        ]
        found.phases[0]["free_energy"] = final["free_energy"]
    if phases and not phases[0].settled:
        text = "The means of the interaction did not come to rest, so V* may lie well below the"
        found.notices.append(warning("unsound_search", f"{text} estimate. Is F bounded below?"))
    return found


def _solved(tangent: Tangent, log_z: Normaliser) -> tuple[float, Array, Array]:
    """Reweight draws of a tangent's Gibbs measure until they are stationary.

    Returns by how much their V^σ then exceeds the tangent's bound, their means, and the weights.
    """
    field, temperature = tangent.field, tangent.field.problem.settings.temperature
    points = log_z.draws[:: 1 + len(log_z.draws) // _MOST_SOLVED]
    nodes = Nodes(field, Cloud.of(points, field.precision), field.problem)
    assert nodes.features
    own = temperature * nodes.features.energies(tangent.theta)
    base = own / temperature - math.log(len(points))
    state, stationary = nodes.settle(base, own, temperature, 50, lambda m: effective_share(m) > 0.1)
    assert state.f is not None
    return state.value - tangent.intercept, state.f if stationary else tangent.f, state.masses
