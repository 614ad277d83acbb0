"""An algorithm's round as a list of kernels, which run one after another, round after round.

An epoch can last some microseconds, less than a return to Python takes. So the loop over the
rounds is a kernel too. Rounds that are slow, or that need Python, run the same list from Python.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call
from efpcli.jit.compiler.signature import Ints, Struct
from efpcli.jit.kernels.threads import TaskQueue, ThreadChoice, ThreadTeam, TimeSlicer, share_out


class Stage(NamedTuple):
    """A task kernel. Without `tasks` it is called once, and its task is the round's number."""

    kernel: int = 0
    job: Struct | None = None
    tasks: int = 0
    stepwise: Callable[[int], object] | None = None
    """Stands for the kernel when the round is run from Python. It takes the round's number."""


@dataclass
class _Rounds(Struct):
    queue: TaskQueue
    stages: Ints  # a kernel, its job and its tasks, for each
    count: int
    first: int = 0
    last: int = 0


@Kernel
def rounds(job: _Rounds, task: int, worker: int) -> None:
    for number in range(job.first, job.last):
        for index in range(job.count):
            stage = job.stages + 3 * index
            if stage[2]:
                share_out(job.queue, stage[0], stage[1], 0, stage[2])
            else:
                call(stage[0], stage[1], number, 0)


class Program:
    """Some stages, which make a round."""

    def __init__(self, stages: Sequence[Stage], team: ThreadTeam) -> None:
        self.stages = stages
        self.team = team
        self.native = all(stage.kernel for stage in stages)
        table = [(one.kernel, one.job.address if one.job else 0, one.tasks) for one in stages]
        self._job = _Rounds(team.queue, np.array(table, np.int64), len(stages))
        self._slicer = TimeSlicer()
        self._thread_choice = ThreadChoice(team.queue)

    def run(self, first: int, last: int, quick: bool = False) -> None:
        """Run these rounds. `quick` promises that a round takes a small part of a second."""
        if quick and self.native:
            job = self._job
            kernel = rounds.address()
            for start, end in self._slicer.slices(last - first):
                job.first = first + start
                job.last = first + end
                with self._thread_choice.timed(end - start) as job.queue:
                    self.team.launch(kernel, job)
            return
        for number in range(first, last):
            for kernel, struct, tasks, stepwise in self.stages:
                if stepwise:
                    stepwise(number)
                elif struct:
                    self.team.launch(
                        kernel, struct, *((0, tasks) if tasks else (number, number + 1))
                    )
