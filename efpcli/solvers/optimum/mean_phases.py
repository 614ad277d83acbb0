"""The stationary measures of a potential and a loss of a few means.

Each is the Gibbs measure of a few numbers θ. Newton's method finds those roughly while particles
anneal, and then closely on the draws of a fitted proposal. Where F is not convex the annealing is
repeated with the means first held at several places, and the means are searched for a deeper well.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import effective_share, normalised, systematic
from efpcli.problem.domains.reference import plain_law
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.field.field import Field
from efpcli.problem.field.restriction import Restriction
from efpcli.solvers.gibbs.annealing import aim
from efpcli.solvers.gibbs.bridge import Walkers
from efpcli.solvers.gibbs.proposal import Effort, fit_proposal
from efpcli.solvers.gibbs.sampler import even_rise
from efpcli.solvers.gibbs.stationary import Iterate, settle
from efpcli.solvers.gibbs.tilts import Tilts
from efpcli.solvers.optimum.grids.phases import distinct
from efpcli.solvers.optimum.normaliser import first_width

_PARTICLES, _LEAST_SHARE = 2048, 0.5
"""Of an annealing; and the effective sample size that Newton's steps must leave."""
_MOST_ROUNDS, _SETTLING = 1500, 6
"""Of an annealing; and those at the last temperature in which no step was held back."""
_NOISE = 3 / math.sqrt(_PARTICLES)
"""In nats: what reweighting so many particles gains by chance, in a flat direction."""
_FARTHEST = 1e4
"""In widths of the start: particles that come so far have run away."""
_EFFORT = Effort(starts=256, screened=2**16, draws=4096, rounds=6)
_DRAWS, _MOST_FITS = 2**15, 8
"""On which Newton's method works, whose noise then costs a few thousandths of λ; and its fits."""
_LEAST_EVENNESS = 0.03
"""The effective share of the draws that serves."""
_HELD = (0.4, 0.5, 0.6, 0.7)
"""The shares of an annealing for which other starts are held. Sooner, all lead to one phase."""


class MeansPhase(NamedTuple):
    """Where one search for a stationary measure has ended."""

    value: float
    f: Array
    points: Array
    moments: Array
    rounds: int
    settled: bool


def _theta_of(features: FeatureMatrix, state: Iterate, temperature: float) -> Array:
    """Return the θ whose energy is a state's field."""
    assert features.matrix is not None
    matrix = features.matrix - features.matrix.mean(axis=0)
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    fitted = np.linalg.lstsq(matrix / sizes, state.field - state.field.mean(), rcond=1e-10)[0]
    return np.asarray(fitted / sizes / features.means.shares / temperature)


def _is_even(masses: Array, least: float = _LEAST_SHARE) -> bool:
    return effective_share(masses) > least


def _moments(field: Field, points: Array) -> Array:
    """Return the means, and the widths within which those of another phase count as the same."""
    x = field.problem.domain.embedded(points)
    return np.array([x.mean(axis=0), 5 * x.std(axis=0)])


def _anneal_means(field: Field, rng: np.random.Generator, held: int = 0) -> MeansPhase:
    """Follow a stationary measure from the start of the annealing path to its end.

    For `held` rounds the field is that of one drawn point.
    """
    problem = field.problem
    temperature = field.problem.temperature
    width = first_width(problem)
    points = plain_law(problem.domain, width).sample(rng, _PARTICLES)
    f = field.predict(Cloud.of(points[:1] if held else points, field.precision))
    theta = problem.means.residual(f) / temperature
    walkers = Walkers(field, theta, width, points, rng)
    cloud = walkers.cloud
    share = 0.0
    log_z = 0.0
    free = True
    settled = 0
    values = []
    for number in range(_MOST_ROUNDS):
        tick(f"annealing, at the temperature {temperature / max(share, 1e-9):.2g}")
        excess = np.nan_to_num(walkers.excess(), nan=1e300, posinf=1e300)
        rise = even_rise(excess, 1 - share, 0.8) if free else 0.0
        share = min(share + rise, 1.0)
        logs = log_z - rise * excess - math.log(cloud.count)
        masses, log_z = normalised(logs)
        if number >= held or share == 1:
            restriction = Restriction(field, cloud)
            features = restriction.features
            heat = temperature / share
            own = temperature * features.energies(walkers.theta)
            state = settle(restriction, logs + own / heat, own, heat, 8, _is_even)
            before = restriction.evaluate(masses)[0] - float(masses @ own) - heat * log_z
            # Along a symmetry the means never rest, as the sample's noise always shows a way down.
            rests = state.stationary or before - state.value < _NOISE * heat
            free = rests or effective_share(state.masses) > 0.7
            walkers.theta = _theta_of(features, state, temperature)
            masses = state.masses
            f = state.f
            moved = temperature * features.energies(walkers.theta) - own
            log_z = normalised(logs - moved / heat)[1]
            settled = settled + 1 if rests and share == 1 else 0
            values.append(state.value)
        cloud.place(cloud.points()[systematic(masses, cloud.count, rng)])
        if not (math.isfinite(log_z) and abs(cloud.packs).max() < _FARTHEST * width):
            values = []
            settled = 0
            break
        if settled == _SETTLING:
            break
        walkers.tune_and_move(share)
    return MeansPhase(
        value=values[-1] if values else math.nan,
        f=f,
        points=cloud.points(),
        moments=_moments(field, cloud.points()),
        rounds=number,
        settled=settled == _SETTLING,
    )


def _tilts(
    field: Field, theta: Array, cloud: Array, rng: np.random.Generator
) -> tuple[Tilts, float] | None:
    """Draw from a proposal for the Gibbs measure of θ, unless none fits it well.

    Also returns the effective share of those draws.
    """
    aim(field, theta)
    fit = fit_proposal(field, cloud, _EFFORT, rng)
    if not fit or fit.sample.evenness < _LEAST_EVENNESS or fit.left_out > _LEAST_EVENNESS:
        return None
    tilts = Tilts.drawn(field, theta, fit.proposal, _DRAWS, rng)
    return tilts, effective_share(tilts.settled(theta, 0).masses)


def _polished(
    field: Field, theta: Array, cloud: Array, rng: np.random.Generator
) -> tuple[MeansPhase, Tilts] | None:
    """Take Newton's steps from θ, with a new proposal whenever they have outrun the last."""
    temperature = field.problem.temperature
    for number in range(_MOST_FITS):
        drawn = _tilts(field, theta, cloud, rng)
        if not drawn:
            break
        tilts, evenness = drawn
        before = tilts.settled(theta, 0)
        state = tilts.settled(theta, 20, len(tilts.base) * evenness / 8)
        theta = _theta_of(tilts.restriction.features, state, temperature)
        cloud = tilts.restriction.points[systematic(state.masses, _PARTICLES, rng)]
        is_near = state.stationary and _is_even(state.masses, evenness / 2)
        if is_near or before.value - state.value < _NOISE * temperature / 4:
            moments = _moments(field, cloud)
            return MeansPhase(state.value, state.f, cloud, moments, number, True), tilts
    return None


def _distinct(field: Field, found: list[MeansPhase]) -> list[MeansPhase]:
    values = [one.value for one in found]
    moments = [one.moments for one in found]
    return [found[k] for k in distinct(values, moments, field.problem.temperature)] or found


def find_phases(field: Field, rng: np.random.Generator) -> tuple[list[MeansPhase], bool]:
    """Return the phases that were found, best first, and whether proposals have made them exact."""
    problem = field.problem
    first = _anneal_means(field, rng)
    if not math.isfinite(first.value):
        return [first], False
    rough = [first]
    if not problem.is_convex:
        rough += [_anneal_means(field, rng, int(share * first.rounds)) for share in _HELD]
    rough = _distinct(
        field, [one for one in rough if one.settled and math.isfinite(one.value)] or [first]
    )
    exact = []
    for one in rough:
        theta = problem.means.residual(one.f) / problem.temperature
        polished = _polished(field, theta, one.points, rng)
        if not polished:
            return rough, False
        exact.append(polished)
    if not (problem.is_convex or problem.means.is_quadratic):
        phase, near = min(exact, key=lambda pair: pair[0].value)
        untilted = _tilts(field, np.zeros_like(phase.f), phase.points, rng)
        for tilts in (near, untilted[0]) if untilted else (near,):
            searched = _polished(field, tilts.deepest(rng), phase.points, rng)
            exact += [searched] if searched else []
    return _distinct(field, [phase for phase, _ in exact]), True
