"""V* where F is a potential and a loss of a few means, such as a kernel of finite rank.

The optimum is then the Gibbs measure of a few numbers θ, which Newton's method finds while the
particles anneal. Annealing measures its log Z, and both bounds follow from that. Where F is not
convex the annealing is repeated, with the means first held at several places.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.bounds import (
    DUAL,
    GIBBS,
    figures,
    keep_linearisation,
    of_cloud,
    reweighted,
    unseen_modes,
)
from efpcli.certificates.normaliser import first_width, measure_normaliser
from efpcli.certificates.phases import distinct
from efpcli.certificates.stationary import State, settle
from efpcli.fields.features import FeatureMatrix
from efpcli.fields.field import Field
from efpcli.fields.restriction import Restriction
from efpcli.functionals.linearisation import linearise
from efpcli.functionals.objective import Objective
from efpcli.kernels.cloud import Cloud
from efpcli.measures.reference import plain_law
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import effective_share, normalised, systematic
from efpcli.results.notices import warning
from efpcli.results.optimum import Optimum, PhaseRecord
from efpcli.smc.bridge import Bridge, Walkers
from efpcli.smc.sampler import even_rise

MOST_FEATURES = 200
"""With more, their means are too noisy under the particles that are annealed."""
_PARTICLES, _LEAST_SHARE = 2048, 0.5
"""Of an annealing; and the effective sample size that Newton's steps must leave."""
_MOST_ROUNDS, _SETTLING = 1500, 6
"""Of an annealing; and those at the last temperature in which no step was held back."""
_NOISE = 3 / math.sqrt(_PARTICLES)
"""In nats: what reweighting so many particles gains by chance, in a flat direction."""
_FARTHEST = 1e4
"""In widths of the start: particles that come so far have run away."""
_SEARCHED_POINTS, _SEARCHED_FIELDS = 4096, 256
"""Of the search over the means, which need only reach the basin of the best phase."""
_TILTS = (0.3, 100.0)
"""In nats: the least and the greatest spread of a searched field over the wide sample."""
_HELD = (0.4, 0.5, 0.6, 0.7)
"""The shares of an annealing for which other starts are held. Sooner, all lead to one phase."""


class Annealed(NamedTuple):
    """Where one annealing of the means has ended."""

    value: float
    f: Array
    moments: Array
    rounds: int
    settled: bool


def _theta_of(features: FeatureMatrix, state: State, temperature: float) -> Array:
    """Return the θ whose energy is a state's field."""
    assert features.matrix is not None
    matrix = features.matrix - features.matrix.mean(axis=0)
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    fitted = np.linalg.lstsq(matrix / sizes, state.field - state.field.mean(), rcond=1e-10)[0]
    return np.asarray(fitted / sizes * len(state.f) / temperature).reshape(state.f.shape)


def _is_even(masses: Array) -> bool:
    return effective_share(masses) > _LEAST_SHARE


def _promising(field: Field, rng: np.random.Generator) -> Array | None:
    """Search the means of Gibbs measures on a wide sample, and return the θ of the least V^σ.

    A loss can have a deep well at means that no annealing passes through.
    """
    problem = field.problem
    assert problem.moment
    start = plain_law(problem.domain, first_width(problem))
    points = start.sample(rng, _SEARCHED_POINTS)
    cloud = Cloud.of(points, field.precision)
    restriction = Restriction(field, cloud, whole=True)
    base = start.potential(points) - problem.reference.potential(points) - field.tilt(cloud)
    base = np.nan_to_num(base, nan=-np.inf)
    matrix = restriction.features.matrix
    assert matrix is not None
    scales = np.geomspace(*_TILTS, _SEARCHED_FIELDS)[:, None] / (matrix.std(axis=0) + 1e-300)
    slopes = scales * rng.normal(size=scales.shape) / math.sqrt(matrix.shape[1])

    def value(slope: Array) -> float:
        tilt = matrix @ slope
        masses, log_z = normalised(base - tilt)
        entropy = -float(masses @ tilt) - log_z
        return restriction.evaluate(masses)[0] + problem.temperature * entropy

    values = np.nan_to_num([*map(value, slopes)], nan=np.inf)
    best = slopes[np.argmin(values)].reshape(problem.means_shape) * problem.rows
    return best if np.isfinite(values.min()) else None


def _anneal_means(
    field: Field, rng: np.random.Generator, held: int = 0, theta: Array | None = None
) -> Annealed:
    """Follow a stationary measure from the start of the annealing path to its end.

    For `held` rounds the field is that of θ, or else of one drawn point.
    """
    problem = field.problem
    temperature = field.problem.temperature
    assert problem.moment
    width = first_width(problem)
    points = plain_law(problem.domain, width).sample(rng, _PARTICLES)
    f = field.predict(Cloud.of(points[:1] if held else points, field.precision))
    theta = problem.moment.residual(f) / temperature if theta is None else theta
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
    x = problem.domain.embedded(cloud.points())
    moments = np.array([x.mean(axis=0), 5 * x.std(axis=0)])  # wide, as these means are noisy
    return Annealed(
        value=values[-1] if values else math.nan,
        f=f,
        moments=moments,
        rounds=number,
        settled=settled == _SETTLING,
    )


def _phases(field: Field, rng: np.random.Generator) -> list[Annealed]:
    first = _anneal_means(field, rng)
    found = [first]
    if not field.problem.is_convex and math.isfinite(first.value):
        found += [_anneal_means(field, rng, int(share * first.rounds)) for share in _HELD]
        found.append(_anneal_means(field, rng, _MOST_ROUNDS, _promising(field, rng)))
    found = [one for one in found if one.settled and math.isfinite(one.value)] or [first]
    values = [one.value for one in found]
    moments = [one.moments for one in found]
    return [found[k] for k in distinct(values, moments, field.problem.temperature)] or found


def by_means(field: Field, work: float, rng: np.random.Generator) -> Optimum | None:
    """Find the optimum, or return None if the annealing diverges."""
    problem = field.problem
    phases = _phases(field, rng) if problem.moment else []
    if phases and not math.isfinite(phases[0].value):
        return None
    line = linearise(problem, phases[0].f if phases else field.f, field.team)
    if phases:  # the means of an annealing are noisy, and a stiff F magnifies that
        better = reweighted(line, Bridge(field, line.theta, rng, first_width(problem)), work)
        if better and better.state.stationary:
            line = linearise(problem, better.state.f, field.team)
    log_z = measure_normaliser(field, line.theta, work, rng)
    points = log_z.way.draws
    masses = None
    lower, value, upper = map(line.bound, (log_z.most, log_z.middle.value, log_z.least))
    best = reweighted(line, log_z.way, work) if phases else None
    if best:
        points = best.points
        masses = best.state.masses
        lower += 0 if problem.is_convex else min(best.gain, 0) - best.fitting
        value += best.gain
        upper += best.gain + best.fitting
    objective = Objective(problem, field.precision, field.team)
    loss = objective(Cloud.of(points, field.precision, masses))

    final = figures(problem, "annealing", min(max(value, lower), upper), loss, math.inf, GIBBS)
    final["lower"] = lower
    final["upper"] = upper
    final["lower_basis"] = DUAL
    found = of_cloud(final, points, masses)
    found.notices += unseen_modes(log_z)
    if problem.is_convex:
        keep_linearisation(found, line, log_z)
    else:
        final["lower_basis"] = (
            f"the best of {2 + len(_HELD)} annealings from different means, if no phase was missed"
        )
        if not log_z.missed:
            found.arrays |= {"tangent": line.f, "tangent_bound": np.array([lower, 0.0])}
        found.phases = [
            PhaseRecord(free_energy=one.value, mean=one.moments[0].tolist()) for one in phases
        ]
        found.phases[0]["free_energy"] = final["free_energy"]
    if phases and not phases[0].settled:
        text = "The means did not come to rest, so V* may lie well below the"
        found.notices.append(warning("unsound_search", f"{text} estimate. Is F bounded below?"))
    return found
