"""Annealing between one Gaussian law and a Gibbs measure, where no mixture fits that well enough.

The work along a path takes the place of the ratio of two densities, in either direction (Crooks,
2000). On a compact domain the path begins at the uniform law.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import splat
from efpcli.jit.compiler.signature import Packs, Reals, Struct
from efpcli.jit.kernels.cloud import PACKS
from efpcli.numerics.mixture import gaussian_of
from efpcli.numerics.progress import tick
from efpcli.problem.field.target import WEIGHED
from efpcli.solvers.gibbs.walkers import Walkers, halves, log_density

LEAPS = 3
"""Of the one trajectory in each stage."""


@dataclass
class _Gaussian(Struct):
    mean: Reals
    inverse: Reals  # of its covariance
    dimension: int
    weight: float = 0.0


@Kernel
def add_gaussian(
    term: _Gaussian, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    gradient: Packs, energy: Packs,
) -> None:  # fmt: skip
    size = term.dimension
    for pack in range(PACKS):
        own = x + pack * size
        for i in range(size):
            partial = splat(0.0, own[0])
            for j in range(size):
                partial += (own[j] - term.mean[j]) * term.inverse[i * size + j]
            gradient[pack * size + i] += partial * term.weight
            energy[pack] += partial * (own[i] - term.mean[i]) * (term.weight / 2)


def annealed(walkers: Walkers, stages: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Carry draws to the walkers' measure, and half of the walkers away from it.

    Returns the log weights of those walkers, the ends of the draws, and the draws' log weights.
    """
    field = walkers.field
    domain = field.problem.domain
    x = walkers.points()
    own, others = (x[half] for half in halves(len(x)))
    mean, root = gaussian_of(others)
    whitening = np.linalg.inv(root)
    constant = np.linalg.slogdet(root)[1] + len(mean) * math.log(2 * math.pi) / 2

    def excess(points: Array) -> Array:
        squares = np.sum(((points - mean) @ whitening.T) ** 2, axis=1)
        start = domain.log_volume if domain.compact else squares / 2 + constant
        return np.asarray(np.maximum(log_density(field, points) + start, -1e30))

    draws = domain.sample(rng, len(own))
    draws = draws if domain.compact else mean + draws @ root.T
    # The shares grow by equal factors, from where the start first feels the measure.
    rate = math.log1p(np.ptp(np.quantile(excess(draws), [0.3, 0.9]))) + 1e-6
    shares = np.expm1(rate * np.linspace(0, 1, stages + 1)) / math.expm1(rate)

    inverse = (whitening.T @ whitening).astype(field.precision)
    law = _Gaussian(mean.astype(field.precision), inverse, len(mean))
    whole = field.target
    terms = np.r_[whole.terms.ravel(), add_gaussian.address(field.precision), law.address, WEIGHED]
    target = replace(whole, terms=terms.astype(np.int64), term_count=whole.term_count + 1)

    def crossed(points: Array, path: Array) -> tuple[Array, Array]:
        """Return the ends, and the log weights."""
        some = Walkers(field, points, rng)
        chains = some.sampler.chains
        tuned = walkers.sampler.chains
        chains.target, chains.root, chains.hops = target, tuned.root, tuned.hops
        logs = np.zeros(len(points))
        for before, share in itertools.pairwise(path):
            tick("annealing")
            logs += abs(share - before) * excess(some.points())
            target.means_weight = target.term_weight = target.reference_weight = share
            target.stiffness = share * whole.stiffness
            law.weight = 0.0 if domain.compact else (1 - share) * whole.temperature
            chains.tuning[:] = tuned.tuning
            some.sampler.trajectory(LEAPS)
        return some.points(), logs

    return crossed(own, shares[::-1])[1], *crossed(draws, shares)
