"""Mean-field Langevin: the target follows the particles themselves, afresh at every step.

With `underdamped` it is kinetic mean-field Langevin.
"""

from dataclasses import dataclass

from efpcli.algorithms.base import Langevin
from efpcli.errors import SettingError
from efpcli.kernels.abi import Struct
from efpcli.kernels.jit import Kernel
from efpcli.kernels.primitives import address_of, call
from efpcli.kernels.team import Board, Company, Pace, Team, share_out
from efpcli.problems.field import DERIVED, Response, SumField
from efpcli.problems.mean import Sums, task_count
from efpcli.problems.problem import Problem
from efpcli.problems.target import part
from efpcli.samplers.base import Effort, Walk
from efpcli.spec.names import SAMPLERS, look_up
from efpcli.spec.schema import Spec

_SLOW_STEP = 10**8
"""Particles × rows × coordinates beyond which one step is cut up, to stay interruptible."""


@dataclass
class Loop(Struct):
    board: Board
    sums: Sums
    add_group: int
    add_parts: int
    response: Response
    respond: int
    walk: Walk
    move: int
    rows: int
    first: int = 0
    last: int = 0


@Kernel
def loop(job: Loop, task: int, worker: int) -> None:
    """`MeanFieldLangevin.advance`, without returning to Python between the steps."""
    sums, window = job.sums, job.sums.space.window
    for step in range(job.first, job.last):
        if job.walk.target.batch < job.rows:
            window[0], window[1] = part(0, job.rows, job.walk.target.batch, step)
        share_out(job.board, job.add_group, address_of(sums), 0, task_count(sums))
        call(job.add_parts, sums, 0, 0)
        call(job.respond, job.response, DERIVED, 0)
        share_out(job.board, job.move, address_of(job.walk), 0, sums.blocks)


class MeanFieldLangevin(Langevin):
    def __init__(self, spec: Spec, problem: Problem, team: Team) -> None:
        super().__init__(spec, problem, team)
        field, walk = self.field, self.sampler.walk
        self.job = None
        work = spec.particles * field.target.batch * problem.dimension
        if isinstance(field, SumField) and work < _SLOW_STEP:
            mean = field.mean
            field.keep_features(self.cloud)
            mean.aim(self.cloud)
            walk.first, walk.last = 0, 1
            self.job = Loop(
                team.board, mean.sums, mean.add_group, mean.add_parts,
                field.response, field.respond, walk, self.sampler.address, problem.rows,
            )  # fmt: skip
            self.loop = loop.address(spec.precision)
            self.pace, self.company = Pace(), Company(team.board)

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        if look_up(SAMPLERS, spec.inner.sampler).adjusted:
            raise SettingError(
                "inner.sampler",
                f"{spec.inner.sampler} tests each particle against a target at rest, and mfl's "
                "target moves with every particle at every step. Use ula or underdamped",
            )
        super().check(spec, problem)

    def advance(self, number: int, start: int, steps: int) -> Effort:
        if self.job is None:
            for step in range(start, start + steps):
                self.field.choose_rows(1, step)
                self.field.follow(self.cloud)
                self.sampler.move(step, 1)
        else:
            for first, last in self.pace.slices(steps):
                self.job.first, self.job.last = start + first, start + last
                with self.company.timed(last - first) as self.job.board:
                    self.field.team.launch(self.loop, self.job)
        return self.sampler.effort(steps)
