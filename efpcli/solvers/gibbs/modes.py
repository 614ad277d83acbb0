"""A search for modes of a Gibbs measure that lie where no grid or cloud has been."""

import functools
import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.numerics.descent import Open, Space, Surface, minima, rough_minima
from efpcli.numerics.mixture import Landmarks
from efpcli.numerics.multistart import (
    BATCH,
    batch_count,
    deepest_of_each,
    distinct_minima,
    multistart,
    steepest,
)
from efpcli.numerics.progress import tick
from efpcli.problem.domains.domain import Domain
from efpcli.problem.field.field import Field
from efpcli.problem.peaks import neglected_rows, peaks_of
from efpcli.solvers.gibbs.laplace import laws_at

_LEAST_SCALE = 1e-7
"""Of g's width. A flat prior is often written as a reference a million times too wide."""
_NEAR_WIDTHS = (0.5, 1.0, 0.35, 0.7, 0.5, 1.5)
"""Of the draws that are screened, in widths of g. In many coordinates the narrow ones meet most."""
_REACHES = (2.0, 100.0)
"""Of the starts about a mode, in its own widths."""
_ROUGH_STEPS, _CAREFUL_STEPS = 30, 200
"""The first bring a start into its basin. The others stop early unless it is badly scaled."""
_TOLERANCE = 1e-3
"""In nats: the gain of a step at which a careful descent ends."""
_STARTS, _SCREENED = 256, 2**15
"""At the usual effort: descents, and draws among which more starts are sought."""
_MOST_MODES, _MOST_ENTRIES = 12, 20_000
"""That get a law, and in all their matrices, so that a density costs about what a step does."""
_ORIGINS = 8
_STRAGGLERS, _FAR_ABOVE = 32, 2.0
"""The most that are followed down; and how far they lie above the rest, in the rest's range."""
_NEGLECTED, _FAINT = 8, 1e-3
"""Rows that get a law; and the share of the reference that holds it where its row does not."""


def surface_of(field: Field) -> Surface:
    """Return the energy W of a field's present target, which is infinite where it is NaN."""

    def surface(x: Array, _: object = None) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            energy, gradient = field.potential(Cloud.of(x, field.precision))
            gradients = field.problem.domain.tangential(
                x, from_packs(gradient, len(x)).astype(float)
            )
        heights = from_packs(energy, len(x))[:, 0].astype(float)
        return np.where(np.isnan(heights), np.inf, heights), gradients

    return surface


def search_modes(field: Field, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Descend W from so many points near and far. Returns the ends and W there, deepest first."""
    tick("searching for modes")
    descent = functools.partial(rough_minima, steps=60, confined=field.problem.domain.confined)
    return multistart(surface_of(field), field.problem.far_and_near(count, rng), descent)


class Minima(NamedTuple):
    """Where some descents have ended."""

    points: Array
    heights: Array


def _joined(*found: Minima) -> Minima:
    return Minima(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))


def _rough(surface: Surface, space: Space, starts: Array) -> Minima:
    return Minima(*rough_minima(surface, starts, _ROUGH_STEPS, space.projected))


def _distinct(surface: Surface, domain: Domain, found: Minima, most: int) -> Minima:
    """Keep the deepest end in each of so many basins, deepest first."""
    ends, heights = (array[np.argsort(found.heights)] for array in found)
    labels = distinct_minima(lambda x: surface(x, x)[0], ends, heights, most, domain.atlas)
    chosen = deepest_of_each(labels, most)
    return Minima(ends[chosen], heights[chosen])


def _polished(surface: Surface, domain: Domain, found: Minima, most: int) -> Minima:
    """Descend carefully from the distinct ends of rough descents."""
    found = _distinct(surface, domain, found, most)
    ends = found.points
    if not len(ends):
        return found
    ends, heights = minima(
        surface, domain, ends, np.full(len(ends), 1e-3), _TOLERANCE, _CAREFUL_STEPS
    )
    return _distinct(surface, domain, Minima(ends, heights), most)


def _anywhere(
    field: Field, cloud: Array, known: Array, rng: np.random.Generator, effort: float
) -> Minima:
    """Descend from far and near, from the scales below g's, from a cloud, and from steep places."""
    problem = field.problem
    domain = problem.domain
    std = problem.reference.std
    surface = in_nats(field)
    starts = 8 + round(effort * _STARTS)
    some = starts // 8
    scales = std * np.geomspace(_LEAST_SCALE, 0.5, some)[:, None]
    widths = np.resize(_NEAR_WIDTHS, batch_count(effort * _SCREENED))
    batches = (domain.spread(domain.sample(rng, BATCH), std * width) for width in widths)
    points = [
        problem.far_and_near(starts - 2 * some, rng),
        domain.spread(domain.sample(rng, some), scales),
        rng.permutation(cloud)[:some],
        known,
        steepest(surface, batches, domain.projected),
    ]
    return _rough(surface, domain, np.vstack(points))


def _around(field: Field, law: Landmarks, rng: np.random.Generator, effort: float) -> Minima:
    """Search again about one mode, in the coordinates that make it round.

    Where some directions are far stiffer than the rest, only so do descents reach other basins.
    """
    atlas, origin, (mean,), (root,) = law
    surface = in_nats(field)
    space = Open(len(mean))

    def rounded(white: Array, _: Array) -> tuple[Array, Array]:
        u = mean + white @ root.T
        heights, gradients = surface(atlas.points(u, origin), _)
        return heights - atlas.log_stretch(u), atlas.pulled(u, origin, gradients) @ root

    def scattered(count: int) -> Array:
        return np.geomspace(*_REACHES, count)[:, None] * rng.standard_normal((count, len(mean)))

    batches = (scattered(BATCH) for _ in range(batch_count(effort * _SCREENED / 4)))
    points = scattered(math.ceil(effort * _STARTS)), steepest(rounded, batches, space.projected)
    ends = atlas.points(mean + _rough(rounded, space, np.vstack(points)).points @ root.T, origin)
    return Minima(ends, surface(ends, ends)[0])


def _of_stragglers(field: Field, cloud: Array, most: int) -> Minima:
    """Descend from the points of a cloud that lie far higher than the rest.

    A shallow mode needs a law if particles sit in it. Where the mixture is thinner still than the
    Gibbs measure, no jump would ever take them out.
    """
    surface = in_nats(field)
    domain = field.problem.domain
    heights = surface(cloud, cloud)[0]
    highest = np.argsort(-heights)[:_STRAGGLERS]
    low, high = np.quantile(heights, [0.1, 0.9])
    starts = cloud[highest[heights[highest] > high + _FAR_ABOVE * (high - low)]]
    if not len(starts):
        return Minima(starts, np.zeros(0))
    return _polished(surface, domain, _rough(surface, domain, starts), most)


def _origin(domain: Domain, cloud: Array, rng: np.random.Generator) -> Array:
    """Choose the map whose cut or pole lies furthest from a cloud."""
    some = rng.permutation(cloud)[:_STARTS]
    origins = np.vstack([some[:_ORIGINS], domain.sample(rng, _ORIGINS)])
    sizes = [np.mean(domain.atlas.coordinates(some, origin) ** 2) for origin in origins]
    return np.asarray(origins[np.argmin(sizes)])


def _of_reference(field: Field, origin: Array, rng: np.random.Generator) -> Landmarks:
    """Return a law as wide as g. A Gibbs measure's tails are lighter, so a straggler can leave."""
    domain = field.problem.domain
    x = domain.spread(domain.sample(rng, _STARTS), field.problem.reference.std)
    u = domain.atlas.coordinates(x, origin)
    return Landmarks(domain.atlas, origin, u.mean(axis=0)[None], np.diag(u.std(axis=0))[None])


def _at_neglected_rows(field: Field, origin: Array) -> Landmarks:
    """Put a law where each of the rows that a mixture serves worst is likeliest.

    So far from all particles its likelihood may underflow, and then no descent feels it.
    """
    problem = field.problem
    reference = problem.reference
    likelihood, z = neglected_rows(problem, field.f, _NEGLECTED)

    def surface(x: Array, rows: Array) -> tuple[Array, Array]:
        heights = _FAINT * reference.potential(x) - likelihood(x, z[rows])
        return heights, _FAINT * reference.gradients(x) - likelihood.gradients(x, z[rows])

    return laws_at(surface, problem.domain.atlas, origin, peaks_of(problem, likelihood, z)[0])


@np.errstate(all="ignore")
def find_landmarks(
    field: Field, cloud: Array, known: Landmarks, rng: np.random.Generator, effort: float = 1.0
) -> Landmarks:
    """Search for the modes of a field's target, with a multiple of the usual effort.

    The search also sets out from a cloud, and from the modes that are known. With no effort, only
    the chart is chosen.
    """
    tick("searching for modes")
    problem = field.problem
    domain = problem.domain
    surface = in_nats(field)
    origin = _origin(domain, cloud, rng)
    most = int(np.clip(_MOST_ENTRIES / domain.dimension**2, 2, _MOST_MODES))

    found = Minima(cloud[:0], np.zeros(0))
    if effort:
        found = _anywhere(field, cloud, known.atlas.points(known.means, known.origin), rng, effort)
        found = _polished(surface, domain, found, most)
    if len(found.points) and domain.freedom > 1:
        deepest = laws_at(surface, domain.atlas, origin, found.points[:1])
        found = _polished(
            surface, domain, _joined(found, _around(field, deepest, rng, effort)), most
        )
    if effort:
        found = _joined(found, _of_stragglers(field, cloud, most))
    laws = [laws_at(surface, domain.atlas, origin, found.points), _of_reference(field, origin, rng)]
    if problem.likelihood and problem.likelihood.row_formula:
        laws.append(_at_neglected_rows(field, origin))

    means = np.vstack([one.means for one in laws])
    roots = np.vstack([one.roots for one in laws])
    is_sound = np.isfinite(np.linalg.slogdet(roots)[1] + means.sum(axis=1))
    return Landmarks(domain.atlas, origin, means[is_sound], roots[is_sound])


def in_nats(field: Field) -> Surface:
    """Return W / λ, whose exp(−·) is the field's Gibbs measure."""
    surface = surface_of(field)
    temperature = field.target.temperature

    def scaled(x: Array, _: Array) -> tuple[Array, Array]:
        heights, gradients = surface(x, _)
        return heights / temperature, gradients / temperature

    return scaled
