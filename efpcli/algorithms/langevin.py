"""What the three Langevin methods share: a sampler, and an epoch that is a list of stages."""

from efpcli.algorithms.base import Scheduled, require_finite_sum, require_temperature
from efpcli.algorithms.start import generator
from efpcli.aliases import Array
from efpcli.compiler.kernel import Native
from efpcli.errors import SettingError
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.noise import new_streams
from efpcli.kernels.program import Program, Stage, rounds
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.problem import Problem
from efpcli.samplers.base import StepInfo, sampler_of, set_clock
from efpcli.samplers.rare_jumps import RareJumps
from efpcli.spec.schedule import cooling_time, milestone_after
from efpcli.spec.schema import Spec


class Langevin(Scheduled):
    """Particles that a sampler moves. Subclasses list the stages of a round."""

    round_is_step = False
    """Whether a round is one step, after which the target moves. Otherwise it is an epoch."""
    keys: tuple[str, ...] = ("inner.sampler",)

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        streams = new_streams(generator(spec, "noise"), spec.particles)
        self.sampler = sampler_of(spec.inner)(spec.inner, self.field, self.cloud, streams)
        self.sampler.chains.step = self.schedule.inner_step
        self.one_by_one = bool(spec.inner.batch)
        """Whether each epoch must be run by itself."""
        self.jumps = None
        if spec.outer.jumps:
            self.jumps = RareJumps(
                self.field, self.cloud, spec.outer.jumps, generator(spec, "jumps")
            )
        self.program = Program(self.stages(), self.field.team)

    def stages(self) -> list[Stage]:
        raise NotImplementedError

    def sampling(self) -> list[Stage]:
        """Return the stages that move the particles for one round, once the target is set."""
        schedule = self.schedule
        steps = (1, 1) if self.round_is_step else (schedule.first_steps, schedule.later_steps)
        jumps = self.jumps.stages() if self.jumps else []
        return [*self.tallying(), *self.sampler.stages(*steps), *jumps]

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        super().check(spec, problem)
        name, domain = spec.inner.sampler, problem.domain
        if sampler_of(spec.inner).adjusted:
            require_temperature(spec, "inner.sampler", name)
            if spec.inner.batch:
                raise SettingError(
                    "inner.batch",
                    f"{name} tests each step against all rows, so it cannot use "
                    "batches. Use ula or underdamped",
                )
        if domain.glide and not sampler_of(spec.inner).on_any_domain:
            reason = f"{name} does not turn its momentum as a {domain.name} requires. Use ula"
            raise SettingError("inner.sampler", reason)
        if spec.outer.jumps:
            require_finite_sum(problem, "outer.jumps", "a jump")
            require_temperature(spec, "outer.jumps", "a jump")
            for refused, reason in (
                (spec.inner.batch, "a jump is tested against all rows, so it cannot use batches"),
                (
                    domain.compact,
                    f"the jumps are drawn from a Gaussian, which a {domain.name} lacks",
                ),
                (problem.reference.interpreted, "jumps need a reference that can be traced"),
                (spec.outer.jumps > spec.particles, "is more than there are particles"),
            ):
                if refused:
                    raise SettingError("outer.jumps", reason)

    @classmethod
    def kernels(cls, spec: Spec) -> list[tuple[Native, str]]:
        sampler = sampler_of(spec.inner).kernel
        return [(sampler, spec.precision), (rounds, "float64"), (set_clock, "float64")]

    @classmethod
    def reads(cls, spec: Spec, key: str) -> bool:
        return super().reads(spec, key) or key in sampler_of(spec.inner).keys

    @classmethod
    def is_kinetic(cls, spec: Spec) -> bool:
        return cls.round_is_step and sampler_of(spec.inner).kinetic

    @classmethod
    def uncovered(cls, spec: Spec, problem: Problem) -> str:
        """Add the advice for a density, whose residual −1/f stands still for a whole epoch."""
        frozen = not (cls.round_is_step or sampler_of(spec.inner).adjusted)
        return (
            " A row that few particles cover pulls without bound: "
            "inner.sampler: mala, or algorithm: mfl, withstands that."
        ) * (frozen and problem.settings.loss == "negative_log")

    @classmethod
    def after_divergence(cls, spec: Spec, problem: Problem) -> str:
        also = "" if cls.round_is_step else ", or else outer.step or inner.horizon"
        return f"Lower inner.step from {spec.inner.step:g}{also}.{cls.uncovered(spec, problem)}"

    def readings(self) -> dict[str, float]:
        return self.sampler.readings()

    def state(self) -> dict[str, Array]:
        return self.sampler.state() | super().state() | (self.jumps.state() if self.jumps else {})

    def moving(self) -> list[Cloud]:
        return [self.sampler.cloud]

    def epoch(self, number: int) -> StepInfo:
        return self.advance(number, number + 1)

    def advance(self, first: int, last: int) -> StepInfo:
        """Run these epochs.

        Epochs that are alike, and pass no milestone, run without a return to Python.
        """
        schedule, evaluations = self.schedule, 0.0
        while first < last:
            temperature, steps = schedule.temperature(first), schedule.steps(first)
            end = min(last, milestone_after(first))
            if self.one_by_one or first * schedule.outer_step <= cooling_time(self.spec):
                end = first + 1
            self.field.target.temperature = temperature
            if self.jumps:
                self.jumps.target.temperature = temperature
                evaluations += self.jumps.evaluations(first, end)
            if self.round_is_step:
                self.program.run(
                    schedule.steps_before(first),
                    schedule.steps_before(end),
                    self.sampler.is_quick(1),
                )
            else:
                self.program.run(first, end, self.sampler.is_quick(steps))
            effort = self.sampler.effort(steps)
            evaluations += (end - first) * effort.evaluations
            self.pass_milestone(first := end)
        return StepInfo(evaluations, effort.acceptance)
