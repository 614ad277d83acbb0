"""The whole problem: a list of measures, with their constraints and the learned parameters.

Each measure has a `MeasureProblem`, which is what it must minimise while all else stands still. All
else is the `State`: the other clouds, and live numbers in the formulas.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics import differences
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.problem.scores import Scorer
from efpcli.problem.terms.constraints import Constraints
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.partners import Partners
from efpcli.problem.terms.state import State
from efpcli.results.report import ConstraintRecord

_FINE, _COARSE = 1e-5, 1e-2
"""Of a number's size: the shift for a slope, and for a curvature, which must step over kinks."""
_LONGEST = 0.3
"""Of a parameter's size: its longest step."""


class Member(NamedTuple):
    """One measure."""

    name: str
    problem: MeasureProblem
    sign: int
    """−1 if it maximises. Its problem then has −F."""
    particles: int | None

    @property
    def partners(self) -> list[Partners]:
        """Its means over draws of other measures, or over more than two of its own."""
        return [term for term in self.problem.terms if isinstance(term, Partners)]


class SharedMean(NamedTuple):
    """A mean that a function is applied to. Its value is the live number of its name."""

    name: str
    place: int
    """Of the measure of its first draw."""
    formula: Model | Partners

    def of(self, cloud: Cloud, team: ThreadTeam, draws: int) -> Array:
        if isinstance(self.formula, Partners):
            return self.formula.mean(cloud, team, draws)
        rows = np.zeros((cloud.count, 0))
        return np.asarray(cloud.masses() @ self.formula.values(cloud.points(), rows))


def slope_name(mean: str) -> str:
    """Return the name of the live number that holds F's slope in a mean over several draws."""
    return f"slope of {mean}"


@dataclass
class System:
    """The members, with what ties them together."""

    members: list[Member]
    state: State
    learned: list[str]
    means: list[SharedMean]
    """Those that one measure's problem reads of another, or of several draws."""
    applied: Callable[[], float]
    """The part of F that is a function of those means, as the live numbers have them."""

    def __post_init__(self) -> None:
        self._first_clouds = self.state.clouds
        self._first_values = self.state.live.values
        self._first_theta = self.theta

    @property
    def problems(self) -> list[MeasureProblem]:
        return [member.problem for member in self.members]

    def with_problems(self, problems: Iterable[MeasureProblem]) -> "System":
        """Return the system with each measure's problem rewritten. The two share their state."""
        system = copy.copy(self)
        pairs = zip(self.members, problems, strict=True)
        system.members = [member._replace(problem=problem) for member, problem in pairs]
        return system

    @contextlib.contextmanager
    def at_start(self) -> Iterator[None]:
        """Lend the state as it was first, whatever has become of it."""
        with self.state.lent():
            self.state.clouds = self._first_clouds
            self.state.anchors = None
            self.state.live.set(self._first_values)
            yield

    @property
    def sizes(self) -> Array:
        """The scale of each entry of θ. One that starts at 0 is taken to be of the order of 1."""
        least = np.where(self._first_theta == 0, 1, abs(self._first_theta) / 10)
        return np.asarray(np.maximum(abs(self.theta), least))

    @property
    def is_game(self) -> bool:
        return any(member.sign < 0 for member in self.members)

    @property
    def is_coupled(self) -> bool:
        """Whether a measure feels clouds through the state, be it only its own."""
        return len(self.members) > 1 or bool(self.means or self.members[0].partners)

    @property
    def is_plain(self) -> bool:
        """Whether it is one measure, with no constraints and nothing to learn."""
        return not (self.is_coupled or self.constraints or self.learned)

    @property
    def constraints(self) -> dict[int, Constraints]:
        """Those of each measure that has any, by its place."""
        return {one.place: one.constraints for one in self.problems if one.constraints}

    @property
    def theta(self) -> Array:
        """The learned parameters, end to end."""
        values = self.state.live.values
        return np.concatenate([np.zeros(0), *(values[name].ravel() for name in self.learned)])

    def learned_values(self) -> dict[str, Any]:
        return {name: self.state.live.values[name].tolist() for name in self.learned}

    def constraint_records(
        self, means: Sequence[Array], pulls: Sequence[Array]
    ) -> list[ConstraintRecord]:
        """Sort by constraint the means and multipliers of each measure's `constraints`."""
        records = {}
        for term, values, multipliers in zip(self.constraints.values(), means, pulls, strict=True):
            for number in term.wall.constraint_numbers.tolist():
                own = term.wall.constraint_numbers == number
                records[number] = ConstraintRecord(
                    value=values[own].squeeze().tolist(),
                    multiplier=multipliers[own].squeeze().tolist(),
                )
        return [records[number] for number in sorted(records)]

    def set_theta(self, theta: Array) -> None:
        live = self.state.live
        changes = {}
        for name in self.learned:
            own, theta = np.split(theta, [live.values[name].size])
            changes[name] = own.reshape(live.values[name].shape)
        live.set(changes)


class SystemValue:
    """Evaluates F at a system's present state."""

    def __init__(
        self, system: System, team: ThreadTeam, precision: str = "float64", draws: int = 0
    ) -> None:
        """`draws` is their number for a mean over three or more, if not that of the particles."""
        self.system = system
        self.state = system.state
        self.team = team
        self.precision = precision
        self.draws = draws

    @functools.cached_property
    def objectives(self) -> list[Objective]:
        """The terms of each measure whose values count."""
        problems = self.system.problems
        counted = (one.with_terms(t for t in one.terms if t.is_counted) for one in problems)
        return [Objective(problem, self.precision, self.team) for problem in counted]

    def share_means(self) -> None:
        """Tell the members' formulas the means of the present clouds, and F's slopes in them."""
        live = self.state.live
        for mean in self.system.means:
            cloud = self.state.clouds[mean.place].in_precision(self.precision)
            value = mean.of(cloud, self.team, self.draws)
            live.set({mean.name: value.reshape(live.values[mean.name].shape)})
        for mean in self.system.means:
            if isinstance(mean.formula, Partners):
                live.set({slope_name(mean.name): self._slope(mean.name)})

    def _slope(self, name: str) -> Array:
        live = self.state.live
        at = live.values[name]

        def applied(flat: Array) -> float:
            live.values = live.values | {name: flat.reshape(at.shape)}
            return self.system.applied()

        shifts = np.full(at.size, _FINE * (abs(at).max() or 1))
        with self.state.lent():
            return differences.slopes(applied, at.ravel(), shifts).reshape(at.shape)

    def __call__(self) -> float:
        """Return F."""
        self.share_means()
        total = self.system.applied()
        parts = zip(self.system.members, self.objectives, self.state.clouds, strict=True)
        for member, objective, cloud in parts:
            cloud = cloud.in_precision(self.precision)
            own = objective(cloud)
            problem = member.problem
            if problem.has_atoms and problem.likelihood:  # their search keeps rows below the floor
                own += Scorer(problem, problem.data.train, self.precision, self.team).beyond_floor(
                    cloud
                )
            for term in filter(lambda term: term.share, member.partners):
                own += term.share * float(term.mean(cloud, self.team, self.draws)[0])
            total += member.sign * own
        return total

    def lagrangian(self) -> Callable[[Array], float]:
        """Return F and the constraints' penalties, as a function of θ. It leaves θ set."""
        system = self.system

        def value(theta: Array) -> float:
            system.set_theta(theta)
            total = self()
            for place, term in system.constraints.items():
                means = term.moments(self.state.clouds[place])[0]
                total += system.members[place].sign * term.at(means[None])
            return total

        return value

    def theta_slopes(self) -> Array:
        sizes = self.system.sizes
        with self.state.lent():
            return differences.slopes(self.lagrangian(), self.system.theta, _FINE * sizes)

    def theta_metric(self) -> Array:
        """Return the matrix that turns those slopes into a step: Newton's, but always downhill.

        The measures stand still, so it is as long as a step of the EM algorithm.
        """
        sizes = self.system.sizes
        with self.state.lent():
            bends = differences.bends(self.lagrangian(), self.system.theta, _COARSE * sizes)
        scaled = np.nan_to_num(bends, posinf=0, neginf=0) * np.outer(sizes, sizes)
        stiffness, axes = np.linalg.eigh(scaled)
        stiffness = np.maximum(abs(stiffness), 1e-8 * abs(stiffness).max() + 1e-100)
        return np.asarray(np.outer(sizes, sizes) * (axes / stiffness @ axes.T))


def within_reach(step: Array, sizes: Array) -> Array:
    """Shorten a step in θ to the region in which its model can be trusted."""
    step = np.nan_to_num(step, posinf=0, neginf=0)
    return np.asarray(step / max(1, (abs(step) / sizes).max(initial=0) / _LONGEST))
