"""log Z of a Gibbs measure in any dimension, from both sides.

A pilot pass of `annealing.py` spaces the stages and tunes their steps. Later passes keep to those,
so going forward puts log Z too low on average, and going back from draws of μ puts it too high.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.noise import new_streams
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import normalised, systematic
from efpcli.problem.domains.reference import plain_law
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.diagnostics.entropy import NEIGHBOUR_DIMENSIONS
from efpcli.solvers.gibbs.annealing import aim
from efpcli.solvers.gibbs.sampler import anneal
from efpcli.solvers.samplers.adaptive import Adaptive
from efpcli.solvers.samplers.hmc import Hmc
from efpcli.spec.schema import InnerSpec

MOST_PREDICTIONS = 20_000
"""A run keeps its predictions at every recorded epoch, to draw the bound's whole curve."""
GROUPS = 16
"""Of particles that are resampled apart, whose spread gives the standard error."""
_LEAPFROG = 4
"""Gradients in a Hamiltonian step: enough to cross a well that the step just resolves."""
_ACCEPTANCE = 0.75
"""A little above the 0.65 at which Hamiltonian steps are most efficient, for safety."""
_PILOT_EVENNESS = 0.85
"""Of the weights after a pilot's stage: their logarithms then scatter by 0.4."""
_PILOT_STAGES = {True: 150, False: 1000}
"""At most, where W's curvature is bounded and where it is not. Past them a pilot hurries."""


def has_gibbs_bound(problem: MeasureProblem) -> bool:
    """Whether a run's entropy can be bounded by way of log Z.

    In few coordinates that is needed for a thin, curved cloud, which only a user's F gives.
    """
    return (
        problem.domain.freedom > (NEIGHBOUR_DIMENSIONS if problem.has_bounded_curvature else 1)
        and problem.temperature > 0
        and not problem.coupled
        and problem.has_compiled_reference
        and max(problem.data.train.y.size, problem.means.size) <= MOST_PREDICTIONS
    )


def evaluations_per_stage(problem: MeasureProblem) -> int:
    """Count a particle's gradients in one stage. Adjusted steps need a few for each coordinate."""
    return _LEAPFROG + 2 if problem.has_bounded_curvature else min(8 + problem.dimension // 2, 32)


class LogZ(NamedTuple):
    """One estimate of log Z."""

    value: float
    error: float
    """Its standard error."""


class Walkers:
    """Particles on the path to a Gibbs measure, with the steps that suit the problem."""

    def __init__(
        self, field: Field, theta: Array, width: float, points: Array, rng: np.random.Generator
    ) -> None:
        self.field = field
        self.theta = theta
        self.width = width
        self.cloud = Cloud.of(points, field.precision)
        self._steps = 0
        kind = Hmc if field.problem.has_bounded_curvature else Adaptive
        streams = new_streams(rng, self.cloud.count)
        self.sampler = kind(InnerSpec(leapfrog=_LEAPFROG), field, self.cloud, streams)
        self.sampler.chains.step = 0.1 * width**2
        field.skip_own_pairs(False)

    def excess(self) -> Array:
        """Return log(start / μ) at each particle, but for log Z."""
        problem = self.field.problem
        aim(self.field, self.theta)
        energies = self.field.energies(self.cloud)
        if problem.reference.gaussian and self.width == problem.reference.std:
            return energies
        points = self.cloud.points()
        with np.errstate(all="ignore"):
            energies += problem.reference.potential(points)
            return np.asarray(energies - plain_law(problem.domain, self.width).potential(points))

    def move(self, share: float) -> float:
        """Take a stage's steps, and return the acceptance rate."""
        aim(self.field, self.theta, share, self.width)
        steps = evaluations_per_stage(self.field.problem) - 1 if self.sampler.adapts else 1
        self._steps += steps
        return self.sampler.move(self._steps, steps).acceptance or 0.0

    def tune_and_move(self, share: float) -> None:
        sampler = self.sampler
        for _ in range(4):
            if isinstance(sampler, Adaptive):
                aim(self.field, self.theta, share, self.width)
                sampler.tune(sampler.survey(), math.inf)
            acceptance = self.move(share)
            sampler.chains.step *= math.exp(2 * (acceptance - _ACCEPTANCE))
            if acceptance > (0.3 if sampler.adapts else 0.5):
                break

    def tuning(self) -> dict[str, Any]:
        """Return a copy of what `tune_and_move` has chosen."""
        keys = ("tuning", "root", "hops") if self.sampler.adapts else ("step",)
        return {key: copy.copy(getattr(self.sampler.chains, key)) for key in keys}

    def take(self, tuning: dict[str, Any]) -> None:
        for key, value in tuning.items():
            setattr(self.sampler.chains, key, value)


class Bridge:
    """Bidirectional SMC along one tuned path."""

    def __init__(
        self, field: Field, theta: Array, rng: np.random.Generator, width: float | None = None
    ) -> None:
        """Lay a path to the Gibbs measure of θ, from a start as wide as g unless told."""
        problem = field.problem
        self.field = field
        self.theta = theta
        self.rng = rng
        self.width = width or problem.reference.std
        count = (
            128 if problem.has_bounded_curvature else min(max(512, 32 * problem.dimension), 2048)
        )
        pilot = self._walkers(plain_law(problem.domain, self.width).sample(rng, count))
        self._log_support = math.log(np.isfinite(pilot.excess()).mean() or math.nan)
        shares = [0.0]
        self._tunings = [pilot.tuning()]

        def move(share: float) -> None:
            pilot.tune_and_move(share)
            shares.append(share)
            self._tunings.append(pilot.tuning())

        most = _PILOT_STAGES[problem.has_bounded_curvature]
        anneal(pilot.cloud, pilot.excess, move, rng, most_stages=most, evenness=_PILOT_EVENNESS)
        move(1.0)
        self._tunings[0] = self._tunings[1]
        self.shares = np.array(shares)
        self.draws = pilot.cloud.points()
        """From μ, by the pilot or the last pass forward."""

    def _walkers(self, points: Array) -> Walkers:
        return Walkers(self.field, self.theta, self.width, points, self.rng)

    def _cross(self, points: Array, stages: int, backward: bool) -> tuple[LogZ, Array]:
        knots = np.arange(len(self.shares))
        places = np.linspace(0, knots[-1], stages + 1)[:: -1 if backward else 1]
        logs = np.interp(places, knots[1:], np.log(self.shares[1:]))
        shares = np.exp(logs) * np.minimum(places, 1)
        walkers = self._walkers(points)
        warm_up = stages // 10 * backward
        tunings = (self._tunings[round(place)] for place in [*[places[0]] * warm_up, *places[1:]])

        def move(share: float) -> None:
            walkers.take(next(tunings))
            walkers.move(share)

        for _ in range(warm_up):
            move(1.0)
        each = anneal(walkers.cloud, walkers.excess, move, self.rng, shares, GROUPS)
        value = normalised(each)[1] - math.log(GROUPS)
        # On the way back, the part of the start where the energy overflows is never met.
        value = self._log_support - value if backward else value
        return LogZ(value, float(each.std(ddof=1)) / math.sqrt(GROUPS)), walkers.cloud.points()

    def forward(self, count: int, stages: int) -> LogZ:
        points = plain_law(self.field.problem.domain, self.width).sample(self.rng, count)
        found, self.draws = self._cross(points, stages, backward=False)
        return found

    def backward(self, points: Array, weights: Array, count: int, stages: int) -> LogZ:
        """Estimate log Z backward, from particles that are taken for draws from μ."""
        chosen = self.rng.permutation(systematic(weights, count, self.rng))
        return self._cross(points[chosen], stages, backward=True)[0]

    def walked(self, count: int) -> Array:
        """Return about so many draws from μ, by walking on from the last. A row is one chain."""
        walkers = self._walkers(self.draws[:count])
        clouds = [self.draws[:count]]
        walkers.take(self._tunings[-1])
        while len(clouds) * walkers.cloud.count < count:
            tick()
            walkers.move(1.0)
            clouds.append(walkers.cloud.points())
        return np.stack(clouds, axis=1)
