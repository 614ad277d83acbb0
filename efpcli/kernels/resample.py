"""Choosing particles: the birth–death step of fictitious play, and systematic resampling."""

from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.compiler.kernel import Kernel
from efpcli.compiler.signature import LANES, Ints, Reals, Struct
from efpcli.kernels.noise import next_below


@dataclass
class BirthDeath(Struct):
    outer: Reals
    inner: Reals
    order: Ints  # a permutation of the particles, kept from epoch to epoch
    generator: Ints
    particles: int
    dimension: int
    replaced: int


@Kernel
def birth_death(job: BirthDeath, task: int, worker: int) -> None:
    """Replace a uniform random subset of the outer particles by the inner ones of that index."""
    order = job.order
    for turn in range(job.replaced):
        pick = turn + next_below(job.generator, job.particles - turn)
        particle = order[pick]
        order[pick] = order[turn]
        order[turn] = particle
        start = particle // LANES * job.dimension * LANES + particle % LANES
        for coordinate in range(job.dimension):
            job.outer[start + coordinate * LANES] = job.inner[start + coordinate * LANES]


def systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return indices in which particle i occurs count·weights[i] times, rounded up or down."""
    positions = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), positions), len(weights) - 1)


def normalised(log_weights: Array) -> tuple[Array, float]:
    """Return weights that sum to 1, and the logarithm of their former sum."""
    top = log_weights.max()
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - top)
    mass = weights.sum()
    return weights / mass, float(top + np.log(mass))


def effective_share(weights: Array) -> float:
    """Return the effective sample size of normalised weights, as a fraction of their number."""
    return float(1 / (len(weights) * np.sum(weights**2)))
