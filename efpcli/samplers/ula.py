"""The unadjusted Langevin algorithm: x ← x − h ∇W(x) + √(2λh) ξ.

Euler–Maruyama, as in the paper. One gradient a step; its stationary law is off by O(h).
"""

import math

from efpcli.kernels.cloud import PACKS
from efpcli.kernels.jit import Kernel
from efpcli.kernels.noise import fill_normal
from efpcli.kernels.primitives import splat
from efpcli.problems.target import potential
from efpcli.samplers.base import Sampler, Walk, block_of


@Kernel
def steps(walk: Walk, block: int, worker: int) -> None:
    dimension, x, streams, slope = block_of(walk, block, worker)
    size = PACKS * dimension
    noise, energy = slope + size, slope + 2 * size
    h = splat(walk.step, x[0])
    spread = splat(math.sqrt(2 * walk.target.temperature * walk.step), h)
    for step in range(walk.first, walk.last):
        potential(walk.target, x, block, step, worker, slope, energy)
        fill_normal(streams, noise, dimension)
        for index in range(size):
            x[index] += spread * noise[index] - h * slope[index]


class Ula(Sampler):
    kernel = steps
