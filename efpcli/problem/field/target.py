"""What a sampler aims at: the Gibbs measure ∝ exp(−W / λ), where W = DF(m, ·) + λU.

For a moment term, DF(m, x) is the mean over the rows of r_k·φ(x, z_k). One such term writes its
share, which spares it a pass. Each other term adds its share by a kernel of its own.
"""

from dataclasses import dataclass

from efpcli.jit.compiler.kernel import inline
from efpcli.jit.compiler.primitives import call, on_stack, splat
from efpcli.jit.compiler.signature import Doubles, Ints, Packs, Reals, Struct
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.kernels.matmul import fill
from efpcli.problem.terms.mean import Workspace


@dataclass
class Target(Struct):
    """All that a kernel needs to evaluate W.

    U = stiffness |x|² / 2 + reference_weight × the user's own reference, if there is one.
    """

    space: Workspace
    gradient: int  # the model's, or 0 where there is no finite sum
    residual: Reals
    batch: int  # the most rows in one gradient
    temperature: float
    stiffness: float
    confine: int  # the domain's, or 0
    bounds: Doubles
    terms: Ints  # a kernel, its struct, and the kind of its weight, for each further term
    term_count: int
    means_weight: float = 1.0  # of the moment terms
    term_weight: float = 1.0  # of the other terms of F
    reference_weight: float = 1.0
    glide: int = 0  # the domain's, or 0
    tangent: int = 0  # likewise


OF_F, OF_MEANS, OF_REFERENCE, WEIGHED = range(4)


@inline
def weight_of(target: Target, kind: int) -> float:
    """Return the weight of a term of this kind."""
    if kind == OF_F:
        return target.term_weight
    if kind == OF_MEANS:
        return target.means_weight
    return target.temperature * target.reference_weight if kind == OF_REFERENCE else 1.0


@inline
def part_count(rows: int, most: int) -> int:
    return (rows + most - 1) // most


@inline
def part(first: int, last: int, most: int, turn: int) -> tuple[int, int]:
    """Cut a range into even parts of at most `most` rows, and give the one whose turn it is."""
    parts = part_count(last - first, most)
    pick = turn % parts
    return first + (last - first) * pick // parts, first + (last - first) * (pick + 1) // parts


@inline
def potential(
    target: Target, x: Packs, block: int, step: int, worker: int, gradient: Packs, energy: Packs
) -> None:
    """Evaluate W and its gradient for a block of particles.

    Blocks take the batches in different turns.
    """
    space = target.space
    dimension = target.space.rows.dimension
    first = space.window[0]
    last = space.window[1]
    if last - first > target.batch:
        first, last = part(first, last, target.batch, step + block)
    scratch = space.scratch + worker * space.scratch_size
    kept = space.kept + block * space.kept_size
    task = x, first, last, scratch, kept, space.kept_size, target.residual, gradient, energy
    if target.gradient and target.means_weight:
        call(target.gradient, space.rows, on_stack(task))
    else:
        fill(gradient, PACKS * dimension, 0.0)
        fill(energy, PACKS, 0.0)
    share = splat(target.means_weight / (last - first), x[0])
    stiffness_of_g = splat(target.temperature * target.stiffness, x[0])
    for pack in range(PACKS):
        square = splat(0.0, share)
        for index in range(pack * dimension, (pack + 1) * dimension):
            square += x[index] * x[index]
            gradient[index] = gradient[index] * share + x[index] * stiffness_of_g
        energy[pack] = energy[pack] * share + square * (stiffness_of_g * 0.5)
    for index in range(target.term_count):
        term = target.terms + 3 * index
        weight = weight_of(target, term[2])
        if weight:
            call(term[0], term[1], x, first, last, block, worker, weight, gradient, energy)


@inline
def confine(target: Target, x: Packs) -> None:
    """Put a block that has moved back on the domain."""
    if target.confine:
        call(target.confine, target.bounds, x, target.space.rows.dimension)


@inline
def glide(target: Target, x: Packs, velocity: Packs, strides: Packs) -> None:
    """Carry a block along its velocities, for a time of each pack's own, within the domain."""
    dimension = target.space.rows.dimension
    if target.glide:
        call(target.glide, target.bounds, x, velocity, strides, dimension)
        return
    for pack in range(PACKS):
        for index in range(pack * dimension, (pack + 1) * dimension):
            x[index] += strides[pack] * velocity[index]
    confine(target, x)


@inline
def tangent(target: Target, x: Packs, vectors: Packs) -> None:
    """Keep of each particle's vector the part that lies along the domain."""
    if target.tangent:
        call(target.tangent, x, vectors, target.space.rows.dimension)
