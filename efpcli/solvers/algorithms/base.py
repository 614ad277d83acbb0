"""What an algorithm provides."""

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.field.field import batch_order, make_field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.notices import Notice
from efpcli.solvers.algorithms.start import starting_points
from efpcli.solvers.diagnostics import stability
from efpcli.solvers.diagnostics.entropy import Entropy, estimate_entropy
from efpcli.solvers.gibbs.bridge import has_gibbs_bound
from efpcli.solvers.samplers.base import StepInfo
from efpcli.spec.schedule import MILESTONES, Schedule, round_down
from efpcli.spec.schema import Spec


def require_finite_sum(problem: MeasureProblem, key: str, method: str) -> None:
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
    """A method with its state, which the driver advances epoch by epoch."""

    scheduled = True
    """Whether `outer` and `inner` apply, so that a longer horizon extends a run. If not,
    `epochs` is a limit, and `done` decides."""
    no_jumps = "only efp and pda make jumps"
    """Why `outer.jumps` is refused, if it is."""
    keys: tuple[str, ...] = ()
    """The keys of the spec that it reads, and that other algorithms may not."""
    epochs: int
    cloud: Cloud
    """The present measure."""

    def __init__(self, spec: Spec, problem: MeasureProblem, team: ThreadTeam) -> None:
        self.spec = spec
        self.problem = problem
        self.team = team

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
        optional = ("outer.update", "inner.sampler", "inner.friction", "inner.leapfrog")
        return cls.scheduled and (key not in optional or key in cls.keys)

    @classmethod
    def needs_residual(cls, spec: Spec) -> bool:
        """Whether it works on a residual for each row, which a sum over pairs lacks."""
        return bool(spec.outer.jumps)

    @classmethod
    def is_kinetic(cls, spec: Spec) -> bool:
        """Whether particles with a momentum feel a field that follows them at every step."""
        return False

    @classmethod
    def after_divergence(cls, spec: Spec, problem: MeasureProblem) -> str:
        """Advise what to change once the particles are lost."""
        if not cls.scheduled:
            return "Raise problem.temperature, or set precision to float64."
        return f"Lower inner.step from {spec.inner.step:g}."

    @classmethod
    def sound_steps(cls, spec: Spec, factor: float) -> str:
        """Advise what to change where the steps would be right at `factor` times their length."""
        step = float(spec.inner.step)
        verb = "Lower" if factor < 1 else "Raise"
        return f"{verb} inner.step from {step:g} to about {round_down(step * factor):g}."

    def calming(self) -> str:
        """Advise what to change where the run oscillates, or ends worse than it began."""
        return self.after_divergence(self.spec, self.problem)

    def hear_of(self, learned: dict[str, Array]) -> None:
        """Take note of the learned parameters, which its kernels have already."""

    def readings(self) -> dict[str, float]:
        """Measure what only this algorithm has, for the diagnosis of a run."""
        return {}

    def state(self) -> dict[str, Array]:
        """Return every array that outlasts an epoch."""
        raise NotImplementedError

    def restore(self, state: dict[str, Array]) -> None:
        """Take up the state of a checkpoint."""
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

    def weights(self) -> Array:
        return np.full(self.cloud.count, 1 / self.cloud.count)

    def moving(self) -> list[Cloud]:
        """Return every cloud that could be lost."""
        return [self.cloud]

    def entropy(self) -> Entropy:
        return estimate_entropy(self.cloud.points(), self.problem, self.weights())

    def late_predictions(self) -> Array | None:
        """Return the mean of f over the last quarter of the epochs or so, if it is kept."""
        return None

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
        # The sums since the last milestone, and between the two before.
        self.tallies = np.zeros((2, *self.field.f.shape, 2)) if has_gibbs_bound(problem) else None

    @classmethod
    def check(cls, spec: Spec, problem: MeasureProblem) -> None:
        if spec.inner.batch and not problem.is_compiled:
            raise SettingError("inner.batch", "a general functional is given all rows at once")

    def kappa(self) -> float:
        """Measure how fast the mean field reacts to the present particles."""
        field = stability.probe_field(self.problem, self.spec.precision, self.team)
        return stability.curvature(field, self.cloud.points()).kappa

    def tallying(self) -> list[Stage]:
        return [] if self.tallies is None else self.field.tallying(self.tallies[0])

    def pass_milestone(self, epochs: int) -> None:
        if self.tallies is not None and epochs in MILESTONES:
            self.tallies[1] = self.tallies[0]
            self.tallies[0] = 0

    def late_predictions(self) -> Array | None:
        if self.tallies is None:
            return None
        sums = self.tallies.sum(axis=0)
        if not sums[..., 1].all():
            return None
        f = sums[..., 0] / sums[..., 1]
        rows = self.problem.rows
        for term, own in self.problem.means.split(f):
            if term.reads_rows and self.field.target.batch < rows:
                own[:] = own[np.argsort(batch_order(rows))]
        return np.asarray(f)

    def state(self) -> dict[str, Array]:
        return {} if self.tallies is None else {"tallies": self.tallies}

    def time(self, epochs: int) -> float:
        return float(f"{epochs * self.schedule.outer_step:.12g}")
