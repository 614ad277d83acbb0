"""The linear term E f(x), which a potential gives. f may be a mean over the rows of data."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.jit.tracing.graph import PARTICLE, reached
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import NO_ROWS
from efpcli.problem.terms.term import RowFormula, TermKernel
from efpcli.problem.terms.traced import RowSumKernel, TracedTerm


def rows_read_by(model: Model, rows: Data) -> Data:
    """Return the rows that a potential is a mean over: one that is empty, if it reads none."""
    return rows if model.inputs else NO_ROWS


def potential_rows(model: Model, rows: Data) -> Array:
    """Return some rows as a potential reads them, with z and y side by side."""
    return np.hstack(rows_read_by(model, rows))[:, : model.inputs]


class Linear(TracedTerm):
    """The mean of a formula of x and, if it has inputs, of a row's z and y side by side."""

    description = "a potential"
    is_linear = is_convex = True

    def __init__(self, model: TracedModel, rows: Data = NO_ROWS) -> None:
        self.model = model
        self.reads_rows = model.inputs > 0
        self.rows = rows_read_by(model, rows)
        self.is_constant = not model.formula[0].depends & PARTICLE

    @property
    def table(self) -> Array:
        """The rows as the formula reads them."""
        return potential_rows(self.model, self.rows)

    @property
    def row_formula(self) -> RowFormula:
        return RowFormula(self.model.formula, self.model.leaves, self.table)

    def on(self, rows: Data) -> Self:
        return type(self)(self.model, rows)

    def kernel(self, precision: str, team: ThreadTeam) -> TermKernel:
        kernel = RowSumKernel(self.model, self.table, precision, team)
        kernel.job.masses[:] = self.rows.shares
        return kernel

    def summands(self, x: Array) -> Array:
        return self.model.summands(x, self.table)

    def evaluator(self, precision: str, team: ThreadTeam) -> Callable[[Cloud], float]:
        mean = FeatureMean(self.model, self.table, precision, team)
        return lambda cloud: float(self.rows.average(mean(cloud)[:, 0]))

    def add_learned_gradients(
        self, sums: Mapping[str, Array], cloud: Cloud, team: ThreadTeam
    ) -> None:
        self.row_formula.add_gradients(sums, cloud, np.reshape(self.rows.shares, (-1, 1)))

    def work(self, rows: int, particles: int) -> int:
        return self.model.slowness * (rows if self.reads_rows else 1)

    def overhead(self, rows: int) -> float:
        """Return half a nanosecond an operation, for a formula that has no rows to share it."""
        return 0.0 if self.reads_rows else 0.5 * len(reached(self.model.formula))
