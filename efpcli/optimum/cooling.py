"""An upper bound on V* for any F, from the second law.

With β = 1/λ, mean-field Langevin can only lower G = βF(m) + H(m|g), and a change of β raises it
by F dβ. From m = g at β = 0, therefore, V* ≤ λ ∫ F dβ, with equality as the cooling slows. On
the way back up, the same integral is a lower bound on the V^σ of the cloud that was heated.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.estimates import stability
from efpcli.estimates.budget import Budget, tick
from efpcli.fields.field import Field
from efpcli.fields.objective import Objective
from efpcli.kernels.cloud import Cloud, to_packs
from efpcli.kernels.noise import new_streams
from efpcli.kernels.program import Program
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.problem import Problem
from efpcli.samplers.underdamped import Underdamped
from efpcli.spec.schema import InnerSpec

_STAGE_STEPS = 5
"""Between two evaluations of F, which costs about a step itself."""
_MOST_STAGES = 6000
"""The bound's excess falls as their inverse, and is then below its noise."""
_TUNINGS = 12
"""Of the step, over a sweep. Each costs some forty gradients."""
KINETIC_STEP_SHARE = 0.5
"""Of the step that `auto` would take. A momentum makes less of a margin."""
_BLOCKS = 30
"""Of stages, for the standard error: enough to estimate it to about a fifth."""


class Integral(NamedTuple):
    value: float
    error: float
    """Its standard error."""
    temperatures: Array
    losses: Array


def friction(temperature: float, width: float) -> float:
    """Return a friction near the critical damping of the slowest motion, which only the reference
    holds.
    """
    return 2 * math.sqrt(temperature) / width


class Thermostat:
    """Kinetic mean-field Langevin, at a temperature that the caller changes."""

    def __init__(
        self,
        problem: Problem,
        count: int,
        precision: str,
        team: ThreadTeam,
        rng: np.random.Generator,
    ) -> None:
        self.problem = problem
        self.field = field = Field(problem, precision, team)
        self.cloud = Cloud.of(rng.permutation(problem.reference.sample(rng, count)), precision)
        self.objective = Objective(problem, problem.data.train, precision, team)
        self._probe = stability.probe_field(problem, precision, team)
        self.sampler = Underdamped(InnerSpec(), field, self.cloud, new_streams(rng, count))
        field.keep_features(self.cloud)
        field.follow(self.cloud)
        # So hot that F changes the weights of g's particles by a few per cent.
        pull = float(field.energies(self.cloud).std())
        self.hottest = max(30 * pull, 3 * problem.settings.temperature)
        field.target.temperature = self.hottest
        momenta = math.sqrt(self.hottest) * rng.standard_normal((count, problem.dimension))
        self.sampler.chains.memory[:] = to_packs(momenta, precision)
        self.tally = np.zeros((*field.f.shape, 2))
        stages = [*field.following(self.cloud), field.tallying(self.tally), *self.sampler.stages()]
        self._program = Program(stages, field.team)
        self._bend = stability.Curvature(0.0, 0.0)
        self._tuned_at = self.hottest
        self._tune()

    def _tune(self) -> None:
        self._probe.target.temperature = self._tuned_at = self.field.target.temperature
        self._bend = stability.curvature(self._probe, self.cloud.points())

    def hold(self, temperature: float, steps: int) -> float:
        """Take so many steps at a temperature, and return F after them. Returns F after them."""
        chains, target, width = self.sampler.chains, self.field.target, self.problem.reference.std
        chains.memory *= math.sqrt(temperature / target.temperature)
        target.temperature = temperature
        own = max(
            self._bend.own + (temperature - self._tuned_at) / width**2, temperature / width**2
        )
        chains.step = KINETIC_STEP_SHARE * self._bend._replace(own=2 * own).inner_step()
        chains.parameter = friction(temperature, width) / 2
        self._program.run(0, steps, self.sampler.is_quick(1))
        return self.objective(self.cloud)

    def sweep(self, budget: Budget, heating: bool = False) -> Integral:
        """Integrate F while cooling or heating, geometrically between the hottest temperature and
        the problem's, as slowly as it may.
        """
        coldest, way = self.problem.settings.temperature, "heating" if heating else "cooling"
        places, losses, tunings = [0.0], [self.objective(self.cloud)], 0

        def temperature(place: Any) -> Any:
            return coldest * (self.hottest / coldest) ** (place if heating else 1 - place) ** 1.5

        while places[-1] < 1 and math.isfinite(losses[-1]):
            # The clock sets the pace only if the stages are too slow for it.
            place = min(
                1.0,
                max(places[-1] + 1 / _MOST_STAGES, budget.spent() / budget.seconds),
            )
            places.append(place)
            losses.append(self.hold(temperature(place), _STAGE_STEPS))
            if place * _TUNINGS >= tunings + 1 and place < 1:
                tunings += 1
                self._tune()
            tick(f"{way}, at the temperature {temperature(place):.2g}")
        temperatures, found = temperature(np.array(places)), np.array(losses)
        # Each change of β meets the F that the cloud had just before it.
        rises = np.abs(np.diff(coldest / temperatures))
        first = found[-1 if heating else 0] * coldest / self.hottest
        value = float(first + rises @ found[:-1]) if math.isfinite(found[-1]) else math.nan
        return Integral(value, _noise(rises, found[:-1]), temperatures, found)


def _noise(weights: Array, values: Array) -> float:
    """Estimate the standard error of a weighted sum, from how far the means of blocks lie off a
    smooth curve.
    """
    if len(values) < _BLOCKS:
        return math.inf
    means = np.array([part.mean() for part in np.array_split(values, _BLOCKS)])
    masses = np.array([part.sum() for part in np.array_split(weights, _BLOCKS)])
    roughness = np.pad(np.diff(means, 4) ** 2 / 70, 2, "edge")
    return math.sqrt(masses**2 @ roughness)
