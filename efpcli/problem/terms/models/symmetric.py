"""The forces of all pairs of one cloud, where each pair is visited once.

Block I meets the blocks from I to I + B/2, around the circle of all B. Two packs meet lane by lane,
and one of them turns by a lane until all pairs have met, so no vector is summed across. A group of
blocks adds into forces of its own, and the groups are added in order, so threads change no bit.
"""

import functools
import operator
from dataclasses import dataclass

from efpcli.jit.compiler.elementary import emit
from efpcli.jit.compiler.fingerprint import digest
from efpcli.jit.compiler.lanes import Function, Lanes, Variable
from efpcli.jit.compiler.signature import LANES, Packs, Reals, Struct
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.tracing.derivatives import pull_back
from efpcli.jit.tracing.graph import BOTH, ROW, cost_of, describe, numbers_of
from efpcli.jit.tracing.live import kept_table
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.models.traced_kernels import Loaders, TracedKernel, loaders

_MOST_COORDINATES = 8
"""With more, the two packs and their forces no longer fit in the registers."""
_WORTH = 1.7
"""The cost of a pair with both its forces, over that with one, up to which this is quicker."""


@dataclass
class PairSums(Struct):
    """The job, whose task is a group."""

    x: Packs
    weights: Packs
    numbers: Reals
    forces: Packs  # of each group, for the whole cloud
    blocks: int
    groups: int
    dimension: int


class SymmetricForces:
    """Writes the kernel for one pair formula, and says whether that `serves`."""

    def __init__(self, pair: TracedModel) -> None:
        (root,) = pair.formula
        self.x = pair.stages.x
        graph = root.graph
        self.other = graph.leaves("z", len(self.x), ROW)
        self.weights = graph.leaves("weight", 2, BOTH)
        self.forces = []
        for leaves, weight in zip((self.x, self.other), self.weights, strict=True):
            found = pull_back([(root, weight)], set(leaves).__contains__)
            self.forces += [graph.lift(found.get(leaf, 0)) for leaf in leaves]
        if pair.stages.singular:
            self.forces = pair.stages.spared(self.forces, self.other)
        self.numbers = numbers_of(self.forces)
        once = cost_of(self.forces, lambda node: bool(node.depends)) + 2 * len(self.x)
        twice = cost_of(pair.stages.body, lambda node: node.depends == BOTH) + len(self.x)
        self.serves = len(self.x) <= _MOST_COORDINATES and once < _WORTH * twice
        structure = describe([*self.forces, *self.numbers], set(self.numbers))
        self.kernel = TracedKernel("pairs", self._write, digest(structure, len(self.x)))

    def values(self, precision: str) -> Reals:
        return kept_table(self.numbers, 1, precision)

    def _write(self, symbol: str, precision: str) -> Function:
        code = Function(symbol, 3, precision)
        size = len(self.x)
        builder = code.builder
        job, group, _ = code.arguments
        x, weights, numbers, forces, blocks, groups = (
            code.field(job, PairSums, name)
            for name in ("x", "weights", "numbers", "forces", "blocks", "groups")
        )
        forces = code.packs(forces, (builder.mul(group, blocks), PACKS * size))
        with code.loop(0, (blocks, PACKS * size)) as index:
            code.store(code.zero, forces, index)
        ends = (builder.sdiv(builder.mul(code.index(group, k), blocks), groups) for k in (0, 1))
        own = [[Variable(code.zero) for _ in range(size)] for _ in range(PACKS)]
        turning = [Variable(code.zero) for _ in range(2 * size + 1)]

        def add(sums: list[Variable], pack: object) -> None:
            for j, total in enumerate(sums):
                code.store(
                    code.load(forces, (pack, size), j) + total.get(), forces, (pack, size), j
                )

        with code.loop(*ends) as block:
            for total in (total for sums in own for total in sums):
                total.set(0)
            # Of an even count, the two opposite blocks meet in the turn of the first.
            early = builder.icmp_signed("<", code.index((block, 2)), blocks)
            reach = builder.sdiv(
                code.index(blocks, 1, builder.zext(early, blocks.type)), code.index(2)
            )
            with code.loop((block, PACKS), code.index((block, PACKS), (reach, PACKS))) as ahead:
                pack = builder.srem(ahead, code.index((blocks, PACKS)))
                start = [code.load(x, (pack, size), j) for j in range(size)]
                for variable, value in zip(
                    turning, [*start, code.load(weights, pack), *[0] * size], strict=True
                ):
                    variable.set(value)
                with code.loop(0, LANES):
                    self._meet(
                        code,
                        own,
                        turning,
                        code.packs(x, (block, PACKS * size)),
                        code.packs(weights, (block, PACKS)),
                        numbers,
                    )
                # Within one block every pair has been met from both sides.
                with builder.if_then(
                    builder.icmp_signed(">=", ahead, code.index((block, PACKS), PACKS))
                ):
                    add(turning[size + 1 :], pack)
            for place, sums in enumerate(own):
                add(sums, code.index((block, PACKS), place))
        return code

    def _meet(
        self, code: Function, own: list[list[Variable]], turning: list[Variable], x: object,
        weights: object, numbers: object,
    ) -> None:  # fmt: skip
        """Let a block's packs meet the turning one, and turn that by a lane."""
        size = len(self.x)
        state = [variable.get() for variable in turning]

        def side_by_side(load: object, *places: object) -> Lanes:
            return Lanes.joined([code.load(load, place) for place in places])

        fixed = {node: load() for node, load in loaders(self.numbers, code.splat, numbers).items()}
        fixed |= dict(zip([*self.other, self.weights[0]], state, strict=False))
        given: Loaders = {
            node: functools.partial(Lanes.joined, [one] * PACKS) for node, one in fixed.items()
        }
        for j, leaf in enumerate(self.x):
            given[leaf] = functools.partial(side_by_side, x, *range(j, PACKS * size, size))
        given[self.weights[1]] = functools.partial(side_by_side, weights, *range(PACKS))
        value = emit(self.forces, given, Lanes.joined([code.zero] * PACKS))
        for j in range(size):
            total = Lanes.joined([sums[j].get() for sums in own]) + value(self.forces[j])
            for sums, part in zip(own, total.parts(), strict=True):
                sums[j].set(part)
            parts = value(self.forces[size + j]).parts()
            state[size + 1 + j] = functools.reduce(operator.add, parts, state[size + 1 + j])
        for variable, lanes in zip(turning, state, strict=True):
            variable.set(lanes.shuffled(lanes, range(1, LANES + 1)))
