"""A search for modes of a Gibbs measure that lie where no grid or cloud has been."""

import functools
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.numerics.descent import Open, Space, Surface, minima, rough_minima
from efpcli.numerics.multistart import (
    BATCH,
    batch_count,
    deepest_of_each,
    distinct_minima,
    multistart,
    steepest,
)
from efpcli.numerics.progress import tick
from efpcli.numerics.student import Student, laws_at
from efpcli.problem.domains.domain import Domain
from efpcli.problem.field.field import Field

_LEAST_SCALE = 1e-7
"""Of g's width. A flat prior is often written as a reference a million times too wide."""
_NEAR_WIDTHS = (0.5, 1.0, 0.35, 0.7, 0.5, 1.5)
"""Of the draws that are screened, in widths of g. In many coordinates the narrow ones meet most."""
_REACHES = (2.0, 100.0)
"""Of the starts about a mode, in its own widths."""
_ROUGH_STEPS, _CAREFUL_STEPS = 30, 400
"""The first bring a start into its basin. The others stop early unless it is badly scaled."""
_ENOUGH = 1e-4
"""In nats: the gain of a step at which a careful descent ends."""
_SAME_LEVEL = 0.01
"""In nats: minima so alike in depth are taken for images of each other under a symmetry."""


def surface_of(field: Field) -> Surface:
    """Return the energy W of a field's present target, which is infinite where it is NaN."""

    def surface(x: Array, _: object = None) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            energy, slope = field.potential(Cloud.of(x, field.precision))
            slopes = field.problem.domain.tangential(x, from_packs(slope, len(x)).astype(float))
        heights = from_packs(energy, len(x))[:, 0].astype(float)
        return np.where(np.isnan(heights), np.inf, heights), slopes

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
    finds: Array
    """How many starts led to each, or to one that is just as deep."""


def _joined(*found: Minima) -> Minima:
    return Minima(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))


def _rough(surface: Surface, space: Space, starts: Array) -> Minima:
    ends, heights = rough_minima(surface, starts, _ROUGH_STEPS, space.projected)
    return Minima(ends, heights, np.ones(len(ends)))


def _distinct(surface: Surface, domain: Domain, found: Minima, most: int) -> Minima:
    """Keep the deepest end in each of so many basins, deepest first."""
    ends, heights, finds = (array[np.argsort(found.heights)] for array in found)
    labels = distinct_minima(lambda x: surface(x, x)[0], ends, heights, most, domain.atlas)
    chosen = deepest_of_each(labels, most)
    return Minima(ends[chosen], heights[chosen], np.bincount(labels, finds)[: len(chosen)])


def _polished(surface: Surface, domain: Domain, found: Minima, most: int) -> Minima:
    """Descend carefully from the distinct ends of rough descents."""
    ends, _, finds = found = _distinct(surface, domain, found, most)
    if not len(ends):
        return found
    ends, heights = minima(surface, domain, ends, np.full(len(ends), 1e-3), _ENOUGH, _CAREFUL_STEPS)
    return _distinct(surface, domain, Minima(ends, heights, finds), most)


def _anywhere(
    field: Field, starts: int, screened: int, cloud: Array, rng: np.random.Generator
) -> Minima:
    """Descend from far and near, from the scales below g's, from a cloud, and from steep places."""
    problem = field.problem
    domain = problem.domain
    std = problem.reference.std
    surface = in_nats(field)
    some = starts // 8
    scales = std * np.geomspace(_LEAST_SCALE, 0.5, some)[:, None]
    widths = np.resize(_NEAR_WIDTHS, batch_count(screened))
    batches = (domain.spread(domain.sample(rng, BATCH), std * width) for width in widths)
    points = [
        problem.far_and_near(starts - 2 * some, rng),
        domain.spread(domain.sample(rng, some), scales),
        rng.permutation(cloud)[:some],
        steepest(surface, batches, domain.projected),
    ]
    return _rough(surface, domain, np.vstack(points))


def _around(
    field: Field, law: Student, starts: int, screened: int, rng: np.random.Generator
) -> Minima:
    """Search again about one mode, in the coordinates that make it round.

    Where some directions are far stiffer than the rest, only so do descents reach other basins.
    """
    domain = field.problem.domain
    atlas = law.atlas
    surface = in_nats(field)
    space = Open(domain.freedom)

    def placed(white: Array) -> Array:
        return atlas.points(law.mean + white @ law.root.T, law.origin)

    def rounded(white: Array, _: Array) -> tuple[Array, Array]:
        u = law.mean + white @ law.root.T
        heights, slopes = surface(atlas.points(u, law.origin), _)
        return heights - atlas.log_stretch(u), atlas.pulled(u, law.origin, slopes) @ law.root

    def scattered(count: int) -> Array:
        return np.geomspace(*_REACHES, count)[:, None] * rng.standard_normal(
            (count, domain.freedom)
        )

    batches = (scattered(BATCH) for _ in range(batch_count(screened)))
    points = scattered(starts), steepest(rounded, batches, space.projected)
    ends = placed(_rough(rounded, space, np.vstack(points)).points)
    return Minima(ends, surface(ends, ends)[0], np.ones(len(ends)))


def find_modes(
    field: Field, starts: int, screened: int, most: int, cloud: Array, rng: np.random.Generator
) -> Minima:
    """Find up to `most` minima of W / λ, deepest first, by so many starts and screened draws."""
    tick("searching for modes")
    domain = field.problem.domain
    surface = in_nats(field)
    found = _polished(surface, domain, _anywhere(field, starts, screened, cloud, rng), most)
    if len(found.points) and domain.freedom > 1:
        deepest = laws_at(surface, domain.atlas, found.points[:1])[0]
        more = _around(field, deepest, starts, screened // 4, rng)
        found = _polished(surface, domain, _joined(found, more), most)
    is_level = abs(found.heights[:, None] - found.heights) < _SAME_LEVEL
    return found._replace(finds=is_level @ found.finds)


def in_nats(field: Field) -> Surface:
    """Return W / λ, whose exp(−·) is the field's Gibbs measure."""
    surface = surface_of(field)
    temperature = field.target.temperature

    def scaled(x: Array, _: Array) -> tuple[Array, Array]:
        heights, slopes = surface(x, _)
        return heights / temperature, slopes / temperature

    return scaled
