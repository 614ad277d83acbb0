"""What the adjusted samplers share: a leapfrog proposal, and the Metropolis test.

A particle's memory holds its gradient, its energy, and its count of accepted steps.
"""

from efpcli.jit.compiler.kernel import inline
from efpcli.jit.compiler.primitives import convert, splat, where
from efpcli.jit.compiler.signature import Packs, Vector
from efpcli.jit.kernels.cloud import PACKS, from_packs
from efpcli.jit.kernels.maths import log
from efpcli.jit.kernels.matmul import copy
from efpcli.jit.kernels.noise import WORDS, fill_normal, uniform
from efpcli.problem.field.target import glide, potential, tangent
from efpcli.solvers.samplers.base import Chains, Sampler, StepInfo, block_of


@inline
def proposal_of(chains: Chains, block: int, worker: int) -> tuple[Packs, Packs, Packs, Packs]:
    """Return room for the proposal, its gradient, its energy, and its log Hastings ratio."""
    dimension, _, _, y = block_of(chains, block, worker)
    size = PACKS * dimension
    return y, y + size, y + 3 * size, y + (3 * size + PACKS)


@inline
def half_square(values: Packs, count: int) -> Vector:
    square = splat(0.0, values[0])
    for index in range(count):
        square += values[index] * values[index]
    return square * 0.5


@inline
def remember(chains: Chains, block: int, worker: int) -> None:
    """Keep the gradient and the energy that were just evaluated, as those of the particles."""
    dimension = chains.target.space.rows.dimension
    _, gradient, energy, _ = proposal_of(chains, block, worker)
    for pack in range(PACKS):
        memory = chains.memory + (block * PACKS + pack) * (dimension + 2)
        copy(memory, gradient + pack * dimension, dimension)
        memory[dimension] = energy[pack]


@inline
def begin(chains: Chains, block: int, worker: int) -> None:
    """If the target has changed, evaluate it at the particles, and start counting afresh."""
    if chains.clock[1] == chains.clock[0]:
        dimension, x, _, _ = block_of(chains, block, worker)
        _, gradient, energy, _ = proposal_of(chains, block, worker)
        potential(chains.target, x, block, 0, worker, gradient, energy)
        remember(chains, block, worker)
        for pack in range(PACKS):
            chains.memory[(block * PACKS + pack + 1) * (dimension + 2) - 1] = 0.0


@inline
def leapfrog(chains: Chains, block: int, worker: int, strides: Packs, count: int) -> None:
    """Propose by `count` steps with a fresh unit momentum. A pack's stride is √(2λh)."""
    dimension, x, streams, _ = block_of(chains, block, worker)
    y, gradient, energy, ratio = proposal_of(chains, block, worker)
    momentum = gradient + PACKS * dimension
    push = 0.5 / chains.target.temperature
    copy(y, x, PACKS * dimension)
    fill_normal(streams, momentum, dimension)
    tangent(chains.target, y, momentum)
    for pack in range(PACKS):
        start = pack * dimension
        copy(gradient + start, chains.memory + (block * PACKS + pack) * (dimension + 2), dimension)
        ratio[pack] = half_square(momentum + start, dimension)
    for turn in range(count):
        for pack in range(PACKS):
            kick = strides[pack] * (2 * push if turn else push)
            for index in range(pack * dimension, (pack + 1) * dimension):
                momentum[index] -= kick * gradient[index]
        glide(chains.target, y, momentum, strides)
        potential(chains.target, y, block, 0, worker, gradient, energy)
    for pack in range(PACKS):
        kick = strides[pack] * push
        for index in range(pack * dimension, (pack + 1) * dimension):
            momentum[index] -= kick * gradient[index]
    tangent(chains.target, y, momentum)
    for pack in range(PACKS):
        ratio[pack] -= half_square(momentum + pack * dimension, dimension)


@inline
def accept(chains: Chains, block: int, worker: int, counts: float) -> None:
    """Move each particle to its proposal or leave it. A proposal that is not finite fails."""
    dimension, x, streams, _ = block_of(chains, block, worker)
    y, gradient, energy, ratio = proposal_of(chains, block, worker)
    for pack in range(PACKS):
        memory = chains.memory + (block * PACKS + pack) * (dimension + 2)
        gain = (memory[dimension] - energy[pack]) * (1 / chains.target.temperature) + ratio[pack]
        taken = convert(log(uniform(streams + pack * WORDS)), gain) < gain
        for j in range(dimension):
            index = pack * dimension + j
            x[index] = where(taken, y[index], x[index])
            memory[j] = where(taken, gradient[index], memory[j])
        memory[dimension] = where(taken, energy[pack], memory[dimension])
        memory[dimension + 1] += where(taken, splat(counts, gain), 0.0)


@inline
def strides_of(chains: Chains, block: int, worker: int) -> Packs:
    return proposal_of(chains, block, worker)[3] + PACKS


class Adjusted(Sampler):
    """A sampler that accepts or rejects each step."""

    adjusted = on_any_domain = True

    def memory_width(self, dimension: int) -> int:
        return dimension + 2

    def effort(self, steps: int) -> StepInfo:
        count = self.cloud.count
        accepted = from_packs(self.chains.memory[:, -1:], count).sum(dtype=float)
        return StepInfo(count * (1 + steps * self.gradients_per_step()), accepted / (count * steps))
