"""The point at which each row of a mixture is likeliest. These guide the search for atoms."""

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite
from efpcli.numerics.descent import minima
from efpcli.numerics.progress import tick
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.likelihood import LogLikelihood, Rescaled
from efpcli.problem.terms.losses.negative_log import FLOOR
from efpcli.problem.terms.models.groups import OfGroup
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment
from efpcli.results.numbers import vector

_LEAST_PEAK = -20.0
"""A row's best log-likelihood. Above it, a billionth of the mass keeps the row off the floor."""
_ROWS_AT_ONCE = 2**14
"""Their arrays stay in the cache."""


def _climbed(problem: MeasureProblem, likelihood: LogLikelihood, z: Array) -> tuple[Array, Array]:
    """Return the point at which each row is likeliest, and minus its log-likelihood there."""
    tick()
    domain = problem.domain
    starts = [np.broadcast_to(one, (len(z), len(one))) for one in problem.far_and_near(7)]
    if z.shape[1] >= problem.dimension:  # as where a row is a measurement of x, and its error
        measured = np.nan_to_num(z[:, : problem.dimension], posinf=0, neginf=0)
        starts.append(domain.projected(measured))
    best = np.argmax([likelihood(x, z) for x in starts], axis=0)
    return minima(
        lambda x, rows: (-likelihood(x, z[rows]), -likelihood.gradients(x, z[rows])), domain,
        np.array(starts)[best, np.arange(len(z))], np.full(len(z), 0.01), 1e-4, 40,
    )  # fmt: skip


def peaks_of(problem: MeasureProblem, likelihood: LogLikelihood, z: Array) -> tuple[Array, Array]:
    """Return each row's peak and its log-likelihood there, or 0 where that is not finite."""
    blocks = np.array_split(z, 1 + len(z) // _ROWS_AT_ONCE)
    parts = [_climbed(problem, likelihood, block) for block in blocks]
    x, depths = map(np.concatenate, zip(*parts, strict=True))
    return x, np.where(np.isfinite(depths), -depths, 0)


def neglected_rows(problem: MeasureProblem, f: Array, count: int) -> tuple[LogLikelihood, Array]:
    """Return a mixture's likelihood, and some of the rows to which the means f give the least."""
    ((term, own),) = (part for part in problem.means.split(f) if part[0] is problem.likelihood)
    order = np.argsort(own[:, 0])
    ranks = np.unique(np.geomspace(1, len(order), count).astype(int)) - 1
    return LogLikelihood(term.model), term.rows.z[order[ranks]]


class Peaks:
    """The peaks of a mixture's rows, in `x`. Any other problem has none.

    Where a row's likelihood would underflow even at its peak, `problem` has each row divided by the
    height of its peak, and `offset` is what F then lacks.
    """

    def __init__(self, problem: MeasureProblem) -> None:
        self.as_given = self.problem = problem
        self.offset = 0.0
        self.x = np.zeros((0, problem.dimension))
        self._logs = np.zeros(0)
        self.exist = problem.likelihood is not None
        if problem.likelihood and isinstance(problem.likelihood.model, TracedModel | OfGroup):
            self._find(problem.likelihood)

    def _find(self, moment: Moment) -> None:
        problem = self.problem
        train = problem.data.train
        likelihood = LogLikelihood(moment.model)
        self.x, self._logs = peaks_of(problem, likelihood, train.z)
        is_in_range = self._logs.min() > _LEAST_PEAK and self._logs.max() < -10 * _LEAST_PEAK
        if is_in_range or isinstance(moment.model, OfGroup):  # which is rescaled already
            return
        rescaled = moment.with_model(Rescaled(likelihood, self._logs, train.z.shape[1]))
        self.offset = -moment.loss.factor * float(train.average(self._logs))
        self._logs = 0 * self._logs
        self.problem = problem.replacing(moment, rescaled)

    def likelihoods(self, f: Array) -> Array:
        """Return the rows' likelihoods, among all the means. Any other problem has none."""
        own = (
            part for term, part in self.problem.means.split(f) if term is self.problem.likelihood
        )
        return next(own, f[:0]).ravel()

    def neglected(self, f: Array, count: int) -> Array:
        """Return the peaks of the rows that some predictions serve worst."""
        if count >= len(self.x):
            return self.x
        return self.x[np.argpartition(np.log(self.likelihoods(f)) - self._logs, count)[:count]]

    def require_every_row(self, f: Array) -> None:
        lost = np.flatnonzero(~(self.likelihoods(f) > FLOOR))
        if len(lost):
            data = self.problem.data
            row = data.encoding.inputs_in_units(data.train.z[lost[:1]])[0]
            where = f", on {data.places[0].take(lost)}" if data.places else ""
            raise NotFinite(
                f"no point was found at which the row {vector(row, 6)} has "
                f"any likelihood{where}. Widen problem.domain or problem.reference_std"
            )
