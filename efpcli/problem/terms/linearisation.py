"""The linearisation of F at a measure m̄, which bounds V^σ from below.

With W = δF/δm (m̄) and Z = ∫ exp(−W / λ) dg, Donsker and Varadhan's inequality gives, for every m,

    V^σ(m) ≥ F(m̄) − ⟨W, m̄⟩ − λ log Z + (what F(m) exceeds its linearisation by).

Where F is convex that excess is never negative, so the rest is a lower bound on V*: the dual bound.
"""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.terms.problem import MeasureProblem


class Linearisation(NamedTuple):
    """All that decides W, and the constant. `Field.of` makes a sampler's target of it."""

    problem: MeasureProblem
    f: Array
    """The predictions of m̄."""
    residual: Array
    cloud: Cloud | None
    """m̄ itself, which only coupled terms need."""
    intercept: float
    """F(m̄) − ⟨W, m̄⟩, in which the linear terms cancel."""

    @property
    def theta(self) -> Array:
        return self.residual / self.problem.temperature

    def bound(self, log_z: float) -> float:
        """Return the dual bound, given log Z."""
        return self.intercept - self.problem.temperature * log_z

    def excess(self, f: Array) -> float:
        """Return by how much the moment term, at other predictions, exceeds its linearisation."""
        moment = self.problem.moment
        if moment is None:
            return 0.0
        y = moment.rows.y
        rise = float(np.mean(moment.loss.value(f, y) - moment.loss.value(self.f, y)))
        return rise - float(np.vdot(self.residual, f - self.f)) / len(f)


def linearise(
    problem: MeasureProblem, f: Array, team: ThreadTeam, cloud: Cloud | None = None
) -> Linearisation:
    """Linearise the moment term at some predictions, and the coupled terms at a cloud."""
    intercept = 0.0
    for term in problem.coupled:
        assert cloud
        intercept += term.intercept(cloud, team)
    residual = np.zeros_like(f)
    if problem.moment:
        residual = problem.moment.residual(f)
        intercept += problem.moment.at(f) - float(np.vdot(residual, f)) / len(f)
    return Linearisation(problem, f, residual, cloud if problem.coupled else None, intercept)
