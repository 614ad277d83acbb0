"""The terms that only Python can evaluate. A kernel asks, and they answer for a whole cloud."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import Ints, Packs, Struct, aligned_zeros
from efpcli.jit.kernels.cloud import PACKS, Cloud, from_packs, to_packs
from efpcli.jit.kernels.matmul import copy
from efpcli.problem.field.target import Target, weight_of
from efpcli.problem.terms.term import Term


@dataclass
class Answers(Struct):
    """Python's answers to a kernel.

    A kernel asks about one set of points after another. The first `known` have answers.
    """

    dimension: int
    turns: Ints = None  # for each block, how often it has asked
    known: int = 0
    gradients: Packs = None
    energies: Packs = None
    packs: int = 0
    asked: Packs = None  # the first points without an answer


@Kernel
def add_answer(
    term: Answers, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    gradient: Packs, energy: Packs,
) -> None:  # fmt: skip
    turn = term.turns[block]
    size = PACKS * term.dimension
    term.turns[block] += 1
    if turn == term.known:
        copy(term.asked + block * size, x, size)
    elif turn < term.known:
        pack = turn * term.packs + block * PACKS
        for index in range(size):
            gradient[index] += term.gradients[pack * term.dimension + index]
        for index in range(PACKS):
            energy[index] += term.energies[pack + index]


class InterpretedTerms:
    """Some terms, each with the kind of its weight: `OF_F` or `OF_REFERENCE`."""

    def __init__(self, terms: list[tuple[Term, int]], dimension: int) -> None:
        self.terms = terms
        self.answers = Answers(dimension)
        self.measure = np.zeros((1, dimension)), np.ones(1)

    def follow(self, cloud: Cloud) -> None:
        self.measure = cloud.points(), cloud.masses()

    def _answer(self, target: Target, x: Array, values: bool) -> tuple[Array, Array]:
        gradients = np.zeros_like(x)
        energies = np.zeros(len(x))
        for term, kind in self.terms:
            weight = weight_of(target, kind)
            if weight:
                gradients += weight * term.gradient(x, *self.measure)
            if weight and values:
                energies += weight * term.derivative(x, *self.measure)
        # Where no one reads the energies, any numbers will do for them.
        packs = to_packs(gradients, x.dtype)
        return packs, to_packs(energies, x.dtype) if values else packs

    def during(
        self, work: Callable[[], None], target: Target, cloud: Cloud, values: bool,
        begins_at_cloud: bool = True, changed: Sequence[Array] = (),
    ) -> None:  # fmt: skip
        """Do work that evaluates the target.

        A sampler that makes proposals asks about points that only it knows. So it is run again
        from the arrays that it has `changed`, with one more answer each time, until it has all.
        """
        answers = self.answers
        before = [array.copy() for array in changed]
        if answers.packs != len(cloud.packs):
            answers.packs = len(cloud.packs)
            answers.turns = np.zeros(cloud.blocks, np.int64)
            answers.asked = cloud.zeros(cloud.dimension)
        found = [self._answer(target, cloud.points(), values)] if begins_at_cloud else []
        while True:
            answers.turns[:] = 0
            answers.known = len(found)
            if found:
                answers.gradients, answers.energies = map(_joined, zip(*found, strict=True))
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
