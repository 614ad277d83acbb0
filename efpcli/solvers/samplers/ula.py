"""The unadjusted Langevin algorithm: x ← x − h ∇W(x) + √(2λh) ξ.

Euler–Maruyama, as in the paper. One gradient a step; its stationary law is off by O(h).
"""

import math

from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import splat
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.noise import fill_normal
from efpcli.problem.field.target import confine, potential
from efpcli.solvers.samplers.base import Chains, Sampler, block_of


@Kernel
def steps(chains: Chains, block: int, worker: int) -> None:
    dimension, x, streams, gradient = block_of(chains, block, worker)
    size = PACKS * dimension
    noise = gradient + size
    energy = gradient + 2 * size
    h = splat(chains.step, x[0])
    spread = splat(math.sqrt(2 * chains.target.temperature * chains.step), h)
    for step in range(chains.clock[1], chains.clock[2]):
        potential(chains.target, x, block, step, worker, gradient, energy)
        fill_normal(streams, noise, dimension)
        for index in range(size):
            x[index] += spread * noise[index] - h * gradient[index]
        confine(chains.target, x)


class Ula(Sampler):
    """The unadjusted Langevin algorithm."""

    kernel = steps
    on_any_domain = True
