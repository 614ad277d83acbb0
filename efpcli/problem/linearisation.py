"""The linearisation of F at a measure m̄, which bounds V^σ from below.

With W = δF/δm (m̄) and Z = ∫ exp(−W / λ) dg, Donsker and Varadhan's inequality gives, for every m,

    V^σ(m) ≥ F(m̄) − ⟨W, m̄⟩ − λ log Z + (what F(m) exceeds its linearisation by).

Where F is convex that excess is never negative, so the rest is a lower bound on V*: the dual bound.
"""

from typing import NamedTuple

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.measure_problem import MeasureProblem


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
        """Return by how much the moment terms, at other means, exceed their linearisation."""
        means = self.problem.means
        return means.value(f) - means.value(self.f) - means.inner(self.residual, f - self.f)


def linearise(
    problem: MeasureProblem, f: Array, team: ThreadTeam, cloud: Cloud | None = None
) -> Linearisation:
    """Linearise the moment terms at some means, and the coupled terms at a cloud."""
    residual = problem.means.residual(f)
    intercept = problem.means.value(f) - problem.means.inner(residual, f)
    for term in problem.coupled:
        assert cloud
        intercept += term.intercept(cloud, team)
    return Linearisation(problem, f, residual, cloud if problem.coupled else None, intercept)
