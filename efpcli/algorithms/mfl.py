"""Mean-field Langevin: the target follows the particles themselves, afresh at every step.

With `underdamped` it is kinetic mean-field Langevin.
"""

from dataclasses import dataclass

from efpcli.algorithms.base import Langevin
from efpcli.compiler.kernel import Kernel
from efpcli.compiler.primitives import address_of, call
from efpcli.compiler.signature import Struct
from efpcli.errors import SettingError
from efpcli.fields.field import DERIVED, Response, SumField
from efpcli.fields.mean import Sums, task_count
from efpcli.fields.target import part
from efpcli.kernels.threads import TaskQueue, ThreadChoice, ThreadTeam, TimeSlicer, share_out
from efpcli.problems.problem import Problem
from efpcli.samplers.base import Chains, StepInfo
from efpcli.spec.names import SAMPLERS, look_up
from efpcli.spec.schema import Spec

_SLOW_STEP = 10**8
"""Particles × rows × coordinates beyond which one step is cut up, to stay interruptible."""


@dataclass
class Loop(Struct):
    queue: TaskQueue
    sums: Sums
    add_group: int
    add_parts: int
    response: Response
    respond: int
    chains: Chains
    move: int
    rows: int
    first: int = 0
    last: int = 0


@Kernel
def loop(job: Loop, task: int, worker: int) -> None:
    """`MeanFieldLangevin.advance`, without returning to Python between the steps."""
    sums, window = job.sums, job.sums.space.window
    for step in range(job.first, job.last):
        if job.chains.target.batch < job.rows:
            window[0], window[1] = part(0, job.rows, job.chains.target.batch, step)
        share_out(job.queue, job.add_group, address_of(sums), 0, task_count(sums))
        call(job.add_parts, sums, 0, 0)
        call(job.respond, job.response, DERIVED, 0)
        share_out(job.queue, job.move, address_of(job.chains), 0, sums.blocks)


class MeanFieldLangevin(Langevin):
    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        field, chains = self.field, self.sampler.chains
        self.job = None
        work = spec.particles * field.target.batch * problem.dimension
        if isinstance(field, SumField) and work < _SLOW_STEP:
            mean = field.mean
            field.keep_features(self.cloud)
            mean.aim(self.cloud)
            chains.first, chains.last = 0, 1
            self.job = Loop(
                team.queue, mean.sums, mean.add_group, mean.add_parts,
                field.response, field.respond, chains, self.sampler.address, problem.rows,
            )  # fmt: skip
            self.loop = loop.address(spec.precision)
            self.slicer, self.thread_choice = TimeSlicer(), ThreadChoice(team.queue)

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        if look_up(SAMPLERS, spec.inner.sampler).adjusted:
            raise SettingError(
                "inner.sampler",
                f"{spec.inner.sampler} tests each particle against a target at rest, and mfl's "
                "target moves with every particle at every step. Use ula or underdamped",
            )
        super().check(spec, problem)

    def advance(self, number: int, start: int, steps: int) -> StepInfo:
        if self.job is None:
            for step in range(start, start + steps):
                self.field.choose_rows(1, step)
                self.field.follow(self.cloud)
                self.sampler.move(step, 1)
        else:
            for first, last in self.slicer.slices(steps):
                self.job.first, self.job.last = start + first, start + last
                with self.thread_choice.timed(last - first) as self.job.queue:
                    self.field.team.launch(self.loop, self.job)
        return self.sampler.effort(steps)
