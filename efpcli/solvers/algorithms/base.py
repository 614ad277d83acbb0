"""What an algorithm provides."""

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.mixture import Landmarks
from efpcli.numerics.weights import systematic
from efpcli.problem.field.field import batch_order, make_field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.notices import Notice
from efpcli.solvers.algorithms.history import History, why_no_gap
from efpcli.solvers.algorithms.start import generator, starting_points
from efpcli.solvers.diagnostics.entropy import Entropy, estimate_entropy
from efpcli.solvers.samplers.base import StepInfo, sampler_of
from efpcli.spec.schedule import Schedule, is_always_hot
from efpcli.spec.schema import Spec

_OF_LANDMARKS = ("chart_origin", "mode_means", "mode_roots")


def require_finite_sum(problem: MeasureProblem, key: str, method: str) -> None:
    if problem.coupling:
        raise SettingError(
            key,
            f"{method} works on a residual for each row, which {problem.coupling} does not have. "
            "Use efp with birth_death, or mfl",
        )


def require_temperature(spec: Spec, key: str, method: str) -> None:
    if not is_always_hot(spec):
        raise SettingError(key, f"{method} needs a Gibbs measure, so a temperature above 0")


class Algorithm:
    """A method with its state, which the driver advances epoch by epoch."""

    scheduled = True
    """Whether `outer` and `inner` apply, so that a longer horizon extends a run. If not,
    `epochs` is a limit, and `done` decides."""
    is_exact = False
    """Whether its masses are solved for, and so have no noise."""
    round_is_step = False
    """Whether a round is one step, after which the target moves. Otherwise it is an epoch."""
    keys: tuple[str, ...] = ()
    """The keys of the spec that it reads, and that other algorithms may not."""
    epochs: int
    cloud: Cloud
    """The present measure."""

    def __init__(self, spec: Spec, problem: MeasureProblem, team: ThreadTeam) -> None:
        self.spec = spec
        self.problem = problem
        self.team = team
        self.history = None if why_no_gap(problem) else History(problem, spec.particles)
        origin = problem.domain.sample(np.random.default_rng(0), 1)[0]
        self.landmarks = Landmarks.none(problem.domain.atlas, origin)
        """The modes of its best response, as they were last found."""

    @classmethod
    def check(cls, spec: Spec, problem: MeasureProblem) -> None:
        """Refuse settings that cannot work together. Steps may still be `auto`."""

    @classmethod
    def kernels(cls, spec: Spec) -> list[tuple[Native, str]]:
        """List some kernels that it will need, each with its precision.

        Named early, they compile sooner.
        """
        return []

    @classmethod
    def reads(cls, spec: Spec, key: str) -> bool:
        """Whether it heeds a key of `inner` or `outer`."""
        optional = (
            "outer.update",
            "outer.jumps",
            "inner.sampler",
            "inner.friction",
            "inner.leapfrog",
        )
        return cls.scheduled and (key not in optional or key in cls.keys)

    @classmethod
    def needs_residual(cls, spec: Spec) -> bool:
        """Whether it works on a residual for each row, which a sum over pairs lacks."""
        return False

    @classmethod
    def is_kinetic(cls, spec: Spec) -> bool:
        """Whether particles with a momentum feel a field that follows them at every step."""
        return False

    def readings(self) -> dict[str, float]:
        """Measure what only this algorithm has, for the diagnosis of a run."""
        return {}

    def state(self) -> dict[str, Array]:
        """Return every array that outlasts an epoch."""
        windows = self.history.state() if self.history else {}
        return windows | dict(zip(_OF_LANDMARKS, self.landmarks[1:], strict=True))

    def restore(self, state: dict[str, Array]) -> None:
        """Take up the state of a checkpoint."""
        found = (state[name].copy() for name in _OF_LANDMARKS)
        self.landmarks = Landmarks(self.landmarks.atlas, *found)
        for name, array in self.state().items():
            array[...] = state[name]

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

    def langevin_time(self, epochs: int) -> float | None:
        """Return the time of its Langevin equation, if its steps have one."""
        return None

    def known_means(self) -> Array | None:
        """Return the means of its measure, if it knows them better than its cloud tells."""
        return None

    def weights(self) -> Array:
        return np.full(self.cloud.count, 1 / self.cloud.count)

    def evenly_weighted(self, epochs: int) -> Array:
        """Return the particles, resampled if their weights differ."""
        points = self.cloud.points()
        weights = self.weights()
        if not np.ptp(weights):
            return points
        return np.asarray(
            points[systematic(weights, len(points), generator(self.spec, "even", epochs))]
        )

    def moving(self) -> list[Cloud]:
        """Return every cloud that could be lost."""
        return [self.cloud]

    def entropy(self) -> Entropy:
        return estimate_entropy(self.cloud.points(), self.problem, self.weights())

    def is_ready(self, epochs: int) -> bool:
        """Whether, for all that it knows, the second half of so many epochs can be judged."""
        return True

    def notices(self) -> list[Notice]:
        """Tell what only the algorithm itself can know of its result."""
        return []


class Scheduled(Algorithm):
    """An algorithm that keeps to the spec's epochs and steps."""

    def __init__(self, spec: Spec, problem: MeasureProblem, team: ThreadTeam) -> None:
        super().__init__(spec, problem, team)
        self.schedule = Schedule.of(spec)
        self.epochs = self.schedule.epochs
        self.field = make_field(problem, spec.precision, team, spec.inner.batch)
        self.cloud = Cloud.of(starting_points(spec, problem, spec.particles), spec.precision)
        self.span = np.array([0, 1])
        """The rounds of the present window."""

    @classmethod
    def check(cls, spec: Spec, problem: MeasureProblem) -> None:
        if spec.inner.batch and not problem.is_compiled:
            raise SettingError("inner.batch", "a general functional is given all rows at once")

    def tallying(self) -> list[Stage]:
        return self.field.tallying(self.history.tally, self.span) if self.history else []

    def close_window(self, epochs: int) -> None:
        """Keep the window that ends with so many epochs."""
        if self.history is None:
            return
        means = self.history.tallied()
        rows = self.problem.rows
        for term, own in (part for row in means for part in self.problem.means.split(row)):
            if term.reads_rows and self.field.target.batch < rows:
                own[:] = own[np.argsort(batch_order(rows))]
        self.history.close(epochs, self.evenly_weighted(epochs), means)

    def time(self, epochs: int) -> float:
        return float(f"{epochs * self.schedule.outer_step:.12g}")

    def langevin_time(self, epochs: int) -> float | None:
        step = sampler_of(self.spec.inner).duration(self.schedule.inner_step)
        return step and float(f"{self.schedule.steps_before(epochs) * step:.12g}")
