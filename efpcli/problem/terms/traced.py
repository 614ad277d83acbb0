"""What the terms share that are a sum of one traced formula, over rows or over partners."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, Native
from efpcli.jit.compiler.primitives import call, on_stack, splat
from efpcli.jit.compiler.signature import Packs, Reals, Struct
from efpcli.jit.kernels.cloud import BLOCK, PACKS, Cloud
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.jit.tracing.graph import reached
from efpcli.problem.terms.mean import Workspace, workspace
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.term import Term, TermKernel


@dataclass
class RowSum(Struct):
    """The job of `add_traced`: a formula, its rows, and a mass for each."""

    space: Workspace
    gradient: int
    masses: Reals
    batched: int  # whether it takes the mean over the batch, and not the sum over its window
    skips_own: int = 0  # whether particle i leaves out row i of a singular pair
    share: int = 0  # the rows that each block has for itself; with 0, all blocks take all rows


@Kernel
def add_traced(
    term: RowSum, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    gradient: Packs, energy: Packs,
) -> None:  # fmt: skip
    space = term.space
    size = PACKS * term.space.rows.dimension
    if term.batched:
        weight /= last - first
    elif term.share:
        first = block * term.share
        last = first + term.share
    else:
        first = 0
        last = space.window[1]
    own = space.scratch + worker * space.scratch_size
    row = block * BLOCK if term.skips_own else -2 * BLOCK
    scratch = own + (size + PACKS)
    task = x, first, last, scratch, space.kept, 0, term.masses, own, own + size, row
    call(term.gradient, space.rows, on_stack(task))
    factor = splat(weight, x[0])
    for index in range(size):
        gradient[index] += factor * own[index]
    for pack in range(PACKS):
        energy[pack] += factor * own[size + pack]


class RowSumKernel(TermKernel):
    """Adds the formula's sum over some rows. One row alone stands for no rows."""

    def __init__(self, model: Model, rows: Array, precision: str, team: ThreadTeam) -> None:
        self.job = RowSum(
            space=workspace(model, rows, precision, team, PACKS * (len(model.coordinates) + 1)),
            gradient=model.gradient.address(precision),
            masses=np.ones(len(rows), precision),
            batched=len(rows) > 1,
        )
        self.address = add_traced.address(precision)
        self.job_address = self.job.address
        self.model = model
        self.precision = precision

    def summing_over(self, cloud: Cloud) -> list[Stage]:
        """Take a cloud's particles as the rows, and list the stages that keep their table fresh."""
        assert isinstance(self.model, TracedModel)
        rows = self.model.row_table(cloud)
        self.job.space.rows.z = rows.table
        self.job.masses = cloud.weights
        self.job.space.window[1] = cloud.count
        return [Stage(self.model.tabulate.address(self.precision), rows, cloud.blocks)]

    def drawing(self, blocks: int, share: int, draw: Callable[[int, int], Array]) -> list[Stage]:
        """List the stages that give each block its own random partners (Jin, Li and Liu, 2020).

        `draw(round, count)` returns so many rows, of which each block takes its `share`.
        """
        self.job.share = share
        self.job.skips_own = 0
        count = blocks * share
        masses = np.full(count, 1 / share)
        drawn = Cloud.of(np.zeros((count, self.model.inputs)), self.precision, masses)
        placing = Stage(stepwise=lambda number: drawn.place(draw(number, count)))
        return [placing, *self.summing_over(drawn)]


class TracedTerm(Term):
    """A term whose kernels come from one formula."""

    is_compiled = True
    model: TracedModel

    @property
    def formula_size(self) -> int:  # type: ignore[override]
        return len(reached(self.model.partials))

    def natives(self, precision: str) -> Sequence[Native]:
        return [self.model.gradient, self.model.predict, *self.model.helpers, add_traced]

    def overhead(self, rows: int) -> float:
        return 0.0
