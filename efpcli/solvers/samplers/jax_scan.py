"""Steps of `mfl` with `ula` inside JAX, where a JAX functional is all of F.

A call into JAX costs more than a small step, so many steps share one. The noise is `ula`'s own.
"""

import math

from efpcli import signals
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import Packs, Streams, aligned_zeros
from efpcli.jit.kernels.cloud import PACKS, to_packs
from efpcli.jit.kernels.noise import WORDS, fill_normal
from efpcli.jit.kernels.program import Program
from efpcli.solvers.samplers.base import Sampler
from efpcli.solvers.samplers.ula import Ula

_MOST_STEPS, _MOST_DRAWS = 50, 2**21
"""So many steps hide the cost of the call, in at most 16 MB of noise."""


@Kernel
def _draw(streams: Streams, out: Packs, steps: int, blocks: int, dimension: int) -> None:
    for turn in range(steps * blocks):
        fill_normal(
            streams + turn % blocks * PACKS * WORDS, out + turn * PACKS * dimension, dimension
        )


class JaxScan(Program):
    """Stands in for the program of a sampler that it `serves`."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    @staticmethod
    def serves(sampler: Sampler) -> bool:
        problem = sampler.field.problem
        is_alone = len(problem.terms) == 1 and problem.terms[0].langevin_steps is not None
        return is_alone and isinstance(sampler, Ula) and problem.reference.gaussian

    def run(self, first: int, last: int, quick: bool = False) -> None:
        chains = self.sampler.chains
        cloud = self.sampler.cloud
        field = self.sampler.field
        temperature = field.target.temperature
        descend = field.problem.terms[0].langevin_steps
        assert descend
        most = max(1, min(_MOST_STEPS, _MOST_DRAWS // cloud.packs.size)) if quick else 1
        for start in range(first, last, most):
            signals.heed()
            steps = min(most, last - start)
            noise = aligned_zeros((steps, *cloud.packs.shape), field.precision)
            _draw.from_python(field.precision)(
                chains.streams.ctypes.data, noise.ctypes.data, steps, cloud.blocks, cloud.dimension
            )
            noise *= math.sqrt(2 * temperature * chains.step)
            kicks = noise.transpose(0, 1, 3, 2).reshape(steps, -1, cloud.dimension)[
                :, : cloud.count
            ]
            stiffness_of_g = temperature * field.target.stiffness
            moved = descend(cloud.points(), cloud.masses(), kicks, chains.step, stiffness_of_g)
            cloud.packs[:] = to_packs(moved, field.precision)
