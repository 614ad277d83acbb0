"""Where a search for atoms sets out: where F is a number, from a measure that it can trust."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import InputError, NotFinite, SettingError
from efpcli.numerics.points import relief
from efpcli.problem.domains.box import Box
from efpcli.results.notices import Notice, note
from efpcli.results.numbers import vector
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.local_minima import region
from efpcli.solvers.optimum.atomic.pieces import Pieces, pieces_of
from efpcli.solvers.optimum.atomic.weights import Tolerance
from efpcli.spec.schema import DomainSpec

FIRST_ATOMS = 24
_POOL = 1024
"""Points that show what any measure can do. A list gives all of its own."""
_RETREAT = 1e-6
"""Of a side. Nearer to a wall at which a formula is 0/0, it has lost too many digits."""
_WALL_PROBES = 32
_MOST_EDGE_WORK, _MOST_EDGES = 3e9, 10**6
"""Nanoseconds of one look at all the edges, and their number."""


def without_undefined_walls(evaluator: Evaluator) -> list[Notice]:
    """Move in the walls of a box on which a formula is NaN, although it is a number beside them."""
    box = evaluator.domain
    if not isinstance(box, Box) or evaluator.problem.coupling:
        return []
    rng = np.random.default_rng(0)
    shape = _WALL_PROBES, box.dimension
    shares = np.where(rng.random(shape) < 0.5, rng.random(shape), rng.integers(2, size=shape))
    evaluator.field.set_residual(np.ones_like(evaluator.r))
    on, beside = (np.clip(shares, margin, 1 - margin) for margin in (0, _RETREAT))
    points = np.where(on == 1, box.high, box.low + on * box.sides)
    heights = evaluator.heights(np.vstack([points, box.low + beside * box.sides]))
    is_undefined = np.isnan(heights[:_WALL_PROBES]) & ~np.isnan(heights[_WALL_PROBES:])
    if not is_undefined.any():
        return []
    at_fault = on[is_undefined]
    low = box.low + _RETREAT * box.sides * (at_fault == 0).any(axis=0)
    high = box.high - _RETREAT * box.sides * (at_fault == 1).any(axis=0)
    evaluator.domain = Box(DomainSpec(kind="box", low=low.tolist(), high=high.tolist()), len(low))
    where = vector(points[is_undefined][0], 9)
    text = (
        f"The model is NaN on a wall of the box, as at x = {where}. So "
        f"the result is that of the box from {vector(low, 9)} to {vector(high, 9)}."
    )
    return [note("undefined_points", text)]


def find_pieces(evaluator: Evaluator, x: Array) -> Pieces:
    """List the pieces of the formulas that δF/δm is a sum of. `x` has some points of the domain."""
    domain = evaluator.domain
    problem = evaluator.peaks.as_given
    formulas = [term.row_formula for term in problem.terms if term.row_formula]
    if domain.points is not None or not formulas:
        return Pieces(x[:0], np.zeros(0))
    if domain.freedom < domain.dimension:  # on a sphere, edges can be found but not listed
        return pieces_of(formulas, np.tile([-1.0, 1.0], (domain.dimension, 1)), most=0)
    bounds = region(evaluator, x)
    if not domain.compact:
        given = max(abs(z[np.isfinite(z)]).max(initial=0) for *_, z in formulas)
        bounds += np.outer(np.ptp(bounds, axis=1) + 2 * given, [-1, 1])
    most = int(min(_MOST_EDGES, _MOST_EDGE_WORK * 1024 / evaluator.cost(1024)))
    found = pieces_of(formulas, bounds, most)
    is_all = domain.compact and len(formulas) == len(problem.terms)
    return found._replace(points=domain.projected(found.points), is_flat=found.is_flat and is_all)


def _spread(evaluator: Evaluator, rng: np.random.Generator, count: int) -> Array:
    peaks = evaluator.peaks.x
    domain = evaluator.domain
    if len(peaks):
        x = peaks[rng.integers(len(peaks), size=count)]
    else:
        x = domain.spread(domain.sample(rng, count), evaluator.problem.reference.std)
    x = np.unique(x if domain.points is not None else domain.projected(x), axis=0)
    is_barred = evaluator.linear(x) == np.inf
    return np.asarray(x if is_barred.all() else x[~is_barred])


def _evenly(evaluator: Evaluator, x: Array) -> Atoms:
    return evaluator.follow(x, np.full(len(x), 1 / len(x)))


def _refusal(evaluator: Evaluator, measure: Atoms) -> InputError:
    """Say why F cannot be trusted even at a measure that is spread all over the domain."""
    for _, f in evaluator.problem.means.split(evaluator.f):
        size = math.isqrt(f.shape[1])
        if not (size > 1 and size**2 == f.shape[1] and np.isfinite(f).all()):
            continue
        matrices = f.reshape(-1, size, size)
        roots = np.sqrt(abs(np.einsum("kii->ki", matrices))) + 1e-300
        rank = np.linalg.matrix_rank(matrices / roots[:, None] / roots[..., None], 1e-12).min()
        if rank < size:
            return SettingError(
                "problem.model",
                f"the mean of the feature is a singular matrix for every design, of rank {rank} "
                f"and not {size}, so no design can identify the model. Drop a regressor that is a "
                "combination of others; or, if they are only nearly so, centre and scale x in them",
            )
    if math.isfinite(measure.value):
        return NotFinite("F is lost in rounding, at every measure that was spread over the domain")
    return NotFinite("F is not finite at any of the measures that were spread over the domain")


def _all_over(evaluator: Evaluator, rng: np.random.Generator) -> tuple[Array, float]:
    """Spread a measure over many points. Returns those, the most valued first, and F's scale."""
    listed = evaluator.domain.points
    for pool in [_spread(evaluator, rng, _POOL), *([] if listed is None else [listed])]:
        measure = _evenly(evaluator, pool)
        heights = evaluator.heights(pool)
        scale = relief(heights)
        if Tolerance(scale).trusts(measure):
            return pool[np.argsort(heights)], scale
    raise _refusal(evaluator, measure)


def first_measure(
    evaluator: Evaluator, rng: np.random.Generator, count: int
) -> tuple[Atoms, float]:
    """Return equal masses on about so many points at which F can be trusted, and F's scale.

    If those will not do, more are taken, with the points that a measure on many values most.
    """
    x = _spread(evaluator, rng, count)
    measure = _evenly(evaluator, x)
    if evaluator.peaks.exist and math.isfinite(measure.value):
        return measure, 1.0
    pool, scale = _all_over(evaluator, rng)
    while not Tolerance(scale).trusts(measure):
        count *= 2
        x = np.unique(np.vstack([_spread(evaluator, rng, count), pool[: count // 2]]), axis=0)
        measure = _evenly(evaluator, x if count < 2 * len(pool) else pool)
    return measure, scale
