"""The moves of `newton`: MALA with steps spread over 2.5 decades below h, and jumps.

Of every four proposals, one is an independent draw from N(0, width² I), which finds modes that
no Langevin path leads to. Another adds the difference of two points of a frozen pool, as in ter
Braak's differential evolution, which carries particles between the modes already found.
"""

import math
from dataclasses import dataclass

import numpy as np

from efpcli.kernels.abi import Array, Reals
from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel, inline
from efpcli.kernels.maths import exp
from efpcli.kernels.noise import WORDS, fill_normal, uniform
from efpcli.kernels.primitives import convert, gather
from efpcli.problems.target import potential
from efpcli.samplers.base import Walk, block_of
from efpcli.samplers.metropolis import (
    Adjusted,
    accept,
    begin,
    half_square,
    leapfrog,
    proposal_of,
    strides_of,
)

_MOST_IN_POOL = 2**14
_LOG_STRIDE_RANGE = 2.5 * math.log(10) / 2


@dataclass
class JumpWalk(Walk):
    """The parameter is the width of the independent draws."""

    pool: Reals = None  # a row for each coordinate
    pool_size: int = 0


@inline
def _hop(walk: JumpWalk, block: int, worker: int) -> None:
    dimension, x, streams, _ = block_of(walk, block, worker)
    y, slope, energy, ratio = proposal_of(walk, block, worker)
    for pack in range(PACKS):
        to = convert(uniform(streams + pack * WORDS), x[0]) * (walk.pool_size - 0.5)
        away = convert(uniform(streams + pack * WORDS), x[0]) * (walk.pool_size - 0.5)
        for j in range(dimension):
            row, index = walk.pool + j * walk.pool_size, pack * dimension + j
            y[index] = x[index] + (gather(row, to) - gather(row, away))
        ratio[pack] = 0.0
    potential(walk.target, y, block, 0, worker, slope, energy)


@inline
def _jump(walk: JumpWalk, block: int, worker: int) -> None:
    dimension, x, streams, _ = block_of(walk, block, worker)
    y, slope, energy, ratio = proposal_of(walk, block, worker)
    width = walk.parameter
    fill_normal(streams, y, dimension)
    for pack in range(PACKS):
        start = pack * dimension
        here = half_square(x + start, dimension) * (1 / (width * width))
        ratio[pack] = half_square(y + start, dimension) - here
        for index in range(start, start + dimension):
            y[index] *= width
    potential(walk.target, y, block, 0, worker, slope, energy)


@Kernel
def steps(walk: JumpWalk, block: int, worker: int) -> None:
    begin(walk, block, worker)
    _, x, streams, _ = block_of(walk, block, worker)
    strides = strides_of(walk, block, worker)
    longest = math.sqrt(2 * walk.target.temperature * walk.step)
    for step in range(walk.first, walk.last):
        if step % 4 == 0:
            _jump(walk, block, worker)
        elif step % 4 == 2:
            _hop(walk, block, worker)
        else:
            for pack in range(PACKS):
                shrink = exp(uniform(streams + pack * WORDS) * -_LOG_STRIDE_RANGE)
                strides[pack] = convert(shrink, x[0]) * longest
            leapfrog(walk, block, worker, strides, 1)
        # The acceptance rate is that of the Langevin steps alone, since it tunes them.
        accept(walk, block, worker, 2.0 * (step % 2))


class Jumps(Adjusted):
    kernel = steps
    walk_class = JumpWalk
    walk: JumpWalk

    def survey(self, points: Array) -> None:
        """Fit the jumps to where the particles are now."""
        pool = points[:: 1 + len(points) // _MOST_IN_POOL]
        self.walk.pool = np.ascontiguousarray(pool.T, self.field.precision)
        self.walk.pool_size = len(pool)
        spread = math.sqrt(np.mean(np.square(pool, dtype=float)))
        self.walk.parameter = max(5 * self.field.problem.reference.std, 1.5 * spread)
