"""Particle dual averaging, as in section 2.1.3 of Chen, Ren and Wang, with a warm start.

The sampler aims at a running mean of the residual, r̄ ← r̄ + 2 (r − r̄) / (n + 2) at epoch n:
one number for each row, and no history.
"""

import numpy as np

from efpcli.algorithms.base import Langevin, require_finite_sum
from efpcli.compiler.signature import Array
from efpcli.fields.field import SumField
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.problem import Problem
from efpcli.samplers.base import StepInfo
from efpcli.spec.schema import Spec


class DualAveraging(Langevin):
    field: SumField

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        self.average = np.zeros_like(problem.data.train.y)

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        super().check(spec, problem)
        require_finite_sum(problem, "algorithm", "pda")

    def state(self) -> dict[str, Array]:
        return super().state() | {"average": self.average}

    def advance(self, number: int, start: int, steps: int) -> StepInfo:
        self.field.follow(self.cloud)
        self.average += 2 / (number + 2) * (self.field.response.r - self.average)
        self.field.set_residual(self.average)
        return self.sampler.move(start, steps)
