"""The moves of `newton`: MALA with steps spread over 2.5 decades below h, and jumps.

Every fourth proposal is an independent draw from N(0, width² I), which lets a particle reach a
mode that no Langevin path leads to. The width is the walk's parameter.
"""

import math

from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel, inline
from efpcli.kernels.maths import exp
from efpcli.kernels.noise import WORDS, fill_normal, uniform
from efpcli.kernels.primitives import convert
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

_LOG_STRIDE_RANGE = 2.5 * math.log(10) / 2


@inline
def _jump(walk: Walk, block: int, worker: int) -> None:
    dimension, x, streams, _ = block_of(walk, block, worker)
    y, slope, energy, ratio = proposal_of(walk, block, worker)
    width = walk.parameter
    for pack in range(PACKS):
        start = pack * dimension
        fill_normal(streams + pack * WORDS, y + start, dimension)
        here = half_square(x + start, dimension) * (1 / (width * width))
        ratio[pack] = half_square(y + start, dimension) - here
        for index in range(start, start + dimension):
            y[index] *= width
    potential(walk.target, y, block, 0, worker, slope, energy)


@Kernel
def steps(walk: Walk, block: int, worker: int) -> None:
    begin(walk, block, worker)
    _, x, streams, _ = block_of(walk, block, worker)
    strides = strides_of(walk, block, worker)
    longest = math.sqrt(2 * walk.target.temperature * walk.step)
    for step in range(walk.first, walk.last):
        jumping = step % 4 == 0
        if jumping:
            _jump(walk, block, worker)
        else:
            for pack in range(PACKS):
                shrink = exp(uniform(streams + pack * WORDS) * -_LOG_STRIDE_RANGE)
                strides[pack] = convert(shrink, x[0]) * longest
            leapfrog(walk, block, worker, strides, 1)
        # The acceptance rate is that of the Langevin steps alone, since it tunes them.
        accept(walk, block, worker, 0.0 if jumping else 4 / 3)


class Jumps(Adjusted):
    kernel = steps
