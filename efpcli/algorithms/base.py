"""What an algorithm provides, and the start that the three Langevin methods share."""

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.errors import SettingError
from efpcli.estimates.entropy import Entropy, estimate_entropy
from efpcli.fields.field import make_field
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.noise import new_streams
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.models.base import Functional
from efpcli.problems.problem import Problem
from efpcli.samplers.base import Sampler, StepInfo
from efpcli.spec.names import SAMPLERS, look_up
from efpcli.spec.schedule import Schedule
from efpcli.spec.schema import Spec


def generator(spec: Spec, purpose: str, *more: int) -> np.random.Generator:
    """Independent randomness for each purpose, so algorithms share their starting particles."""
    key = (int.from_bytes(purpose.encode()), *more)
    return np.random.default_rng(np.random.SeedSequence(spec.seed, spawn_key=key))


def starting_points(spec: Spec, dimension: int, count: int) -> Array:
    return spec.initial_std * generator(spec, "start").standard_normal((count, dimension))


def require_finite_sum(problem: Problem, key: str, method: str) -> None:
    if isinstance(problem.model, Functional):
        raise SettingError(
            key,
            f"{method} works on the rows of a finite sum, and this model is a general functional. "
            "Use efp with birth_death, or mfl, on all rows",
        )


class Algorithm:
    scheduled = True
    """Whether `outer` and `inner` apply. If not, `epochs` is a limit, and `done` decides."""
    epochs: int
    cloud: Cloud
    """The present measure."""

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        self.spec = spec
        self.problem = problem

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        """Refuse settings that cannot work together. Steps may still be `auto`."""

    def state(self) -> dict[str, Array]:
        """Every array that outlasts an epoch."""
        raise NotImplementedError

    def restore(self, state: dict[str, Array]) -> None:
        for name, array in self.state().items():
            array[...] = state[name]

    def epoch(self, number: int) -> StepInfo:
        raise NotImplementedError

    def done(self, epochs: int) -> bool:
        return epochs >= self.epochs

    def time(self, epochs: int) -> float:
        return epochs

    def weights(self) -> Array:
        return np.full(self.cloud.count, 1 / self.cloud.count)

    def entropy(self) -> Entropy:
        return estimate_entropy(self.cloud.points(), self.problem.reference)

    def warnings(self) -> list[str]:
        return []


class Langevin(Algorithm):
    """Particles that a sampler moves on the spec's schedule. Subclasses say what it aims at."""

    def __init__(self, spec: Spec, problem: Problem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        self.schedule = Schedule.of(spec)
        self.epochs = self.schedule.epochs
        self.field = make_field(problem, spec.precision, team, spec.inner.batch)
        points = starting_points(spec, problem.dimension, spec.particles)
        self.cloud = Cloud.of(points, spec.precision)
        streams = new_streams(generator(spec, "noise"), spec.particles)
        sampler = look_up(SAMPLERS, spec.inner.sampler)
        self.sampler: Sampler = sampler(spec.inner, self.field, self.cloud, streams)
        self.sampler.chains.step = self.schedule.inner_step

    @classmethod
    def check(cls, spec: Spec, problem: Problem) -> None:
        if spec.inner.batch:
            require_finite_sum(problem, "inner.batch", "a batch")
            if look_up(SAMPLERS, spec.inner.sampler).adjusted:
                raise SettingError(
                    "inner.batch",
                    f"{spec.inner.sampler} tests each step against all rows, so it cannot use "
                    "batches. Use ula or underdamped",
                )

    def state(self) -> dict[str, Array]:
        return self.sampler.state()

    def time(self, epochs: int) -> float:
        return float(f"{epochs * self.schedule.outer_step:.12g}")

    def epoch(self, number: int) -> StepInfo:
        self.field.target.temperature = self.schedule.temperature(number)
        return self.advance(number, self.schedule.steps_before(number), self.schedule.steps(number))

    def advance(self, number: int, start: int, steps: int) -> StepInfo:
        """An epoch, in which the sampler takes so many steps from number `start` on."""
        raise NotImplementedError
