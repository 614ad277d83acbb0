"""The Metropolis-adjusted Langevin algorithm of Roberts and Tweedie.

A Langevin step, which is one leapfrog step, is proposed and tested, so the stationary law is
exact for any h. One gradient a step, and one more whenever the target changes.
"""

import math

from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel
from efpcli.kernels.matmul import fill
from efpcli.samplers.base import Walk
from efpcli.samplers.metropolis import Adjusted, accept, begin, leapfrog, strides_of


@Kernel
def steps(walk: Walk, block: int, worker: int) -> None:
    begin(walk, block, worker)
    strides = strides_of(walk, block, worker)
    fill(strides, PACKS, math.sqrt(2 * walk.target.temperature * walk.step))
    for _ in range(walk.first, walk.last):
        leapfrog(walk, block, worker, strides, 1)
        accept(walk, block, worker, 1.0)


class Mala(Adjusted):
    kernel = steps
