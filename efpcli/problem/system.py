"""The whole problem: a list of measures, with their constraints and the learned parameters.

Each measure has a `MeasureProblem`, which is what it must minimise while all else stands still. All
else is the `State`: the other clouds, and live numbers in the formulas.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import Untraceable
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.problem.scores import Scorer
from efpcli.problem.terms.constraints import Constraints
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.partners import Partners
from efpcli.problem.terms.state import State
from efpcli.results.report import ConstraintRecord

_SHIFT = 1e-5
"""Of a number's size, for a gradient by differences."""


def _differences(function: Callable[[Array], float], x: Array, sizes: Array) -> Array:
    shifts = _SHIFT * sizes
    rises = [function(x + shift) - function(x - shift) for shift in np.diag(shifts)]
    return np.asarray(np.array(rises) / (2 * shifts))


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


def gradient_name(mean: str) -> str:
    """Return the name of the live number that holds F's gradient in a mean over several draws."""
    return f"gradient of {mean}"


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

    @property
    def problems(self) -> list[MeasureProblem]:
        return [member.problem for member in self.members]

    def with_problems(self, problems: Iterable[MeasureProblem]) -> "System":
        """Return the system with each measure's problem rewritten. The two share their state."""
        system = copy.copy(self)
        pairs = zip(self.members, problems, strict=True)
        system.members = [member._replace(problem=problem) for member, problem in pairs]
        return system

    def at(self, temperature: float) -> "System":
        """Return it at another temperature, which must be 0 only if its own is."""
        change = {"temperature": temperature}
        return self.with_problems(
            replace(one, settings=one.settings.model_copy(update=change)) for one in self.problems
        )

    @contextlib.contextmanager
    def at_start(self) -> Iterator[None]:
        """Lend the state as it was first, whatever has become of it."""
        with self.state.lent():
            self.state.clouds = self._first_clouds
            self.state.anchors = None
            self.state.live.set(self._first_values)
            yield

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

    def by_name(self, entries: Array) -> dict[str, Any]:
        """Part a number for each entry of θ into nested lists, in the parameters' shapes."""
        parts = {}
        for name in self.learned:
            shaped = self.state.live.values[name]
            own, entries = np.split(entries, [shaped.size])
            parts[name] = own.reshape(shaped.shape).tolist()
        return parts

    def constraint_records(
        self, means: Sequence[Array], prices: Sequence[Array]
    ) -> list[ConstraintRecord]:
        """Sort by constraint the means and multipliers of each measure's `constraints`."""
        records = {}
        for term, values, multipliers in zip(self.constraints.values(), means, prices, strict=True):
            for number in term.wall.constraint_numbers.tolist():
                own = term.wall.constraint_numbers == number
                records[number] = ConstraintRecord(
                    value=values[own].squeeze().tolist(),
                    multiplier=multipliers[own].squeeze().tolist(),
                )
        return [records[number] for number in sorted(records)]

    def set_theta(self, theta: Array) -> None:
        self.state.live.set(self.by_name(theta))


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

    @functools.cached_property
    def _scorers(self) -> dict[int, Scorer]:
        """Of the mixtures whose solvers feel rows below the floor of the loss."""
        return {
            problem.place: Scorer(problem, problem.data.train, self.precision, self.team)
            for problem in self.system.problems
            if problem.likelihood and (problem.has_atoms or self.system.learned)
        }

    def share_means(self) -> None:
        """Tell the members' formulas the means of the present clouds, and F's gradients in them."""
        live = self.state.live
        for mean in self.system.means:
            cloud = self.state.clouds[mean.place].in_precision(self.precision)
            value = mean.of(cloud, self.team, self.draws)
            live.set({mean.name: value.reshape(live.values[mean.name].shape)})
        for mean in self.system.means:
            if isinstance(mean.formula, Partners):
                live.set({gradient_name(mean.name): self._gradient(mean.name)})

    def _gradient(self, name: str) -> Array:
        live = self.state.live
        at = live.values[name]

        def applied(flat: Array) -> float:
            live.values = live.values | {name: flat.reshape(at.shape)}
            return self.system.applied()

        sizes = np.full(at.size, abs(at).max() or 1)
        with self.state.lent():
            return _differences(applied, at.ravel(), sizes).reshape(at.shape)

    def __call__(self) -> float:
        """Return F."""
        self.share_means()
        total = self.system.applied()
        parts = zip(self.system.members, self.objectives, self.state.clouds, strict=True)
        for member, objective, cloud in parts:
            cloud = cloud.in_precision(self.precision)
            own = objective(cloud)
            if member.problem.place in self._scorers:
                own += self._scorers[member.problem.place].beyond_floor(cloud)
            for term in filter(lambda term: term.share, member.partners):
                own += term.share * float(term.mean(cloud, self.team, self.draws)[0])
            total += member.sign * own
        return total

    def lagrangian(self) -> float:
        """Return F and the constraints' walls."""
        total = self()
        for place, term in self.system.constraints.items():
            means = term.means(self.state.clouds[place])
            total += self.system.members[place].sign * term.at(means[None])
        return total

    def _swept(self) -> Array:
        if self.system.is_coupled:
            raise Untraceable
        (member,) = self.system.members
        sums = {name: np.zeros(self.state.live.values[name].size) for name in self.system.learned}
        for term in member.problem.terms:
            term.add_learned_gradients(
                sums, self.state.clouds[0].in_precision("float64"), self.team
            )
        return member.sign * np.concatenate([*sums.values()])

    def theta_gradient(self, sizes: Array) -> Array:
        """Return the Lagrangian's gradients: by one reverse sweep, or else by differences."""
        with contextlib.suppress(Untraceable):
            return self._swept()

        def value(theta: Array) -> float:
            self.system.set_theta(theta)
            return self.lagrangian()

        with self.state.lent():
            return _differences(value, self.system.theta, sizes)
