"""log Z of μ ∝ g exp(−E), with E = Φθ / K + potential / λ, in any dimension.

Hamiltonian Monte Carlo carries weighted particles along g exp(−sE). Going from g to μ puts log Z
too low on average, and going back from particles of μ puts it too high. The larger is the safe
one for a lower bound on V^σ. For any θ, Donsker and Varadhan's inequality then gives

    H(m|g) ≥ −E_m E − log Z,    V* ≥ D = F(f) − λ θ·f / K − λ log Z   where λθ = ℓ'(f).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.estimates.budget import tick
from efpcli.estimates.entropy import NEIGHBOUR_DIMENSIONS
from efpcli.fields.field import Field
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.noise import new_streams
from efpcli.kernels.resample import normalised, systematic
from efpcli.problems.problem import Problem
from efpcli.samplers.hmc import Hmc
from efpcli.spec.schema import InnerSpec

MOST_PREDICTIONS = 20_000
"""A run keeps its predictions at every recorded epoch, to draw the bound's whole curve."""
GROUPS = 8
"""Of particles that are resampled apart, whose spread gives the standard error."""
LEAPFROG = 4
"""Gradients in a step: enough to cross a well that the step just resolves."""
EVALUATIONS = LEAPFROG + 2
"""Of a particle in a stage."""
_PILOT_PARTICLES, _PILOT_STRIDE, _MOST_PILOT_STAGES = 128, 0.4, 150
"""A pilot stage changes the log weights by so many standard deviations, which keeps them even."""
_ACCEPTANCE = 0.75
"""A little above the 0.65 at which Hamiltonian steps are most efficient, for safety."""


def has_gibbs_bound(problem: Problem) -> bool:
    """Whether a run's entropy is bounded in this way."""
    return (
        problem.dimension > NEIGHBOUR_DIMENSIONS
        and problem.settings.temperature > 0
        and not (problem.coupling or problem.domain.compact or problem.reference.interpreted)
        and problem.data.train.y.size <= MOST_PREDICTIONS
    )


class LogZ(NamedTuple):
    value: float
    error: float
    """Its standard error."""


class Bridge:
    def __init__(self, field: Field, f: Array, rng: np.random.Generator) -> None:
        """Prepare a path from g to a Gibbs measure.

        θ is that of the predictions f. A pilot pass spaces the stages, and tunes their steps.
        """
        problem = field.problem
        self.field, self.rng, self.temperature = field, rng, problem.settings.temperature
        self.f = f
        self.theta = problem.loss.residual(f, field.problem.data.train.y) / self.temperature
        sampler = self.sampler(problem.reference.sample(rng, _PILOT_PARTICLES))
        share, length, step = 0.0, 0.0, 0.1 * problem.reference.std**2
        path = [(length, share, step)]
        for stage in range(_MOST_PILOT_STAGES, 0, -1):
            spread = float(np.nan_to_num(self.energies(sampler.cloud).std())) + 1e-9
            rise = min(
                1 - share,
                max(
                    min(_PILOT_STRIDE / spread, 0.1),
                    share * (share ** (-1 / stage) - 1) if share else 0,
                ),
            )
            share, length = share + rise, length + rise * spread
            for _ in range(4):
                acceptance = self.move(sampler, share, step)
                step *= math.exp(2 * (acceptance - _ACCEPTANCE))
                if acceptance > 0.5:
                    break
            path.append((length, share, step))
            if share >= 1 - 1e-12:
                break
        self.lengths, self.shares, self.steps = np.array(path).T

    def sampler(self, points: Array) -> Hmc:
        cloud = Cloud.of(points, self.field.precision)
        return Hmc(
            InnerSpec(leapfrog=LEAPFROG), self.field, cloud, new_streams(self.rng, cloud.count)
        )

    def aim(self, share: float, temperature: float = 1.0) -> None:
        """Aim the field at (g exp(−share E))^(1 / temperature)."""
        field, reference = self.field, self.field.problem.reference
        field.set_residual(share * self.theta)
        field.target.term_weight, field.target.temperature = share / self.temperature, temperature
        field.target.reference_weight = 1 / temperature
        field.target.stiffness = reference.gaussian / reference.std**2 / temperature

    def energies(self, cloud: Cloud) -> Array:
        self.aim(1.0)
        return self.field.energies(cloud)

    def move(self, sampler: Hmc, share: float, step: float, temperature: float = 1.0) -> float:
        """Take one step at a point of the path, and return the acceptance rate."""
        tick()
        self.aim(share, temperature)
        sampler.chains.step = step
        return sampler.move(0, 1).acceptance or 0.0

    def _cross(self, points: Array, stages: int, backward: bool) -> LogZ:
        """Return the ratio of the normalisers at the two ends."""
        places = np.linspace(0, self.lengths[-1], stages + 1)[:: -1 if backward else 1]
        shares, steps = (np.interp(places, self.lengths, one) for one in (self.shares, self.steps))
        sampler, size = self.sampler(points), len(points) // GROUPS
        for _ in range(stages // 10 * backward):
            self.move(sampler, 1.0, steps[0])
        logs = np.zeros((GROUPS, size))
        for (before, share), step in zip(itertools.pairwise(shares), steps[1:], strict=True):
            logs -= (share - before) * self.energies(sampler.cloud).reshape(logs.shape)
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            uneven = np.flatnonzero(
                weights.sum(axis=1) ** 2 < 0.5 * size * (weights**2).sum(axis=1)
            )
            if len(uneven):
                groups = sampler.cloud.points().reshape(GROUPS, size, -1)
                for index in uneven:
                    masses, total = normalised(logs[index])
                    groups[index] = groups[index][systematic(masses, size, self.rng)]
                    logs[index] = total - math.log(size)
                sampler.cloud.place(groups.reshape(len(points), -1))
            self.move(sampler, share, step)
        each = np.array([normalised(group)[1] for group in logs]) - math.log(size)
        value = normalised(each)[1] - math.log(GROUPS)
        return LogZ(-value if backward else value, float(each.std(ddof=1)) / math.sqrt(GROUPS))

    def forward(self, count: int, stages: int) -> LogZ:
        points = self.field.problem.reference.sample(self.rng, count)
        return self._cross(self.rng.permutation(points), stages, backward=False)

    def backward(self, points: Array, weights: Array, count: int, stages: int) -> LogZ:
        """Estimate log Z backward, from particles that are taken for draws from μ."""
        chosen = self.rng.permutation(systematic(weights, count, self.rng))
        return self._cross(points[chosen], stages, backward=True)

    def dual(self, log_z: float) -> float:
        loss = float(self.field.problem.loss.value(self.f, self.field.problem.data.train.y).mean())
        return loss - self.temperature * (float(np.vdot(self.theta, self.f)) / len(self.f) + log_z)

    def entropy_bound(self, f: Array, objective: float, log_z: float) -> float:
        """Bound the entropy for a measure with these predictions and this F."""
        potential = objective - float(
            self.field.problem.loss.value(f, self.field.problem.data.train.y).mean()
        )
        potential *= self.field.problem.potential is not None
        return -float(np.vdot(self.theta, f)) / len(f) - potential / self.temperature - log_z
