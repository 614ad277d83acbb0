"""The particles of `newton`, which follow μ ∝ g exp(−Φθ / K), and its fresh estimates of log Z."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud, to_packs
from efpcli.jit.kernels.noise import new_streams
from efpcli.numerics.weights import systematic
from efpcli.problem.domains.reference import plain_law
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.field.field import Field
from efpcli.solvers.gibbs.annealing import aim
from efpcli.solvers.gibbs.sampler import anneal
from efpcli.solvers.samplers.jumps import Jumps
from efpcli.spec.schema import InnerSpec

_ACCEPTANCE = 0.7
"""Above the 0.57 that is best for one Langevin step size, as most of these steps are shorter."""

_PASS_MOVES = 24
"""In a stage: half a round's, as the stages lie closer together."""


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
        return self.move(moves)

    def move(self, moves: int) -> float:
        """Take steps toward the field's target, and return the acceptance rate."""
        self.sampler.survey(self.cloud.points())
        self.sampler.chains.step = float(self.step[0])
        evaluations, acceptance = self.sampler.move(0, moves)
        assert acceptance is not None
        self.evaluations += evaluations
        self.step *= math.exp(4 * (acceptance - _ACCEPTANCE))
        return acceptance


class AnnealingPass(NamedTuple):
    """What one pass of SMC gives."""

    log_z: float
    evaluations: float
    points: Array
    """Equally weighted draws from μ, in no order."""


def annealing_pass(
    field: Field, theta: Array, width: float, count: int, rng: np.random.Generator
) -> AnnealingPass:
    """Make one estimate of log Z(θ), from N(0, width² I)."""
    problem = field.problem
    start = plain_law(problem.domain, width)
    population = SmcParticles(field, start.sample(rng, count), rng)
    cloud = population.cloud
    features = FeatureMatrix(field, cloud, hold=False)

    def excess() -> Array:
        points = cloud.points()
        found = features.energies(theta) + problem.reference.potential(points)
        return np.asarray(found + (field.tilt(cloud) - start.potential(points)))

    def move(share: float) -> None:
        aim(field, theta, share, width)
        population.move(_PASS_MOVES)

    log_z = float(anneal(cloud, excess, move, rng)[0])
    draws = rng.permutation(cloud.points())
    return AnnealingPass(log_z, population.evaluations + count * features.passes, draws)
