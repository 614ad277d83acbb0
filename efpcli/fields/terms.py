"""The parts of W beside the finite sum: a potential, an interaction, the user's own reference.

Each has a kernel `(term, x, first, last, block, worker, weight, slope, energy)`, which adds its
weighted share for one block. A traced term is a weighted sum over rows of its own; those of an
interaction are the other particles. What only Python can evaluate is answered for a whole cloud.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.compiler.kernel import Kernel
from efpcli.compiler.primitives import call, on_stack, splat
from efpcli.compiler.signature import Ints, Packs, Reals, Struct, aligned_zeros
from efpcli.data.dataset import Data
from efpcli.fields.mean import Workspace, workspace
from efpcli.fields.target import Target
from efpcli.kernels.cloud import BLOCK, PACKS, Cloud, from_packs, to_packs
from efpcli.kernels.matmul import copy
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.models.symmetric import PairSums
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import Problem


@dataclass
class TracedTerm(Struct):
    space: Workspace
    gradient: int
    masses: Reals
    batched: int  # whether it takes the mean over the batch, and not the sum over its window
    skips_own: int = 0  # whether particle i leaves out row i of a singular pair


@Kernel
def add_traced(
    term: TracedTerm, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    slope: Packs, energy: Packs,
) -> None:  # fmt: skip
    space, size = term.space, PACKS * term.space.rows.dimension
    if term.batched:
        weight /= last - first
    else:
        first, last = 0, space.window[1]
    own = space.scratch + worker * space.scratch_size
    row, scratch = block * BLOCK if term.skips_own else -2 * BLOCK, own + (size + PACKS)
    task = x, first, last, scratch, space.kept, 0, term.masses, own, own + size, row
    call(term.gradient, space.rows, on_stack(task))
    factor = splat(weight, x[0])
    for index in range(size):
        slope[index] += factor * own[index]
    for pack in range(PACKS):
        energy[pack] += factor * own[size + pack]


def traced_term(model: TracedModel, rows: Array, precision: str, team: ThreadTeam) -> TracedTerm:
    space = workspace(model, rows, precision, team, PACKS * (len(model.coordinates) + 1))
    masses = np.ones(len(rows), precision)
    return TracedTerm(space, model.gradient.address(precision), masses, len(rows) > 1)


@Kernel
def add_pair_sums(
    term: PairSums, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    slope: Packs, energy: Packs,
) -> None:  # fmt: skip
    """Add the forces that were found for the followed cloud itself. They come without energies."""
    size, factor = PACKS * term.dimension, splat(weight, x[0])
    for group in range(term.groups):
        forces = term.forces + (group * term.blocks + block) * size
        for index in range(size):
            slope[index] += factor * forces[index]


@dataclass
class Answers(Struct):
    """Python's answers to a kernel.

    A kernel asks about one set of points after another. The first `known` have answers.
    """

    dimension: int
    turns: Ints = None  # for each block, how often it has asked
    known: int = 0
    slopes: Packs = None
    energies: Packs = None
    packs: int = 0
    asked: Packs = None  # the first points without an answer


@Kernel
def add_answer(
    term: Answers, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    slope: Packs, energy: Packs,
) -> None:  # fmt: skip
    turn, size = term.turns[block], PACKS * term.dimension
    term.turns[block] += 1
    if turn == term.known:
        copy(term.asked + block * size, x, size)
    elif turn < term.known:
        pack = turn * term.packs + block * PACKS
        for index in range(size):
            slope[index] += term.slopes[pack * term.dimension + index]
        for index in range(PACKS):
            energy[index] += term.energies[pack + index]


class InterpretedTerms:
    """A functional, and a reference that cannot be traced. Python is called once for a cloud."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.answers = Answers(problem.dimension)
        self.measure: tuple[Array, Array, Data | None]

    def follow(self, cloud: Cloud) -> None:
        self.measure = cloud.points(), cloud.masses(), self.problem.shown_train

    def _answer(self, target: Target, x: Array, values: bool) -> tuple[Array, Array]:
        functional, reference = self.problem.functional, self.problem.reference
        slopes, energies = np.zeros_like(x), np.zeros(len(x))
        if functional and target.term_weight:
            slopes += target.term_weight * functional.slopes(x, *self.measure)
            if values:
                energies += target.term_weight * functional.derivative(x, *self.measure)
        if reference.interpreted and (weight := target.temperature * target.reference_weight):
            slopes += weight * reference.slopes(x)
            if values:
                energies += weight * reference.potential(x)
        # Where no one reads the energies, any numbers will do for them.
        packs = to_packs(slopes, x.dtype)
        return packs, to_packs(energies, x.dtype) if values else packs

    def during(
        self, work: Callable[[], None], target: Target, cloud: Cloud, values: bool,
        begins_at_cloud: bool = True, changed: Sequence[Array] = (),
    ) -> None:  # fmt: skip
        """Do work that evaluates the target.

        A sampler that makes proposals asks about points that only it knows. So it is run again
        from the arrays that it has `changed`, with one more answer each time, until it has all.
        """
        answers, before = self.answers, [array.copy() for array in changed]
        if answers.packs != len(cloud.packs):
            answers.packs, answers.turns = len(cloud.packs), np.zeros(cloud.blocks, np.int64)
            answers.asked = cloud.zeros(cloud.dimension)
        found = [self._answer(target, cloud.points(), values)] if begins_at_cloud else []
        while True:
            answers.turns[:], answers.known = 0, len(found)
            if found:
                answers.slopes, answers.energies = map(_joined, zip(*found, strict=True))
            work()
            if answers.turns[0] <= len(found):
                return
            found.append(self._answer(target, from_packs(answers.asked, cloud.count), values))
            for array, saved in zip(changed, before, strict=True):
                array[...] = saved


def _joined(parts: Sequence[Array]) -> Array:
    if len(parts) == 1:
        return parts[0]
    room = aligned_zeros((len(parts), *parts[0].shape), parts[0].dtype)
    return np.stack(parts, out=room)
