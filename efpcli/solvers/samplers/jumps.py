"""The moves of `newton`: MALA with steps spread over 2.5 decades below h, and jumps.

Of every four proposals, one is an independent draw from N(0, width² I), which finds modes that
no Langevin path leads to. Another adds the difference of two points of a frozen pool, as in ter
Braak's differential evolution, which carries particles between the modes already found.
"""

import math
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import convert, gather
from efpcli.jit.compiler.signature import Reals
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.maths import exp
from efpcli.jit.kernels.noise import WORDS, fill_normal, uniform
from efpcli.problem.field.target import potential
from efpcli.solvers.samplers.base import Chains, block_of
from efpcli.solvers.samplers.metropolis import (
    Adjusted,
    accept,
    begin,
    half_square,
    leapfrog,
    proposal_of,
    strides_of,
)

_MOST_IN_POOL = 2**14
"""Points that stay in the second-level cache, and that float32 counts exactly."""
_LOG_STRIDE_RANGE = 2.5 * math.log(10) / 2


@dataclass
class JumpChains(Chains):
    """The chains of `Jumps`. The parameter is the width of the independent draws."""

    pool: Reals = None  # a row for each coordinate
    pool_size: int = 0


@inline
def _hop(chains: JumpChains, block: int, worker: int) -> None:
    dimension, x, streams, _ = block_of(chains, block, worker)
    y, slope, energy, ratio = proposal_of(chains, block, worker)
    for pack in range(PACKS):
        to = convert(uniform(streams + pack * WORDS), x[0]) * (chains.pool_size - 0.5)
        away = convert(uniform(streams + pack * WORDS), x[0]) * (chains.pool_size - 0.5)
        for j in range(dimension):
            row = chains.pool + j * chains.pool_size
            index = pack * dimension + j
            y[index] = x[index] + (gather(row, to) - gather(row, away))
        ratio[pack] = 0.0
    potential(chains.target, y, block, 0, worker, slope, energy)


@inline
def _jump(chains: JumpChains, block: int, worker: int) -> None:
    dimension, x, streams, _ = block_of(chains, block, worker)
    y, slope, energy, ratio = proposal_of(chains, block, worker)
    width = chains.parameter
    fill_normal(streams, y, dimension)
    for pack in range(PACKS):
        start = pack * dimension
        here = half_square(x + start, dimension) * (1 / (width * width))
        ratio[pack] = half_square(y + start, dimension) - here
        for index in range(start, start + dimension):
            y[index] *= width
    potential(chains.target, y, block, 0, worker, slope, energy)


@Kernel
def steps(chains: JumpChains, block: int, worker: int) -> None:
    begin(chains, block, worker)
    _, x, streams, _ = block_of(chains, block, worker)
    strides = strides_of(chains, block, worker)
    longest = math.sqrt(2 * chains.target.temperature * chains.step)
    for step in range(chains.clock[1], chains.clock[2]):
        if step % 4 == 0:
            _jump(chains, block, worker)
        elif step % 4 == 2:
            _hop(chains, block, worker)
        else:
            for pack in range(PACKS):
                shrink = exp(uniform(streams + pack * WORDS) * -_LOG_STRIDE_RANGE)
                strides[pack] = convert(shrink, x[0]) * longest
            leapfrog(chains, block, worker, strides, 1)
        # The acceptance rate is that of the Langevin steps alone, since it tunes them.
        accept(chains, block, worker, 2.0 * (step % 2))


class Jumps(Adjusted):
    """Adjusted Langevin steps, in turn with jumps between modes."""

    kernel = steps
    chains_class = JumpChains
    chains: JumpChains

    def survey(self, points: Array) -> None:
        """Fit the jumps to where the particles are now."""
        pool = points[:: 1 + len(points) // _MOST_IN_POOL]
        self.chains.pool = np.ascontiguousarray(pool.T, self.field.precision)
        self.chains.pool_size = len(pool)
        spread = math.sqrt(np.mean(np.square(pool, dtype=float)))
        self.chains.parameter = max(5 * self.field.problem.reference.std, 1.5 * spread)
