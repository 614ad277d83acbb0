"""What the three Langevin methods share: a sampler, and an epoch that is a list of stages."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.noise import new_streams
from efpcli.jit.kernels.program import Program, Stage, rounds
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.algorithms.base import Scheduled, require_finite_sum, require_temperature
from efpcli.solvers.algorithms.start import generator
from efpcli.solvers.diagnostics import stability
from efpcli.solvers.gibbs import crossing
from efpcli.solvers.samplers.adaptive import Adaptive
from efpcli.solvers.samplers.base import StepInfo, can_test, is_descent, sampler_of, set_clock
from efpcli.solvers.samplers.jax_scan import JaxScan
from efpcli.solvers.samplers.rare_jumps import RareJumps
from efpcli.spec.schedule import MILESTONES, annealing_time, milestone_after, whole
from efpcli.spec.schema import Spec

_TESTED = "inner.sampler to adaptive and inner.step to auto"
ARRIVAL = 200
"""Epochs: forty renewals of the cloud, at the paper's rate."""
_TOGETHER = 0.06
"""Δs κ, where the field follows every step. The particles overshoot it together, which inflates the
variance of their means by a little more than this share."""
_QUIET, _STIFF = 0.015, 5
"""The noise that is allowed, in λ a coordinate; and the stiff directions of a small fit. An
interaction is taken to have one for each coordinate."""


class Langevin(Scheduled):
    """Particles that a sampler moves. Subclasses list the stages of a round."""

    round_is_step = False
    """Whether a round is one step, after which the target moves. Otherwise it is an epoch."""
    keys: tuple[str, ...] = ("inner.sampler",)
    outside: Callable[[int], tuple[float, float]] = staticmethod(lambda epoch: (0.0, math.inf))
    """What other measures add to κ at an epoch, and the longest time that they allow a round."""

    def __init__(self, spec: Spec, problem: MeasureProblem, team: ThreadTeam) -> None:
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
        self.round_steps = 1 + self.sampler.adapts
        """Of a round that is a step: a test must first evaluate the new target."""
        is_singular = any(term.is_singular for term in problem.terms)
        self.crosses = self.sampler.adapts and not is_singular
        """Whether the cloud is at times moved between modes. Poles would make countless ones."""
        if isinstance(self.sampler, Adaptive):
            self._probe = stability.probe_field(problem, spec.precision, team)
            self._probe.skip_own_pairs()
            self.field.target.temperature = self.schedule.temperature(0)
            self.field.follow(self.cloud)  # before the stages, whose tables it would replace
            self.tune(0)
        self.prepare()
        drawing = self.field.drawing(self.cloud, spec.seed) if spec.inner.batch else []
        self.program: Program | JaxScan = Program([*drawing, *self.stages()], self.field.team)

    def prepare(self) -> None:
        """Make the arrays that its stages work on."""

    def tune(self, epoch: int) -> None:
        """Fit an adaptive sampler to its particles, with steps that keep the mean field calm.

        A field that lags adds a noise of about Sκ/aN to V^σ/λ, for each stiff direction. So once
        the run has had time to arrive, the steps shorten until that is small.
        """
        sampler = self.sampler
        if not isinstance(sampler, Adaptive):
            return
        shape = sampler.survey()
        kappa = 0.0
        schedule = self.schedule
        if self.problem.has_field:
            self._probe.target.temperature = self.field.target.temperature
            kappa = stability.restoring(self._probe, self.cloud.points(), shape)
        reach = stability.calm_reach(schedule.rate)
        if epoch > ARRIVAL:
            share = self.problem.dimension / _STIFF if self.problem.fits_rows else 1
            quiet = _QUIET * share * schedule.rate * self.spec.particles
            reach = min(reach, max(quiet, reach * (ARRIVAL / epoch) ** 1.5))
        reach /= schedule.later_steps - 1
        if self.round_is_step:
            reach = float(np.clip((ARRIVAL / (epoch + 1)) ** 2, _TOGETHER, 1))
        stiffness, longest = self.outside(epoch)
        moves = 1 if self.round_is_step else schedule.later_steps - 1
        sampler.tune(shape, reach, max(kappa + stiffness, reach * moves / longest))

    def _cross(self, epoch: int) -> int:
        """Move the measure between modes, with the inner particles. Returns the gradients taken."""
        field = Field(self.problem, self.spec.precision, self.team)
        field.target.temperature = self.field.target.temperature
        points = self.cloud.points().astype(float)
        # A start of the user's own chooses a phase, as in a study of metastability.
        has_own_start = self.spec.start_from or self.problem.initial
        any_phase = field.target.temperature == self.problem.temperature and not has_own_start
        moved = crossing.crossed(field, points, generator(self.spec, "crossing", epoch), any_phase)
        if np.any(moved != points):
            self.cloud.place(moved)
            self.sampler.cloud.place(moved)
            self.tune(epoch)
        return field.evaluations

    def stages(self) -> list[Stage]:
        raise NotImplementedError

    def sampling(self) -> list[Stage]:
        """Return the stages that move the particles for one round, once the target is set."""
        schedule = self.schedule
        steps = schedule.first_steps, schedule.later_steps
        steps = (self.round_steps, self.round_steps) if self.round_is_step else steps
        jumps = self.jumps.stages() if self.jumps else []
        return [*self.tallying(), *self.sampler.stages(*steps), *jumps]

    @classmethod
    def check(cls, spec: Spec, problem: MeasureProblem) -> None:
        super().check(spec, problem)
        name = spec.inner.sampler
        domain = problem.domain
        if sampler_of(spec.inner).adjusted:
            require_temperature(spec, "inner.sampler", name)
            if spec.inner.batch:
                raise SettingError(
                    "inner.batch",
                    f"{name} tests each step against all rows, so it cannot use "
                    "batches. Use ula or underdamped",
                )
        if sampler_of(spec.inner).only_descends and not is_descent(spec):
            reason = f"{name} only descends. It needs the temperature 0 throughout, and no batches"
            raise SettingError("inner.sampler", reason)
        shortest = min(spec.get("inner.horizon"), spec.get("inner.first_horizon"))
        step = spec.inner.step
        if sampler_of(spec.inner).adapts and step != "auto" and whole(shortest / step) == 1:
            raise SettingError("inner.step", f"{name} needs two steps or more in an epoch")
        if domain.glide and not sampler_of(spec.inner).on_any_domain:
            reason = f"{name} does not turn its momentum as a {domain.name} requires. Use auto"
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
                (not problem.has_compiled_reference, "jumps need a reference that can be traced"),
                (len(problem.means.terms) != 1, "jumps need one loss"),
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
    def uncovered(cls, spec: Spec, problem: MeasureProblem) -> str:
        """Add the advice for a density, whose residual −1/f stands still for a whole epoch."""
        frozen = not (cls.round_is_step or sampler_of(spec.inner).adjusted)
        if not (frozen and problem.likelihood and problem.temperature):
            return ""
        return (
            f" A row that few particles cover pulls without bound. Set {_TESTED} to withstand that."
        )

    @classmethod
    def after_divergence(cls, spec: Spec, problem: MeasureProblem) -> str:
        if sampler_of(spec.inner).adapts:
            return (
                "Adjusted steps only run away where F has no least value. Check its signs, narrow "
                "problem.reference_std, or set problem.domain to a box."
            )
        also = "" if cls.round_is_step else ", or else outer.step or inner.horizon"
        advice = f"Lower inner.step from {spec.inner.step:g}{also}."
        if can_test(spec) and not sampler_of(spec.inner).adjusted:
            advice += (
                " No step is short enough at a wall or a singular pair. There, set "
                f"{_TESTED}, which tests each step as mala does, or problem.domain to a box."
            )
        return advice + cls.uncovered(spec, problem)

    @classmethod
    def sound_steps(cls, spec: Spec, factor: float) -> str:
        if not can_test(spec):
            return super().sound_steps(spec, factor)
        return f"Set {_TESTED}, so that each step is tested."

    def calming_tested(self) -> str:
        """Advise on a run that swings although its steps are tested, and tuned to be calm."""
        if any(term.is_singular for term in self.problem.terms):
            return (
                "The interaction is singular, and particles that move at once can land on each "
                "other. Soften it at short range: if it has no finite mean, neither has F."
            )
        return f"Raise particles from {self.spec.particles}, or problem.temperature."

    def readings(self) -> dict[str, float]:
        return self.sampler.readings()

    def state(self) -> dict[str, Array]:
        own = self.jumps.state() if self.jumps else {}
        if self.crosses:
            own["crosses"] = np.ones(1)
        return self.sampler.state() | super().state() | own

    def restore(self, state: dict[str, Array]) -> None:
        """Take up a checkpoint. A run that began before there were crossings goes on without."""
        super().restore(state)
        self.crosses = "crosses" in state

    def moving(self) -> list[Cloud]:
        return [self.sampler.cloud]

    def epoch(self, number: int) -> StepInfo:
        return self.advance(number, number + 1)

    def advance(self, first: int, last: int) -> StepInfo:
        return advance_together([self], self.program, first, last)

    def begin(self, first: int, end: int) -> float:
        """Get ready for some epochs. Returns the gradients that they take beside their steps."""
        temperature = self.schedule.temperature(first)
        self.field.target.temperature = temperature
        evaluations = 0
        if self.crosses and first in crossing.EPOCHS:
            evaluations += self._cross(first)
        if self.jumps:
            self.jumps.target.temperature = temperature
            evaluations += self.jumps.evaluations(first, end)
        return evaluations


def advance_together(
    members: Sequence[Langevin], program: Program | JaxScan, first: int, last: int
) -> StepInfo:
    """Run these epochs of a program that has the stages of some algorithms with one schedule.

    Epochs that are alike, and pass no milestone, run without a return to Python.
    """
    leader = members[0]
    schedule = leader.schedule
    evaluations = 0.0
    while first < last:
        steps = schedule.steps(first)
        end = min(last, milestone_after(first))
        if leader.one_by_one or first * schedule.outer_step <= annealing_time(leader.spec):
            end = first + 1
        evaluations += sum(member.begin(first, end) for member in members)
        in_a_round = leader.round_steps if leader.round_is_step else steps
        rounds = [first, end]
        if leader.round_is_step:
            rounds = [schedule.steps_before(epoch) // in_a_round for epoch in rounds]
        program.run(
            rounds[0], rounds[1], all(member.sampler.is_quick(in_a_round) for member in members)
        )
        efforts = [member.sampler.effort(steps) for member in members]
        evaluations += (end - first) * sum(effort.evaluations for effort in efforts)
        first = end
        for member in members:
            member.pass_milestone(end)
            if end in MILESTONES:
                member.tune(end)
    rates = [effort.acceptance for effort in efforts if effort.acceptance is not None]
    return StepInfo(evaluations, min(rates, default=None))
