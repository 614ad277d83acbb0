"""A search for modes of a Gibbs measure that lie where no grid or annealing path has been."""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite, SettingError
from efpcli.estimates.budget import tick
from efpcli.fields.field import Field
from efpcli.kernels.cloud import Cloud, from_packs
from efpcli.kernels.resample import normalised
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.causes import require_every_row
from efpcli.problems.problem import Problem
from efpcli.problems.reference import Reference
from efpcli.problems.user.modes import descended

_SCOUTS, _CENTRES, _DRAWS = 1024, 16, 4096
"""The last two are of the importance sample, which need only be right to a factor of e."""
_ENDLESS = 1e12
"""In widths of the reference: a scout that has come so far, and is the deepest, has run away."""
_PROBES = 2048
"""Draws from g, which meet any region that holds a hundredth of it."""


class Landscape:
    """The energy W of a field's present target, as a function of points."""

    def __init__(self, field: Field) -> None:
        self.field, self.domain = field, field.problem.domain
        self._slopes = np.zeros(0)

    def __call__(self, x: Array) -> Array:
        """Return W, which is infinite where it is not a number."""
        with np.errstate(all="ignore"):
            energy, slope = self.field.potential(Cloud.of(x, self.field.precision))
            self._slopes = from_packs(slope, len(x)).astype(float)
            if self.domain.tangent:
                self._slopes -= x * np.sum(x * self._slopes, axis=1, keepdims=True)
        values = from_packs(energy, len(x))[:, 0].astype(float)
        return np.where(np.isnan(values), np.inf, values)

    def descended(self, x: Array, steps: int = 60) -> tuple[Array, Array]:
        """Descend from each point. Returns the ends and W there, deepest first."""
        tick("scouting")
        with np.errstate(all="ignore"):
            # The gradient is always asked for where the energy just was.
            x, depths = descended(self, lambda x: self._slopes, x, steps, self.domain.confined)
        order = np.argsort(depths)
        return x[order], depths[order]

    def scouted(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Descend from so many points near and far."""
        return self.descended(far_and_near(self.field.problem, count, rng))


def far_and_near(problem: Problem, count: int, rng: np.random.Generator | None = None) -> Array:
    """Draw points all over a compact domain, or else at many times the reference's width."""
    return problem.domain.far_and_near(
        rng or np.random.default_rng(0), count, problem.reference.std
    )


def scouted_log_z(field: Field, draws: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """Estimate the log of the mass around the deepest points that scouts find, and return those.

    It is a part of Z, so where it exceeds the whole as a pass measured it, the pass has missed a
    mode. The field must aim at the Gibbs measure, of which `draws` are some.
    """
    reference, dimension = field.problem.reference, field.problem.dimension
    centres = Landscape(field).scouted(_SCOUTS, rng)[0][:_CENTRES]
    if field.problem.domain.compact:
        return -math.inf, centres
    # One proposal is as wide as g, and one is shaped as the draws are.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    roots = [reference.std * np.eye(dimension), axes * np.sqrt(np.abs(variances))]
    bell, count, found = Reference(1.0, dimension), _DRAWS // _CENTRES, [-math.inf]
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


def require_numbers(problem: Problem) -> None:
    """Refuse a potential that is NaN where the reference has mass, or falls without end."""
    if problem.settings.temperature:
        require_every_row(problem)
    if not problem.potential:
        return
    x = problem.reference.sample(np.random.default_rng(0), _PROBES)
    rows = problem.potential_rows(problem.data.train)
    with np.errstate(all="ignore"):
        values = problem.potential.values(x, rows[np.arange(_PROBES) % len(rows)])[:, 0]
    if len(bad := x[np.isnan(values)]):
        where = ", ".join(
            f"{one:.3g}" for one in bad[np.abs(bad).sum(axis=1).argsort()[len(bad) // 2]][:8]
        )
        share = len(bad) / _PROBES
        raise NotFinite(
            f"the potential is NaN at x = ({where}), and in {share:.0%} of the cases tried"
        )
    if not (problem.has_field or problem.domain.compact):
        field = Field(problem, "float64", ThreadTeam(1))
        ends, depths = Landscape(field).scouted(64, np.random.default_rng(0))
        if depths[0] == -math.inf or abs(ends[0]).max() > _ENDLESS * problem.reference.std:
            raise SettingError(
                "problem.model",
                "F has no least value: far out, the potential falls, and the reference does not "
                "hold it. Give it a term that grows, or keep to a box with problem.domain",
            )
