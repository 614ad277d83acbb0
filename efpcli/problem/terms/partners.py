"""A mean over several draws, as one of its measures feels it: E f(x, partners).

The partners stand still, so the term is linear. A single partner is summed over its whole cloud, or
through a few means if the formula has a finite rank. Several are drawn at random (Jin, Li and Liu,
2020), since all their combinations would be too many.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, Native
from efpcli.jit.compiler.signature import Doubles, Reals, Struct
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.program import Program, Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.terms.factors import Factors, factors_of
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.state import State
from efpcli.problem.terms.term import RowFormula, TermKernel
from efpcli.problem.terms.traced import RowSumKernel, TracedTerm

_IN_A_RUN = 4
"""Draws of several partners, for a block of particles in one round."""
_NO_ROW = np.zeros((1, 0))


class _BySum(RowSumKernel):
    """Sums the formula over rows of partners."""

    def __init__(self, term: "Partners", precision: str, team: ThreadTeam) -> None:
        super().__init__(term.model, np.ones((1, term.model.inputs)), precision, team)
        self.term = term
        Program(self._summing(term.rows()), team).run(0, 1)

    def _summing(self, partners: Cloud) -> list[Stage]:
        return self.summing_over(partners.in_precision(self.precision))

    def following(self, cloud: Cloud) -> list[Stage]:
        return [] if self.job.share else self._summing(self.term.rows())

    def draw_afresh(self, cloud: Cloud, seed: int) -> list[Stage]:
        term = self.term

        def draw(number: int, count: int) -> Array:
            rng = np.random.default_rng([seed, number, *term.partners])
            clouds = (term.state.clouds[place] for place in term.partners)
            return np.hstack([one.points()[rng.integers(one.count, size=count)] for one in clouds])

        return self.drawing(cloud.blocks, _IN_A_RUN, draw) if term.drawn_partners else []


@dataclass
class _Mixing(Struct):
    matrix: Doubles
    means: Doubles
    out: Reals
    rows: int
    columns: int


@Kernel
def _mix(job: _Mixing, task: int, worker: int) -> None:
    for row in range(job.rows):
        total = 0.0
        for column in range(job.columns):
            total += job.matrix[row * job.columns + column] * job.means[column]
        job.out[row] = total


class _ByMeans(RowSumKernel):
    """Weighs the particle's factors by the means of the partner's."""

    def __init__(
        self, term: "Partners", factors: Factors, precision: str, team: ThreadTeam
    ) -> None:
        super().__init__(factors.own, _NO_ROW, precision, team)
        self.term = term
        self.job.masses = np.zeros(factors.own.outputs, precision)
        self.mean = FeatureMean(factors.partner, _NO_ROW, precision, team)
        self.mixing = _Mixing(
            matrix=factors.matrix,
            means=self.mean.sums.f,
            out=self.job.masses,
            rows=factors.own.outputs,
            columns=factors.partner.outputs,
        )
        Program(self.following(term.rows()), team).run(0, 1)

    def following(self, cloud: Cloud) -> list[Stage]:
        averaging = self.mean.stages(self.term.rows().in_precision(self.precision), 1)
        return [*averaging, Stage(_mix.address(self.precision), self.mixing)]


class Partners(TracedTerm):
    """The mean of a formula of x and of z, which holds a draw of each of some measures."""

    description = "a mean over other measures"
    is_linear = is_convex = True
    reads_rows = False
    is_counted = False

    def __init__(
        self, model: TracedModel, partners: Sequence[int], state: State, share: float = 0.0
    ) -> None:
        """`share` is that of its mean which F has. A mean is felt once for each of its draws."""
        self.share = share
        self.model = model
        self.partners = partners
        self.state = state
        self.drawn_partners = _IN_A_RUN if len(partners) > 1 else 0
        self.factors = None if self.drawn_partners else factors_of(model)

    def rows(self) -> Cloud:
        """Return the partners that the formula is summed over."""
        if not self.drawn_partners:
            return self.state.clouds[self.partners[0]]
        state = self.state
        points, masses = state.draws(self.partners, state.lasting_draws, np.random.default_rng(0))
        return Cloud.of(points, "float64", masses)

    @property
    def row_formula(self) -> RowFormula:
        return RowFormula(self.model.formula, self.model.leaves, self.rows().points())

    def kernel(self, precision: str, team: ThreadTeam) -> TermKernel:
        if self.factors:
            return _ByMeans(self, self.factors, precision, team)
        return _BySum(self, precision, team)

    def natives(self, precision: str) -> Sequence[Native]:
        if self.factors:
            return [self.factors.own.gradient, self.factors.partner.predict, _mix]
        return [*super().natives(precision), self.model.tabulate]

    def summands(self, x: Array) -> Array:
        rows = self.rows()
        summands = self.model.summands(x, rows.points().astype(float))
        return np.asarray(summands * rows.count * rows.masses()[:, None])

    def mean(self, cloud: Cloud, team: ThreadTeam, draws: int = 0) -> Array:
        """Return the mean of each output, where x is drawn from a cloud.

        With several partners that is an estimate, from so many draws or as many as particles.
        """
        if self.drawn_partners:
            return self._estimate(cloud, draws or cloud.count)
        partner = self.rows()
        if self.factors:
            return self.factors.mean(cloud, partner)
        mean = FeatureMean(self.model, partner.points(), cloud.packs.dtype.name, team)
        return np.asarray(partner.masses() @ mean(cloud))

    def _estimate(self, cloud: Cloud, count: int) -> Array:
        state = State(self.state.live)
        state.clouds = [*self.state.clouds, cloud]
        state.anchors = self.state.anchors and [*self.state.anchors, cloud.masses()]
        rows, masses = state.draws([-1, *self.partners], count, np.random.default_rng(count))
        x, z = np.split(rows.astype(float), [cloud.dimension], axis=1)
        return np.asarray(masses @ self.model.values(x, z))

    def evaluator(self, precision: str, team: ThreadTeam) -> Callable[[Cloud], float]:
        if not self.drawn_partners:
            return lambda cloud: float(self.mean(cloud, team)[0])

        def as_felt(cloud: Cloud) -> float:
            rows = self.rows()
            mean = FeatureMean(self.model, rows.points(), precision, team)
            return float(rows.masses() @ mean(cloud)[:, 0])

        return as_felt

    def cancellation(self, points: Array, temperature: float) -> float:
        if not self.factors:
            return 1.0
        own, matrix, partner = self.factors
        b = own.values(points, _NO_ROW)
        c = partner.values(self.rows().points()[: len(points)], _NO_ROW)
        sizes = abs(b) @ abs(matrix) @ abs(c).T
        return float(sizes.mean() / (abs(b @ matrix @ c.T).mean() + temperature + 1e-300))

    def work(self, rows: int, particles: int) -> int:
        if self.factors:
            return self.factors.own.slowness
        return self.model.slowness * self.rows().count
