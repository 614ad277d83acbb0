"""Whether kernels compute what F's formulas give in float64."""

from dataclasses import replace

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.data.sampling import telling_rows
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.diagnostics.stability import probe_field

_WORK, _MOST_POINTS, _FEWEST_ROWS, _MOST_ROWS = 2 * 10**6, 64, 8, 128
"""Operations of the formulas in NumPy, which take a hundredth of a second; the sample's size."""
_TOLERANCE = 2e-3
"""Of the terms' sizes: ten thousand roundings of float32, so it is a formula that has lost them."""
_ROUNDING_POINTS = 256


def _sample(problem: MeasureProblem, points: Array, precision: str) -> tuple[MeasureProblem, Array]:
    """Return the compiled terms on a few telling rows, and a few of the points."""
    terms = [term for term in problem.terms if term.formula_size]
    size = 1 + sum(term.formula_size for term in filter(None, [*terms, problem.reference_term]))
    count = int(np.clip(np.sqrt(_WORK / size), 4, _MOST_POINTS))
    # The points that lie furthest out are the likeliest to overflow.
    far = np.argsort(-np.nan_to_num(abs(points - np.median(points, axis=0)).max(axis=1)))
    chosen = [*dict.fromkeys([*far[: count // 4], *range(min(len(points), count))])][:count]
    train = problem.data.train
    most = int(np.clip(_WORK / size / count, _FEWEST_ROWS, _MOST_ROWS))
    unweighted = Data(*train.take(telling_rows(np.hstack(train), most)))
    few = problem.with_terms(terms).on(unweighted)
    if not problem.has_compiled_reference:
        few = replace(few, reference_term=None)
    return few, points[chosen].astype(precision).astype(float)


def _compiled(problem: MeasureProblem, x: Array, precision: str, team: ThreadTeam) -> Array:
    """Return by the kernels what the terms' `summands` add up to."""
    field = Field(problem, precision, team)
    cloud = Cloud.of(x, precision)
    field.follow(cloud)
    field.set_residual(problem.means.blend)
    return np.hstack([from_packs(one, len(x)) for one in field.potential(cloud, stiffness=0.0)])


def kernel_fault(
    problem: MeasureProblem, points: Array, precision: str, team: ThreadTeam
) -> str | None:
    """Return `not finite` or `far off`, if W or its gradient is so at some of these points."""
    problem, x = _sample(problem, points, precision)
    temperature = problem.temperature
    with np.errstate(all="ignore"):
        weighed = [(1.0, term.summands(x)) for term in problem.terms]
        if problem.reference_term:
            weighed.append((temperature, problem.reference_term.summands(x)))
        parts = [weight * summands for weight, summands in weighed if summands is not None]
        if not parts:
            return None
        exact = np.sum([part.mean(axis=1) for part in parts], axis=0)
        sizes = np.sum([abs(part).mean(axis=1) for part in parts], axis=0)
        found = _compiled(problem, x, precision, team)
        sound = np.isfinite(sizes).all(axis=1)
        if not np.isfinite(found[sound]).all():
            return "not finite"
        errors = found - exact
        errors[:, 1:] = problem.domain.tangential(x, errors[:, 1:])
        gradient_unit = temperature / problem.reference.std
        for part, unit in ((slice(1), temperature), (slice(1, None), gradient_unit)):
            error = np.linalg.norm(errors[sound, part], axis=1)
            scale = np.linalg.norm(sizes[sound, part], axis=1)
            # One point may have been rounded across a jump.
            if sound.any() and np.sum(error > _TOLERANCE * (scale + np.median(scale) + unit)) > 1:
                return "far off"
    return None


def rounding(problem: MeasureProblem, points: Array, precision: str, team: ThreadTeam) -> float:
    """Return how coarsely a precision holds W, in units of λ.

    Both the value and the point itself are rounded.
    """
    points = points[:_ROUNDING_POINTS]
    cloud = Cloud.of(points, precision)
    field = probe_field(problem, precision, team)
    field.follow(cloud)
    with np.errstate(all="ignore"):
        energy, gradient = (from_packs(one, len(points)) for one in field.potential(cloud))
        sizes = np.nan_to_num(np.abs(energy[:, 0]) + np.abs(points * gradient).max(axis=1))
    return float(np.median(sizes) * np.finfo(precision).eps) / problem.temperature
