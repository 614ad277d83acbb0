"""log Z of a field's Gibbs measure, with weighted points that stand for that measure."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.bennett import bennett
from efpcli.numerics.mixture import GaussianMixture, Landmarks
from efpcli.numerics.weights import log_sum
from efpcli.problem.field.field import Field
from efpcli.solvers.gibbs.annealing import LEAPS, annealed
from efpcli.solvers.gibbs.walkers import Walkers, halves, log_density, mixtures_for

_ROUNDS, _STEPS = 4, 48
"""Of fitting and walking, before log Z is measured; and the gradients of each. Both at most."""
_DRAWS = 4096
"""From each half's mixture, at the usual effort. A good one then gives log Z to about 0.005."""
_POOR = 0.05
"""A standard error at which the points and the mixture hardly overlap."""
_LOST = 0.01
"""Of a cell's mass: what is left of it where it counts as lost."""
_STAGES = (24, 96)
"""Of the annealings that are tried in turn, at the usual effort."""


class Gibbs(NamedTuple):
    """What is known of a Gibbs measure."""

    log_z: float
    error: float
    """The standard error of log Z."""
    points: Array
    weights: Array
    mixtures: list[GaussianMixture]


def _by_mixture(
    field: Field, own: Array, mixture: GaussianMixture, count: int, rng: np.random.Generator
) -> Gibbs:
    """Set some points against draws from a mixture, whose laws part the space into cells."""
    points = np.vstack([own, mixture.sample(rng, count)])
    parts = np.hstack([mixture.parts(some) for some in np.array_split(points, 1 + count // _DRAWS)])
    logs = log_density(field, points) - log_sum(parts)
    found = bennett(logs[: len(own)], logs[len(own) :], parts.argmax(axis=0))
    return Gibbs(found.log_z, found.error, points, found.weights, [mixture])


def _cells(points: Array, mixtures: list[GaussianMixture]) -> Array:
    return np.asarray(mixtures[0].parts(points).argmax(axis=0))


def _completed(new: Gibbs, old: Gibbs) -> Gibbs:
    """Give an annealing's estimate the cells that it has lost, as the mixture's draws met them.

    An annealing gives no mass to a mode that none of its paths has reached. Even a light one
    matters, as a stiff F may need it.
    """
    log_z = max(new.log_z, old.log_z)
    weights, old_weights = (one.weights * math.exp(one.log_z - log_z) for one in (new, old))
    cells, old_cells = (_cells(one.points, new.mixtures) for one in (new, old))
    met = np.bincount(old_cells, old_weights)
    is_lost = (np.bincount(cells, weights, len(met))[: len(met)] < _LOST * met)[old_cells]
    total = weights.sum() + old_weights[is_lost].sum()
    lost_share = old_weights[is_lost].sum() / total
    doubt = lost_share * min(old.error, 1)  # at the worst, none of that mass is there
    return Gibbs(
        log_z=log_z + float(np.log(total)),
        error=math.hypot(new.error, doubt),
        points=np.vstack([new.points, old.points[is_lost]]),
        weights=np.r_[weights, old_weights[is_lost]] / total,
        mixtures=new.mixtures,
    )


@np.errstate(all="ignore")
def normalise(
    field: Field,
    cloud: Array,
    landmarks: Landmarks,
    rng: np.random.Generator,
    effort: float = 1.0,
    spare: float = math.inf,
) -> Gibbs:
    """Walk from a cloud to the field's Gibbs measure, and measure its Z.

    It anneals only if that cannot take more than the `spare` gradients.
    """
    walkers = Walkers(field, cloud, rng)
    mixtures = mixtures_for(cloud, landmarks, rng)
    levels = []
    for _ in range(_ROUNDS):
        walkers.walk(mixtures, rng, round(_STEPS * math.sqrt(effort)), hops=True)
        x = walkers.points()
        # They still cover the cloud, as the optimum may lie nearer to that than to its response.
        others = (
            rng.permutation(np.vstack([x[half], cloud[half]])) for half in halves(len(x))[::-1]
        )
        mixtures = [one.refitted(points, 2) for one, points in zip(mixtures, others, strict=True)]
        logs = log_density(field, x)
        levels.append(logs.mean())
        if len(levels) > 1 and not levels[-1] - levels[-2] > 4 * logs.std() / math.sqrt(len(x)):
            break  # they have arrived

    pairs = zip(mixtures, halves(len(x)), strict=True)
    one, other = (_by_mixture(field, x[half], q, round(effort * _DRAWS), rng) for q, half in pairs)
    best = plain = Gibbs(
        log_z=float(np.logaddexp(one.log_z, other.log_z)) - math.log(2),
        error=max(math.hypot(one.error, other.error), abs(one.log_z - other.log_z)) / 2,
        points=np.vstack([one.points, other.points]),
        weights=np.r_[one.weights, other.weights] / 2,
        mixtures=mixtures,
    )

    can_anneal = effort * sum(_STAGES) * (LEAPS + 2) * len(x) < spare
    for stages in _STAGES if can_anneal else ():
        if best.error < _POOR / math.sqrt(effort):
            break
        own, ends, drawn = annealed(walkers, round(effort * stages), rng)
        points = np.vstack([x[: len(own)], ends])
        found = bennett(own, drawn, _cells(points, mixtures))
        second = Gibbs(found.log_z, found.error, points, found.weights, mixtures)
        second = _completed(second, plain)
        has_all_mass = second.log_z + 4 * second.error > best.log_z - 4 * best.error
        if second.error < best.error and has_all_mass:
            best = second
    return best
