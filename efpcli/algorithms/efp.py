"""Entropic fictitious play: m ← (1 − αΔt) m + αΔt m̂, where m̂ is the best response to m.

Inner particles sample m̂, and are never reset. With `birth_death`, Algorithm 2 of Chen, Ren and
Wang, m is a second cloud, of which ⌊αΔt N⌋ particles are replaced each epoch by the inner ones
of the same index. With `average`, after Nitanda, Oko, Wu, Takenouchi and Suzuki, only m's
predictions are kept, as a running mean, and the result is the inner cloud.
"""

import numpy as np

from efpcli.algorithms.base import Langevin, generator, require_finite_sum
from efpcli.compiler.signature import Array
from efpcli.errors import SettingError
from efpcli.fields.field import SumField
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.resample import BirthDeath, birth_death
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.problem import Problem
from efpcli.samplers.base import StepInfo
from efpcli.spec.schedule import whole
from efpcli.spec.schema import Spec


class FictitiousPlay(Langevin):
    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        inner = self.cloud
        self.averaging = spec.outer.update == "average"
        if self.averaging:
            self.average = np.zeros_like(problem.data.train.y)
            return
        self.cloud = Cloud.of(inner.points(), spec.precision)
        self.renewal = BirthDeath(
            self.cloud.packs, inner.packs, np.arange(inner.count),
            generator(spec, "renewal").integers(2**63, size=1),
            inner.count, inner.dimension, whole(self.schedule.rate * inner.count),
        )  # fmt: skip
        self.renew = birth_death.address(spec.precision)

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        super().check(spec, problem)
        if spec.outer.update == "average":
            require_finite_sum(problem, "outer.update", "average")
        if spec.outer.step == "auto":
            return
        rate = spec.outer.learning_rate * spec.outer.step
        product = f"learning_rate × step is {rate:g}"
        if rate > 1 + 1e-12:
            raise SettingError("outer.step", f"{product}: a share of the measure cannot exceed 1")
        if spec.outer.update == "birth_death" and whole(rate * spec.particles) < 1:
            raise SettingError(
                "outer.step",
                f"{product}, so none of {spec.particles} particles would be replaced. "
                f"Raise it to {1 / spec.particles:.3g}, or use more particles",
            )

    def state(self) -> dict[str, Array]:
        if self.averaging:
            return super().state() | {"average": self.average}
        job = self.renewal
        return super().state() | {"outer": job.outer, "order": job.order, "choices": job.generator}

    def advance(self, number: int, start: int, steps: int) -> StepInfo:
        field = self.field
        if self.averaging:
            assert isinstance(field, SumField)
            rate = self.schedule.rate if number else 1.0
            self.average += rate * (field.mean(self.cloud) - self.average)
            field.set_residual(self.problem.loss.residual(self.average, field.response.y))
            return self.sampler.move(start, steps)
        field.choose_rows(self.schedule.later_steps, number)
        field.follow(self.cloud)
        effort = self.sampler.move(start, steps)
        field.team.launch(self.renew, self.renewal)
        return effort
