"""An upper bound on V* for any F, by thermodynamic integration.

With β = 1/λ, mean-field Langevin can only lower G = βF(m) + H(m|g), and a change of β raises it
by F dβ. From m = g at β = 0, therefore, V* ≤ λ ∫ F dβ, with equality as the annealing slows. On
the way back up, the same integral is a lower bound on the V^σ of the cloud that was heated.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud, to_packs
from efpcli.jit.kernels.noise import new_streams
from efpcli.jit.kernels.program import Program
from efpcli.numerics.progress import tick
from efpcli.problem.field.field import Field
from efpcli.problem.objective import Objective
from efpcli.solvers.diagnostics import stability
from efpcli.solvers.samplers.adaptive import Adaptive
from efpcli.solvers.samplers.underdamped import Underdamped
from efpcli.spec.schema import InnerSpec

STAGE_STEPS = 5
"""Between two evaluations of F, which costs about a step itself."""
_TUNINGS, _TESTED_TUNINGS = 12, 100
"""Of the step, over a sweep. Each costs some forty gradients."""
_CALM = 0.5
"""An adjusted step times the field's κ. A field that lags more would heat the cloud."""
_BLOCKS = 30
"""Of stages, for the standard error: enough to estimate it to about a fifth."""


class Integral(NamedTuple):
    """λ ∫ F dβ over one sweep of the temperature, with the values of F."""

    value: float
    error: float
    """Its standard error."""
    temperatures: Array
    losses: Array

    def warms(self, scale: float) -> bool:
        """Whether F rose as the cloud annealed, by more than a scale and its own scatter."""
        parts = np.array_split(self.losses, _BLOCKS)
        return bool(parts[-1].mean() - min(map(np.mean, parts)) > scale + 3 * parts[-1].std())


class Thermostat:
    """Mean-field Langevin, at a temperature that the caller changes.

    Its steps are tested and tune themselves. With `kinetic` they keep a momentum instead, which is
    far faster on a network, and suits neither kinks nor walls.
    """

    def __init__(self, field: Field, count: int, kinetic: bool, rng: np.random.Generator) -> None:
        problem = field.problem
        self.field = field
        self.problem = problem
        precision = field.precision
        team = field.team
        self.cloud = Cloud.of(rng.permutation(problem.reference.sample(rng, count)), precision)
        self.objective = Objective(problem, precision, team)
        self._probe = stability.probe_field(problem, precision, team)
        self._probe.skip_own_pairs()
        kind = Underdamped if kinetic else Adaptive
        self.sampler = kind(InnerSpec(), field, self.cloud, new_streams(rng, count))
        if kinetic:
            field.keep_features(self.cloud)
        field.follow(self.cloud)
        # So hot that F changes the weights of g's particles by a few per cent.
        with np.errstate(all="ignore"):
            self.pull = float(field.energies(self.cloud).std())
        self.hottest = max(3 * problem.temperature, min(30 * self.pull, 1e200))
        field.target.temperature = self.hottest
        if kinetic:
            momenta = math.sqrt(self.hottest) * rng.standard_normal((count, problem.dimension))
            self.sampler.chains.memory[:] = to_packs(momenta, precision)
        self.tally = np.zeros((*field.f.shape, 2))
        moves = self.sampler.stages(*[1 + self.sampler.adapts] * 2)
        stages = [*field.following(self.cloud), *field.tallying(self.tally), *moves]
        self._program = Program(stages, field.team)
        self._rounds = 0
        self._bend = stability.Curvature(0.0, 0.0)
        self._tuned_at = self.hottest
        self.tune()

    def tune(self) -> None:
        self._probe.target.temperature = self._tuned_at = self.field.target.temperature
        sampler = self.sampler
        if isinstance(sampler, Adaptive):
            shape = sampler.survey()
            kappa = stability.restoring(self._probe, self.cloud.points(), shape)
            sampler.tune(shape, _CALM, kappa)
        else:
            self._bend = stability.curvature(self._probe, self.cloud.points())

    def hold(self, temperature: float, steps: int) -> float:
        """Take so many steps at a temperature, and return F after them."""
        chains = self.sampler.chains
        target = self.field.target
        width = self.problem.reference.std
        if self.sampler.kinetic:
            chains.memory *= math.sqrt(temperature / target.temperature)
            own = self._bend.own + (temperature - self._tuned_at) / width**2
            bend = self._bend._replace(own=2 * max(own, temperature / width**2))
            chains.step = stability.KINETIC_STEP_SHARE * bend.inner_step()
            chains.parameter = stability.low_friction(temperature, width) / 2
        target.temperature = temperature
        self._rounds = self._rounds + steps
        self._program.run(self._rounds - steps, self._rounds, self.sampler.is_quick(2))
        return self.objective(self.cloud)

    def sweep(self, stages: int, heating: bool = False) -> Integral:
        """Integrate F while annealing to the problem's temperature, or heating from it."""
        coldest = self.problem.temperature
        way = "heating" if heating else "annealing"
        places = np.linspace(0, 1, stages + 1)
        temperatures = (
            coldest * (self.hottest / coldest) ** (places if heating else 1 - places) ** 1.5
        )
        every = math.ceil(stages / (_TUNINGS if self.sampler.kinetic else _TESTED_TUNINGS))
        losses = np.full(stages + 1, self.objective(self.cloud))
        for stage in range(1, stages + 1):
            tick(f"{way}, at the temperature {temperatures[stage]:.2g}")
            losses[stage] = self.hold(temperatures[stage], STAGE_STEPS)
            if not math.isfinite(losses[stage]):
                return Integral(math.nan, math.inf, temperatures, losses)
            if stage % every == 0 and stage < stages:
                self.tune()
        # Each change of β meets the F that the cloud had just before it.
        rises = np.abs(np.diff(coldest / temperatures))
        value = losses[-1 if heating else 0] * coldest / self.hottest + rises @ losses[:-1]
        return Integral(float(value), _noise(rises, losses[:-1]), temperatures, losses)

    def pooled(self, clouds: int, steps: int) -> tuple[Array, Array, float]:
        """Return the predictions and F as means over time, and so many clouds between them.

        At one moment the field is too noisy for a dual bound. Its mean over time is not.
        """
        temperature = self.problem.temperature
        points = []
        losses = []
        self.hold(temperature, clouds * steps // 8)
        self.tally[:] = 0
        for _ in range(clouds):
            tick("pooling the last clouds")
            losses.append(self.hold(temperature, steps))
            points.append(self.cloud.points())
        f = self.tally[..., 0] / np.maximum(self.tally[..., 1], 1)
        return f, np.vstack(points), float(np.mean(losses))


def _noise(weights: Array, values: Array) -> float:
    """Estimate the standard error of a weighted sum, from how far the means of blocks lie off a
    smooth curve.
    """

    means = np.array([part.mean() for part in np.array_split(values, _BLOCKS)])
    masses = np.array([part.sum() for part in np.array_split(weights, _BLOCKS)])
    roughness = np.pad(np.diff(means, 4) ** 2 / 70, 2, "edge")
    return math.sqrt(masses**2 @ roughness)
