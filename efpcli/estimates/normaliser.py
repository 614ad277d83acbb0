"""Sequential Monte Carlo for μ ∝ g exp(−Φθ / K): its moves, and fresh estimates of log Z."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.estimates.budget import tick
from efpcli.fields.features import FeatureMatrix
from efpcli.fields.field import Field
from efpcli.kernels.cloud import Cloud, to_packs
from efpcli.kernels.noise import new_streams
from efpcli.kernels.resample import effective_share, normalised, systematic
from efpcli.problems.reference import Reference
from efpcli.samplers.jumps import Jumps
from efpcli.spec.schema import InnerSpec

_ACCEPTANCE = 0.7
"""Above the 0.57 that is best for one Langevin step size, as most of these steps are shorter."""
_PASS_SHARE = 0.9
"""The effective sample size that a stage leaves. Near 1, log Z has little bias."""
_PASS_MOVES = 24
"""In a stage: half a round's, as the stages lie closer together."""
_MOST_STAGES = 2000
"""A pass that needs more has lost its way, and gives NaN."""


class SmcParticles:
    """Particles that are resampled and moved. The step tunes itself between moves, not in them."""

    def __init__(self, field: Field, points: Array, rng: np.random.Generator) -> None:
        self.field = field
        self.cloud = Cloud.of(points, field.precision)
        self.sampler = Jumps(InnerSpec(), field, self.cloud, new_streams(rng, len(points)))
        self.step = np.array([field.problem.reference.std**2])
        self.evaluations = 0.0

    def renew(
        self, weights: Array, moves: int, rng: np.random.Generator, fresh_draws: Array | None = None
    ) -> float:
        """Resample, then move toward the field's target. Returns the acceptance rate.

        `fresh_draws` are other draws from that target, which take the place of some particles.
        """
        chosen = self.cloud.points()[systematic(weights, self.cloud.count, rng)]
        if fresh_draws is not None:
            chosen[rng.choice(len(chosen), len(fresh_draws), replace=False)] = fresh_draws
        self.cloud.packs[:] = to_packs(chosen, self.field.precision)
        self.sampler.survey(chosen)
        self.sampler.chains.step = float(self.step[0])
        evaluations, acceptance = self.sampler.move(0, moves)
        assert acceptance is not None
        self.evaluations += evaluations
        self.step *= math.exp(4 * (acceptance - _ACCEPTANCE))
        return acceptance


def aim(field: Field, theta: Array, share: float = 1.0, width: float = 1.0) -> None:
    """Aim the field at μ^share × N(0, width² I)^(1 − share)."""
    reference, target = field.problem.reference, field.target
    field.set_residual(share * theta)
    target.temperature, target.reference_weight = 1.0, share
    target.term_weight = share / field.problem.settings.temperature
    target.stiffness = share * reference.gaussian / reference.std**2 + (1 - share) / width**2


class AnnealingPass(NamedTuple):
    log_z: float
    evaluations: float
    points: Array
    """Equally weighted draws from μ, in no order."""


def annealing_pass(
    field: Field, theta: Array, width: float, count: int, rng: np.random.Generator
) -> AnnealingPass:
    """Make one estimate of log Z(θ).

    It starts from N(0, width² I), not from g: the optimum's far modes have almost no mass under
    g, and would appear only at the very end of a path from there.
    """
    problem = field.problem
    start = Reference(width, problem.dimension)
    population = SmcParticles(field, start.sample(rng, count), rng)
    features = FeatureMatrix(field, population.cloud, hold=False)
    share = log_z = 0.0
    for _ in range(_MOST_STAGES):
        tick()
        points = population.cloud.points()
        excess = features.energies(theta) + problem.reference.potential(points)
        excess += field.tilt(population.cloud) - start.potential(points)
        rise = min(1 - share, 2 / max(float(excess.std()), 1e-9))
        while effective_share((tilted := normalised(-rise * excess))[0]) < _PASS_SHARE:
            rise *= 0.8
        log_z += tilted[1] - math.log(count)
        share += rise
        if not share < 1 - 1e-12:
            break
        aim(field, theta, share, width)
        population.renew(tilted[0], _PASS_MOVES, rng)
    else:
        log_z = math.nan
    draws = points[rng.permutation(systematic(tilted[0], count, rng))]
    return AnnealingPass(log_z, population.evaluations + count * features.passes, draws)
