"""A search for modes of a Gibbs measure that lie where no grid or annealing path has been."""

import functools
import math

import numpy as np

from efpcli.aliases import Array
from efpcli.fields.field import Field
from efpcli.functionals.problem import Problem
from efpcli.kernels.cloud import Cloud, from_packs
from efpcli.measures.reference import Reference
from efpcli.numerics.descent import Surface, rough_minima
from efpcli.numerics.multistart import multistart
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import normalised

_DESCENTS, _CENTRES, _DRAWS = 1024, 16, 4096
"""The last two are of the importance sample, which need only be right to a factor of e."""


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
    return multistart(surface_of(field), far_and_near(field.problem, count, rng), descent)


def far_and_near(problem: Problem, count: int, rng: np.random.Generator | None = None) -> Array:
    """Draw points all over a compact domain, or else at many times the reference's width."""
    return problem.domain.far_and_near(
        rng or np.random.default_rng(0), count, problem.reference.std
    )


def log_mass_at_modes(field: Field, draws: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """Estimate the log of the mass around the deepest points that descents find, and return those.

    It is a part of Z, so where it exceeds the whole as a pass measured it, the pass has missed a
    mode. The field must aim at the Gibbs measure, of which `draws` are some.
    """
    reference = field.problem.reference
    dimension = field.problem.dimension
    centres = search_modes(field, _DESCENTS, rng)[0][:_CENTRES]
    if field.problem.domain.compact:
        return -math.inf, centres
    # One proposal is as wide as g, and one is shaped as the draws are.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    roots = [reference.std * np.eye(dimension), axes * np.sqrt(np.abs(variances))]
    bell = Reference(1.0, dimension)
    count = _DRAWS // _CENTRES
    found = [-math.inf]
    for root in roots[: 1 + (variances[0] > 1e-20 * variances[-1])]:
        x = np.repeat(centres, count, axis=0) + bell.sample(rng, _DRAWS) @ root.T
        white, around = (np.linalg.solve(root, one.T).T for one in (x, centres))
        with np.errstate(all="ignore"):
            logs = -field.energies(Cloud.of(x, field.precision)) - reference.potential(x)
            logs -= np.logaddexp.reduce([-bell.potential(white - centre) for centre in around])
        # The largest weight is left out: one lucky draw is no evidence of a mode.
        logs = np.sort(np.where(np.isfinite(logs), logs, -1e300))[:-1]
        found.append(normalised(logs)[1] + np.linalg.slogdet(root)[1] - math.log(count))
    return max(found), centres
