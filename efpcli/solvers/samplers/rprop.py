"""Resilient descent (Riedmiller and Braun, 1993), for the temperature 0.

Each coordinate of each particle has a move of its own. It grows while it leads downhill, and
otherwise turns back and shrinks. Only the gradient's sign counts, so a force may span any number
of decades, as that of a row which no particle covers yet. The first move is the step.
"""

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import splat, where
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.maths import clip
from efpcli.problem.field.target import glide, potential, tangent
from efpcli.solvers.samplers.base import Chains, Sampler, block_of

_GROWTH, _TURN = 1.2, -0.5
"""The factors of the paper."""
_LONGEST, _SHORTEST = 0.05, 1e-9
"""Of a move, in widths of the reference. A move that had vanished could never grow again."""


@Kernel
def steps(chains: Chains, block: int, worker: int) -> None:
    dimension, x, _, gradient = block_of(chains, block, worker)
    size = PACKS * dimension
    moves = chains.memory + block * size
    energy = gradient + size
    strides = energy + PACKS
    zero = splat(0.0, x[0])
    longest = _LONGEST * chains.parameter
    shortest = splat(_SHORTEST * chains.parameter, zero)
    for pack in range(PACKS):
        strides[pack] = splat(1.0, zero)
    for step in range(chains.clock[1], chains.clock[2]):
        potential(chains.target, x, block, step, worker, gradient, energy)
        tangent(chains.target, x, gradient)
        for index in range(size):
            move = moves[index] if step else splat(chains.step, zero)
            leads_down = where(move < zero, -gradient[index], gradient[index]) < zero
            move = where(leads_down, move * _GROWTH, move * _TURN)
            move = where(move < zero, move - shortest, move + shortest)
            moves[index] = clip(move, -longest, longest)
        tangent(chains.target, x, moves)
        glide(chains.target, x, moves, strides)


class Rprop(Sampler):
    """Descent by the signs of the gradient."""

    kernel = steps
    on_any_domain = True
    only_descends = True

    def parameter(self) -> float:
        return self.field.problem.reference.std

    def memory_width(self, dimension: int) -> int:
        return dimension

    def state(self) -> dict[str, Array]:
        return super().state() | {"moves": self.chains.memory}
