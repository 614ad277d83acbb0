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
from efpcli.problem.cost import spare_gradients
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.algorithms.base import Scheduled, require_temperature
from efpcli.solvers.algorithms.history import why_no_gap
from efpcli.solvers.algorithms.jumps import Jumps
from efpcli.solvers.algorithms.start import generator
from efpcli.solvers.diagnostics import stability
from efpcli.solvers.gibbs.modes import find_landmarks
from efpcli.solvers.gibbs.walkers import FEWEST_PARTICLES
from efpcli.solvers.samplers.adaptive import Adaptive
from efpcli.solvers.samplers.base import StepInfo, is_descent, sampler_of, set_clock
from efpcli.solvers.samplers.jax_scan import JaxScan
from efpcli.spec.schedule import MILESTONES, WINDOWS, annealing_time, whole, window_of
from efpcli.spec.schema import Spec

ARRIVAL = 200
"""Epochs: forty renewals of the cloud, at the paper's rate."""
_JUMPS = {epoch: turn for turn, epoch in enumerate(WINDOWS[8::2])}
"""The epochs at which one half of the particles may jump: every other window, in turn."""
_SEARCHES = frozenset(list(_JUMPS)[4::10])
"""Those of them at which modes are searched for: 16, 62, 231, 860 and so on."""
_OF_A_SEARCH = 2e5
"""The spare gradients at which one has its usual effort, and takes about a third of them."""
_TOGETHER = 0.06
"""Δs κ, where the field follows every step. The particles overshoot it together, which inflates the
variance of their means by a little more than this share."""
_QUIET, _STIFF = 0.015, 5
"""The noise that is allowed, in λ a coordinate; and the stiff directions of a small fit. An
interaction is taken to have one for each coordinate."""


class Langevin(Scheduled):
    """Particles that a sampler moves. Subclasses list the stages of a round."""

    keys: tuple[str, ...] = ("inner.sampler", "outer.jumps")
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
            self.jumps = Jumps(Field(problem, spec.precision, team))
        self.round_steps = 1 + self.sampler.adapts
        """Of a round that is a step: a test must first evaluate the new target."""
        if isinstance(self.sampler, Adaptive):
            self.sampler.may_hop = bool(self.jumps)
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
        """Fit an adaptive sampler to its particles, with steps that keep the mean field stable.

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
        reach = stability.stable_reach(schedule.rate)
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

    def jump(self, epoch: int) -> int:
        """Let the sampler's particles jump, at the end of a window. Returns the gradients taken."""
        if not (self.jumps and self.history) or epoch not in _JUMPS:
            return 0
        field = self.jumps.field
        field.evaluations = 0
        field.target.temperature = self.field.target.temperature
        field.follow(self.cloud)
        if np.isfinite(self.history.means[0]).all():  # a window may not have met every batch
            field.aim_at(*self.history.means[0])
        rng = generator(self.spec, "jumps", epoch)
        with np.errstate(all="ignore"):
            if epoch in _SEARCHES:
                points = self.sampler.cloud.points().astype(float)
                spent = self.schedule.steps_before(epoch) * len(points)
                effort = min(spare_gradients(self.problem, spent, len(points)) / _OF_A_SEARCH, 1)
                self.landmarks = find_landmarks(field, points, self.landmarks, rng, effort)
            own = self._jumping(_JUMPS[epoch])
            self.jumps.make(self.sampler.cloud, self.cloud, own, self.landmarks, rng)
        return field.evaluations

    def _jumping(self, turn: int) -> Array:
        """Return the half of the particles whose turn it is.

        The halves are drawn anew for every two turns. Were all stragglers in one, the other's
        mixture would never cover them, and they could not leave.
        """
        pair, half = divmod(turn, 2)
        order = generator(self.spec, "halves", pair).permutation(self.spec.particles)
        return np.array_split(order, 2)[half]

    def stages(self) -> list[Stage]:
        raise NotImplementedError

    def sampling(self) -> list[Stage]:
        """Return the stages that move the particles for one round, once the target is set."""
        schedule = self.schedule
        steps = schedule.first_steps, schedule.later_steps
        steps = (self.round_steps, self.round_steps) if self.round_is_step else steps
        return [*self.tallying(), *self.sampler.stages(*steps)]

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
            require_temperature(spec, "outer.jumps", "a jump")
            if why_no_gap(problem):
                raise SettingError("outer.jumps", f"no jump is made where {why_no_gap(problem)}")
            if spec.particles < FEWEST_PARTICLES:
                raise SettingError(
                    "outer.jumps", f"jumps need {FEWEST_PARTICLES} particles or more"
                )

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

    def readings(self) -> dict[str, float]:
        return self.sampler.readings()

    def state(self) -> dict[str, Array]:
        own = self.jumps.state() if self.jumps else {}
        return self.sampler.state() | super().state() | own

    def moving(self) -> list[Cloud]:
        return [self.sampler.cloud]

    def epoch(self, number: int) -> StepInfo:
        return self.advance(number, number + 1)

    def advance(self, first: int, last: int) -> StepInfo:
        return advance_together([self], self.program, first, last)


def advance_together(
    members: Sequence[Langevin], program: Program | JaxScan, first: int, last: int
) -> StepInfo:
    """Run these epochs of a program that has the stages of some algorithms with one schedule.

    Epochs that are alike, and lie in one window, run without a return to Python.
    """
    leader = members[0]
    schedule = leader.schedule
    evaluations = 0.0
    while first < last:
        steps = schedule.steps(first)
        window = window_of(first)
        end = min(last, window[1])
        if leader.one_by_one or first * schedule.outer_step <= annealing_time(leader.spec):
            end = first + 1
        in_a_round = leader.round_steps if leader.round_is_step else steps
        rounds = [first, end, *window]
        if leader.round_is_step:
            rounds = [schedule.steps_before(epoch) // in_a_round for epoch in rounds]
        for member in members:
            member.field.target.temperature = schedule.temperature(first)
            member.span[:] = rounds[2:]
            evaluations += member.jump(first)
        program.run(
            rounds[0], rounds[1], all(member.sampler.is_quick(in_a_round) for member in members)
        )
        efforts = [member.sampler.effort(steps) for member in members]
        evaluations += (end - first) * sum(effort.evaluations for effort in efforts)
        first = end
        for member in members:
            if end == window[1]:
                member.close_window(end)
            if end in MILESTONES:
                member.tune(end)
    rates = [effort.acceptance for effort in efforts if effort.acceptance is not None]
    return StepInfo(evaluations, min(rates, default=None))
