"""What an algorithm provides, and the start that the three Langevin methods share."""

import zipfile
from pathlib import Path

import numpy as np

from efpcli.compiler.kernel import Native
from efpcli.compiler.signature import Array
from efpcli.errors import SettingError
from efpcli.estimates.bridge import has_gibbs_bound
from efpcli.estimates.entropy import Entropy, estimate_entropy
from efpcli.fields.field import batch_order, make_field
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.noise import new_streams
from efpcli.kernels.program import Program, Stage, rounds
from efpcli.kernels.resample import systematic
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.domains.base import Domain
from efpcli.problems.problem import Problem
from efpcli.samplers.base import Sampler, StepInfo, set_clock
from efpcli.samplers.rare_jumps import RareJumps
from efpcli.spec.names import SAMPLERS, look_up
from efpcli.spec.schedule import MILESTONES, Schedule, cooling_time, milestone_after
from efpcli.spec.schema import Spec


def generator(spec: Spec, purpose: str, *more: int) -> np.random.Generator:
    """Independent randomness for each purpose, so algorithms share their starting particles."""
    key = (int.from_bytes(purpose.encode()), *more)
    return np.random.default_rng(np.random.SeedSequence(spec.seed, spawn_key=key))


def starting_points(spec: Spec, problem: Problem, count: int) -> Array:
    """From another run, from the model file, or else uniform or Gaussian as the domain has it."""
    rng, domain = generator(spec, "start"), problem.domain
    if spec.start_from:
        return _earlier_particles(spec.start_from, domain, count, rng)
    if problem.code and problem.defines("initial"):
        return problem.code.initial(rng, count)
    return domain.sample(rng, count) * (1 if domain.compact else spec.initial_std)


def _earlier_particles(path: Path, domain: Domain, count: int, rng: np.random.Generator) -> Array:
    """As they are, if they are as many and weigh alike. Otherwise they are resampled."""
    try:
        with np.load(path) as arrays:
            points = np.asarray(arrays["particles"], float)
            weights = np.asarray(arrays.get("weights", np.ones(len(points))), float)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        reason = f"must be a run, or an NPZ file with particles and weights ({error})"
        raise SettingError("start_from", reason) from None
    if points.shape[1:] != (domain.dimension,) or weights.shape != points.shape[:1]:
        reason = (
            f"its particles have shape {points.shape}, and need {domain.dimension} columns here"
        )
        raise SettingError("start_from", reason)
    sound = np.isfinite(points).all() and (weights >= 0).all() and 0 < weights.sum() < np.inf
    if not sound or (admitted := domain.admit(points)) is None:
        raise SettingError("start_from", "its particles are not a measure on problem.domain")
    if len(points) == count and np.ptp(weights) == 0:
        return admitted
    return np.asarray(admitted[rng.permutation(systematic(weights / weights.sum(), count, rng))])


def require_finite_sum(problem: Problem, key: str, method: str) -> None:
    if problem.coupling:
        raise SettingError(
            key,
            f"{method} works on a residual for each row, which {problem.coupling} does not have. "
            "Use efp with birth_death, or mfl",
        )


def require_temperature(spec: Spec, key: str, method: str) -> None:
    points = spec.get("anneal.points") or []
    if spec.problem.temperature == 0 or any(temperature == 0 for _, temperature in points):
        raise SettingError(key, f"{method} needs a Gibbs measure, so a temperature above 0")


class Algorithm:
    scheduled = True
    """Whether `outer` and `inner` apply. If not, `epochs` is a limit, and `done` decides."""
    no_jumps = "only efp and pda make jumps"
    """Why `outer.jumps` is refused, if it is."""
    epochs: int
    cloud: Cloud
    """The present measure."""

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        self.spec = spec
        self.problem = problem

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        """Refuse settings that cannot work together. Steps may still be `auto`."""

    @classmethod
    def kernels(cls, spec: Spec) -> list[tuple[Native, str]]:
        """Some that it will need, each with its precision. Named early, they compile sooner."""
        return []

    def state(self) -> dict[str, Array]:
        """Every array that outlasts an epoch."""
        raise NotImplementedError

    def restore(self, state: dict[str, Array]) -> None:
        """What a checkpoint of an earlier format lacks stays as it is."""
        for name, array in self.state().items():
            array[...] = state.get(name, array)

    def advance(self, first: int, last: int) -> StepInfo:
        """Run these epochs. The acceptance rate is that of the last."""
        infos = [self.epoch(number) for number in range(first, last)]
        return StepInfo(sum(info.evaluations for info in infos), infos[-1].acceptance)

    def epoch(self, number: int) -> StepInfo:
        raise NotImplementedError

    def done(self, epochs: int) -> bool:
        return epochs >= self.epochs

    def time(self, epochs: int) -> float:
        return epochs

    def weights(self) -> Array:
        return np.full(self.cloud.count, 1 / self.cloud.count)

    def moving(self) -> list[Cloud]:
        """Every cloud that could be lost."""
        return [self.cloud]

    def entropy(self) -> Entropy:
        return estimate_entropy(self.cloud.points(), self.problem, self.weights())

    def late_predictions(self) -> Array | None:
        """The mean of f over the last quarter of the epochs or so, if it is kept."""
        return None

    def warnings(self) -> list[str]:
        return []


class Scheduled(Algorithm):
    """An algorithm that keeps to the spec's epochs and steps."""

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        self.schedule = Schedule.of(spec)
        self.epochs = self.schedule.epochs
        self.field = make_field(problem, spec.precision, team, spec.inner.batch)
        self.cloud = Cloud.of(starting_points(spec, problem, spec.particles), spec.precision)
        # The sums since the last milestone, and between the two before.
        self.tallies = np.zeros((2, *self.field.f.shape, 2)) if has_gibbs_bound(problem) else None

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        if spec.inner.batch and problem.functional:
            raise SettingError("inner.batch", "a general functional is given all rows at once")

    def tallying(self) -> list[Stage]:
        return [] if self.tallies is None else [self.field.tallying(self.tallies[0])]

    def pass_milestone(self, epochs: int) -> None:
        if self.tallies is not None and epochs in MILESTONES:
            self.tallies[1], self.tallies[0] = self.tallies[0], 0

    def late_predictions(self) -> Array | None:
        if self.tallies is None or not (sums := self.tallies.sum(axis=0))[..., 1].all():
            return None
        f, rows = sums[..., 0] / sums[..., 1], self.problem.rows
        return np.asarray(f[np.argsort(batch_order(rows))] if self.field.target.batch < rows else f)

    def state(self) -> dict[str, Array]:
        return {} if self.tallies is None else {"tallies": self.tallies}

    def time(self, epochs: int) -> float:
        return float(f"{epochs * self.schedule.outer_step:.12g}")


class Langevin(Scheduled):
    """Particles that a sampler moves. Subclasses list the stages of a round."""

    round_is_step = False
    """Otherwise a round is an epoch."""

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        streams = new_streams(generator(spec, "noise"), spec.particles)
        sampler = look_up(SAMPLERS, spec.inner.sampler)
        self.sampler: Sampler = sampler(spec.inner, self.field, self.cloud, streams)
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
        """The stages that move the particles for one round, once the target is set."""
        schedule = self.schedule
        steps = (1, 1) if self.round_is_step else (schedule.first_steps, schedule.later_steps)
        jumps = self.jumps.stages() if self.jumps else []
        return [*self.tallying(), *self.sampler.stages(*steps), *jumps]

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        super().check(spec, problem)
        name, domain = spec.inner.sampler, problem.domain
        if look_up(SAMPLERS, name).adjusted:
            require_temperature(spec, "inner.sampler", name)
            if spec.inner.batch:
                raise SettingError(
                    "inner.batch",
                    f"{name} tests each step against all rows, so it cannot use "
                    "batches. Use ula or underdamped",
                )
        if domain.only_ula and name != "ula":
            reason = f"on a {domain.name}, {name} would not be right: {domain.only_ula}. Use ula"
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
        sampler = look_up(SAMPLERS, spec.inner.sampler).kernel
        return [(sampler, spec.precision), (rounds, "float64"), (set_clock, "float64")]

    def state(self) -> dict[str, Array]:
        return self.sampler.state() | super().state() | (self.jumps.state() if self.jumps else {})

    def moving(self) -> list[Cloud]:
        return [self.sampler.cloud]

    def epoch(self, number: int) -> StepInfo:
        return self.advance(number, number + 1)

    def advance(self, first: int, last: int) -> StepInfo:
        """Epochs that are alike, and pass no milestone, run without a return to Python."""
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
