"""Kinetic Langevin dynamics by Leimkuhler and Matthews's BAOAB splitting, with ε = √(2h):

    p ← p − ε ∇W(x);  x ← x + εp/2;  p ← cp + √(λ(1 − c²)) ξ;  x ← x + εp/2,  c = e^(−γε).

The two half kicks of neighbouring steps are merged, so a step is one gradient. The positions'
stationary law is exact for a Gaussian, and otherwise off by O(ε²).
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.kernels.cloud import PACKS, from_packs
from efpcli.jit.kernels.noise import fill_normal
from efpcli.problem.field.target import confine, potential
from efpcli.solvers.samplers.base import Chains, Sampler, block_of
from efpcli.spec.schema import InnerSpec


@Kernel
def steps(chains: Chains, block: int, worker: int) -> None:
    dimension, x, streams, gradient = block_of(chains, block, worker)
    size = PACKS * dimension
    noise = gradient + size
    energy = gradient + 2 * size
    momentum = chains.memory + block * size
    epsilon = math.sqrt(2 * chains.step)
    kept = math.exp(-chains.parameter * epsilon)
    spread = math.sqrt(chains.target.temperature * (1 - kept * kept))
    for step in range(chains.clock[1], chains.clock[2]):
        potential(chains.target, x, block, step, worker, gradient, energy)
        fill_normal(streams, noise, dimension)
        for index in range(size):
            kicked = momentum[index] - gradient[index] * epsilon
            momentum[index] = kicked * kept + noise[index] * spread
            x[index] += (kicked + momentum[index]) * (epsilon / 2)
        confine(chains.target, x)


class Underdamped(Sampler):
    """Langevin dynamics with a momentum."""

    kernel = steps
    kinetic = True
    keys = ("inner.friction",)

    def parameter(self) -> float:
        return float(self.settings.friction)

    def memory_width(self, dimension: int) -> int:
        return dimension

    @staticmethod
    def reach(settings: InnerSpec, step: float) -> float:
        return 1 / math.tanh(float(settings.friction) * math.sqrt(step / 2))

    def readings(self) -> dict[str, float]:
        """Measure the temperature that the momenta show."""
        momenta = from_packs(self.chains.memory, self.cloud.count).astype(float)
        return {"_heat": float(np.mean(momenta**2))}

    def state(self) -> dict[str, Array]:
        return super().state() | {"momentum": self.chains.memory}
