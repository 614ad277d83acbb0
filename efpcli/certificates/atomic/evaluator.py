"""F and δF/δm at measures of a few atoms, with a count of what they have cost."""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite
from efpcli.fields.field import Field
from efpcli.fields.restriction import Restriction
from efpcli.functionals.cost import step_nanoseconds
from efpcli.functionals.likelihood import LogLikelihood, Rescaled
from efpcli.functionals.losses.negative_log import FLOOR
from efpcli.functionals.models.traced import TracedModel
from efpcli.functionals.moment import Moment
from efpcli.functionals.objective import Objective
from efpcli.functionals.problem import Problem
from efpcli.kernels.cloud import BLOCK, Cloud
from efpcli.kernels.threads import ThreadTeam
from efpcli.numerics.descent import minima
from efpcli.numerics.progress import tick
from efpcli.smc.modes import far_and_near, surface_of

_LEAST_PEAK = -20.0
"""A row's best log-likelihood. Above it, a billionth of the mass keeps the row off the floor."""
_CALL = 1.5e5
"""Nanoseconds of Python around each pass over the rows."""


class Measure(NamedTuple):
    """Some atoms and their masses."""

    x: Array
    masses: Array
    value: float
    """F."""


def _peaks(problem: Problem, likelihood: LogLikelihood) -> tuple[Array, Array]:
    """Return the point at which each row is likeliest, and its log-likelihood there."""
    z = problem.data.train.z
    domain = problem.domain
    starts = [np.tile(one, (len(z), 1)) for one in far_and_near(problem, 7)]
    if z.shape[1] >= problem.dimension:  # as where a row is a measurement of x, and its error
        starts.append(
            domain.projected(np.nan_to_num(z[:, : problem.dimension], posinf=0, neginf=0))
        )
    best = np.argmax([likelihood(x, z) for x in starts], axis=0)
    return minima(
        lambda x, rows: (-likelihood(x, z[rows]), -likelihood.slopes(x, z[rows])), domain,
        np.array(starts)[best, np.arange(len(z))], np.full(len(z), 0.01), 1e-4, 40,
    )  # fmt: skip


class Evaluator:
    """F and δF/δm at measures of a few atoms."""

    def __init__(self, problem: Problem, team: ThreadTeam) -> None:
        self.offset = 0.0
        """What F lacks here."""
        self.peaks = np.zeros((0, problem.dimension))
        """For a mixture, the likeliest point of each row."""
        self._heights = np.zeros(0)
        if problem.is_mixture and isinstance(problem.feature, TracedModel):
            problem = self._keeping_far_rows(problem)
        self.problem = problem
        self.domain = problem.domain
        self.field = Field(problem, "float64", team)
        self._plain = Field(problem.uncoupled(), "float64", team)
        others = problem.with_terms(term for term in problem.terms if term is not problem.moment)
        self._others = Objective(others, "float64", team)
        self.entries = max(problem.rows, self.field.f.size)
        """Of one atom's features."""
        self.spent = 0.0
        """In nanoseconds of the model of cost."""

    def _keeping_far_rows(self, problem: Problem) -> Problem:
        moment = problem.moment
        assert moment
        likelihood = LogLikelihood(moment.model)
        train = problem.data.train
        self.peaks, depths = _peaks(problem, likelihood)
        self._heights = np.where(np.isfinite(depths), -depths, 0)
        if self._heights.min() > _LEAST_PEAK and self._heights.max() < -10 * _LEAST_PEAK:
            return problem
        model = Rescaled(likelihood, self._heights, train.z.shape[1])
        self.offset = -float(train.average(self._heights))
        self._heights = 0 * self._heights
        rescaled = Moment(model, moment.loss, train)
        return problem.with_terms(rescaled if term is moment else term for term in problem.terms)

    def cost(self, points: int, atoms: int = 0) -> float:
        """Return the nanoseconds of one pass over so many points."""
        return (
            _CALL
            + -(-points // BLOCK) * BLOCK * step_nanoseconds(self.problem, "float64", atoms) / 2
        )

    def follow(self, x: Array, masses: Array) -> Measure:
        """Take δF/δm at a measure, and return that measure with its F."""
        tick()
        problem = self.problem
        cloud = Cloud.of(x, "float64", masses)
        self.spent += self.cost(len(x), len(x))
        self.field.follow(cloud)
        value = self._others(cloud)
        if problem.moment:
            value += problem.moment.at(self.field.f)
        return Measure(x, masses, np.inf if np.isnan(value) else value)

    def surface(self, x: Array, _: object = None) -> tuple[Array, Array]:
        """Return δF/δm, which is infinite where it is not a number, and its gradient."""
        self.spent += self.cost(len(x))
        return surface_of(self.field)(x, x)

    def neglected(self, count: int) -> Array:
        """Return the peaks of the rows that the followed measure serves worst."""
        if not len(self.peaks):
            return self.peaks
        lacks = self._heights - np.log(self.field.f[:, 0])
        return self.peaks[np.argsort(-lacks, kind="stable")[:count]]

    def require_every_row(self) -> None:
        if not self.problem.is_mixture:
            return
        lost = np.flatnonzero(~(self.field.f[:, 0] > FLOOR))
        if len(lost):
            data = self.problem.data
            row = data.encoding.inputs_in_units(data.train.z[lost[:1]])[0]
            where = f", on {data.places[0].take(lost)}" if data.places else ""
            raise NotFinite(
                f"no point was found at which the row ({', '.join(f'{v:g}' for v in row[:8])}) has "
                f"any likelihood{where}. Widen problem.domain or problem.reference_std"
            )

    def on(self, x: Array) -> "Support":
        self.spent += 4 * self.cost(len(x), len(x))
        cloud = Cloud.of(x, "float64")
        linear = self._plain.energies(cloud, gradient=0, term_weight=1.0)
        return Support(Restriction(self._plain, cloud, self.problem.coupled, whole=True), linear)


class Support(NamedTuple):
    """F as a function of the masses on fixed points."""

    restriction: Restriction
    linear: Array
    """The linear terms at each point."""

    def at(self, masses: Array) -> tuple[float, Array, Array]:
        """Return F, δF/δm less its mean, and the predictions."""
        value, slope, f = self.restriction.evaluate(masses)
        value += float(masses @ self.linear)
        slope += self.linear
        return np.inf if np.isnan(value) else value, slope - masses @ slope, f
