"""A further moment term. The samplers hold one themselves, and any other comes with a kernel."""

from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.models.in_numpy import NumpyModel
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.term import Cells, OnPoints, RowFormula, Term, TermKernel
from efpcli.problem.terms.traced import RowSumKernel


class _Kernel(RowSumKernel):
    """Sums the features over the rows, each weighed by its residual."""

    def __init__(self, moment: Moment, precision: str, team: ThreadTeam) -> None:
        assert isinstance(moment.model, TracedModel)
        super().__init__(moment.model, moment.rows.z, precision, team)
        self.moment = moment
        self.mean = FeatureMean(moment.model, moment.rows.z, precision, team)
        self.residual = self.job.masses = np.zeros(self.mean.sums.f.shape, precision)
        self.job.batched = 0

    def _respond(self, number: int) -> None:
        self.residual[:] = self.moment.residual(self.mean.sums.f) / len(self.residual)

    def following(self, cloud: Cloud) -> list[Stage]:
        return [*self.mean.stages(cloud, len(self.residual)), Stage(stepwise=self._respond)]


class _OnPoints(OnPoints):
    def __init__(self, moment: Moment, table: Array) -> None:
        self.moment = moment
        self.table = table

    def value(self, masses: Array, derivative: Array) -> float:
        return self.moment.at(np.tensordot(masses, self.table, 1))

    def derivative(self, masses: Array) -> Array:
        residual = self.moment.residual(np.tensordot(masses, self.table, 1))
        return np.asarray(np.tensordot(self.table, residual) / len(residual))


class _Evaluated(NumpyModel):
    """A traced model's values, by NumPy."""

    def __init__(self, model: TracedModel) -> None:
        self.outputs = model.outputs
        self.values = model.values  # type: ignore[method-assign]


class FurtherMoment(Term):
    """A moment term with rows of its own."""

    description = "a second loss"
    reads_rows = False

    def __init__(self, moment: Moment) -> None:
        self.moment = moment
        self.is_convex = moment.is_convex
        self.is_compiled = moment.is_compiled
        model = moment.model
        assert isinstance(model, NumpyModel | TracedModel)
        self._model = model if isinstance(model, NumpyModel) else _Evaluated(model)

    @property
    def row_formula(self) -> RowFormula | None:
        return self.moment.row_formula

    def value(self, points: Array, weights: Array) -> float:
        return self.moment.at(self._model.mean(points, weights, self.moment.rows.z))

    def derivative(self, x: Array, points: Array, weights: Array) -> Array:
        z = self.moment.rows.z
        return self._model.energies(
            x, z, self.moment.residual(self._model.mean(points, weights, z))
        )

    def gradient(self, x: Array, points: Array, weights: Array) -> Array:
        """Return 0. Without a kernel it lies on a list of points, where nothing moves."""
        return np.zeros_like(x)

    def kernel(self, precision: str, team: ThreadTeam) -> TermKernel | None:
        return _Kernel(self.moment, precision, team) if self.is_compiled else None

    def evaluator(self, precision: str, team: ThreadTeam) -> Callable[[Cloud], float]:
        return self.moment.evaluator(precision, team).__call__

    def on_points(self, points: Array, cells: Cells | None = None) -> OnPoints:
        return _OnPoints(self.moment, self._model.table(points, self.moment.rows.z))

    def curves_up(self, near: Array, wide: Array, rng: np.random.Generator) -> bool:
        return self.moment.curves_up(near, wide, rng)

    def work(self, rows: int, particles: int) -> int:
        return self.moment.work(len(self.moment.rows.z), particles)

    def overhead(self, rows: int) -> float:
        return 0.0
