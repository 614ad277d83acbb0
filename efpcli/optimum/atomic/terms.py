"""F and δF/δm at measures of a few atoms, with a count of what they have cost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import NotFinite
from efpcli.estimates.budget import tick
from efpcli.fields.field import Field
from efpcli.fields.objective import Objective
from efpcli.kernels.cloud import BLOCK, Cloud, from_packs
from efpcli.kernels.threads import ThreadTeam
from efpcli.optimum.atomic.descent import minima
from efpcli.optimum.ends import nanoseconds
from efpcli.optimum.pairs import pair_matrix
from efpcli.optimum.scouts import far_and_near
from efpcli.optimum.stationary import Nodes
from efpcli.problems.likelihood import LogLikelihood, Rescaled, is_mixture
from efpcli.problems.models.traced import NoFeature, TracedModel
from efpcli.problems.problem import Problem

_LEAST_PEAK = -20.0
"""A row's best log-likelihood. Above it, a billionth of the mass keeps the row off the floor."""
_CALL = 1.5e5
"""Nanoseconds of Python around each pass over the rows."""
_FEW_OUTPUTS = 8
"""With more, the formula of a loss's curvature is longer than differences of its slope."""


class Measure(NamedTuple):
    x: Array
    masses: Array
    value: float
    """F."""


def _peaks(problem: Problem, likelihood: LogLikelihood) -> tuple[Array, Array]:
    """Return the point at which each row is likeliest, and its log-likelihood there."""
    z, domain = problem.data.train.z, problem.domain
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


class Terms:
    def __init__(self, problem: Problem, team: ThreadTeam) -> None:
        self.offset, self.peaks = 0.0, np.zeros((0, problem.dimension))
        """What F lacks here; and for a mixture, the likeliest point of each row."""
        self._heights = np.zeros(0)
        if is_mixture(problem) and isinstance(problem.model, TracedModel):
            problem = self._keeping_far_rows(problem)
        self.problem, self.domain = problem, problem.domain
        self.field = Field(problem, "float64", team)
        self._plain = Field(replace(problem, interaction=None, functional=None), "float64", team)
        others = replace(problem, model=NoFeature(problem.dimension, problem.model.outputs))
        self._others = Objective(others, problem.data.train, "float64", team)
        self.spent = 0.0
        """In nanoseconds of a model of the cost."""

    def _keeping_far_rows(self, problem: Problem) -> Problem:
        likelihood, train = LogLikelihood(problem.model), problem.data.train
        self.peaks, depths = _peaks(problem, likelihood)
        self._heights = np.where(np.isfinite(depths), -depths, 0)
        if self._heights.min() > _LEAST_PEAK and self._heights.max() < -10 * _LEAST_PEAK:
            return problem
        model = Rescaled(likelihood, self._heights, train.z.shape[1])
        self.offset, self._heights = -float(train.average(self._heights)), 0 * self._heights
        return replace(problem, model=model)

    def cost(self, points: int, atoms: int = 0) -> float:
        """Return the nanoseconds of one pass over so many points."""
        return _CALL + -(-points // BLOCK) * BLOCK * nanoseconds(self.field, atoms) / 2

    def follow(self, x: Array, masses: Array) -> Measure:
        """Take δF/δm at a measure, and return that measure with its F."""
        tick()
        problem, cloud = self.problem, Cloud.of(x, "float64", masses)
        self.spent += self.cost(len(x), len(x))
        self.field.follow(cloud)
        value = self._others(cloud)
        if problem.fits:
            value += float(problem.loss.value(self.field.f, problem.data.train.y).mean())
        return Measure(x, masses, np.inf if np.isnan(value) else value)

    def surface(self, x: Array, _: object = None) -> tuple[Array, Array]:
        """Return δF/δm, which is infinite where it is not a number, and its gradient."""
        self.spent += self.cost(len(x))
        energy, slope = self.field.potential(Cloud.of(x, "float64"))
        heights = from_packs(energy, len(x))[:, 0]
        return np.where(np.isnan(heights), np.inf, heights), from_packs(slope, len(x))

    def neglected(self, count: int) -> Array:
        """Return the peaks of the rows that the followed measure serves worst."""
        if not len(self.peaks):
            return self.peaks
        lacks = self._heights - np.log(self.field.f[:, 0])
        return self.peaks[np.argsort(-lacks, kind="stable")[:count]]

    def require_every_row(self) -> None:
        if is_mixture(self.problem) and len(lost := np.flatnonzero(~(self.field.f[:, 0] > 1e-24))):
            data = self.problem.data
            row = data.encoding.inputs_in_units(data.train.z[lost[:1]])[0]
            where = f", on {data.places[0].take(lost)}" if data.places else ""
            raise NotFinite(
                f"no point was found at which the row ({', '.join(f'{v:g}' for v in row[:8])}) has "
                f"any likelihood{where}. Widen problem.domain or problem.reference_std"
            )

    def on(self, x: Array) -> "Support":
        self.spent += 4 * self.cost(len(x), len(x))
        problem, cloud = self.problem, Cloud.of(x, "float64")
        pairs = pair_matrix(problem.interaction, x) if problem.interaction else None
        potential = self._plain.energies(cloud, gradient=0, term_weight=1.0)
        return Support(Nodes(self._plain, cloud, problem, pairs, whole=True), potential)


class Support(NamedTuple):
    """F as a function of the masses on fixed points."""

    nodes: Nodes
    potential: Array

    def at(self, masses: Array) -> tuple[float, Array, Array | None]:
        """Return F, δF/δm less its mean, and the predictions."""
        value, slope, f = self.nodes.evaluate(masses)
        value, slope = value + float(masses @ self.potential), slope + self.potential
        return np.inf if np.isnan(value) else value, slope - masses @ slope, f

    def curvature(self, masses: Array, f: Array | None) -> Array:
        """Return F's second derivatives along the ways from the measure to each point."""
        nodes, problem = self.nodes, self.nodes.problem
        ways = np.eye(len(masses)) - masses
        found = np.zeros_like(ways) if nodes.pairs is None else ways @ nodes.pairs @ ways.T
        if problem.functional:
            moved = [nodes.derivative(masses + 1e-7 * way) for way in ways]
            found += (moved - nodes.derivative(masses)) @ ways.T / 1e-7
        if nodes.features and f is not None:
            assert nodes.features.matrix is not None
            shifts, y = nodes.features.matrix - f.ravel(), problem.data.train.y
            if f.shape[1] == 1:
                bent = shifts * problem.loss.curvature(f, y).ravel()
            elif f.shape[1] <= _FEW_OUTPUTS:
                bends = problem.loss.curvature(f, y)
                bent = np.einsum("kcd,nkd->nkc", bends, shifts.reshape(-1, *f.shape))
            else:
                moved = [problem.loss.residual(f + 1e-7 * s.reshape(f.shape), y) for s in shifts]
                bent = (moved - problem.loss.residual(f, y)) / 1e-7
            found += bent.reshape(shifts.shape) @ shifts.T / len(f)
        return np.asarray(found + found.T) / 2
