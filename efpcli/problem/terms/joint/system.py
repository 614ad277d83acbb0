"""A functional of several measures, or with constraints or learned parameters.

Each measure has an ordinary `Problem`, which is what it must minimise while all else stands still.
All else is the `State`: the other clouds, and live numbers in the formulas. So the solvers of one
measure serve unchanged, and only have to be taken in turns.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics import differences
from efpcli.problem.terms.finite_rank import wholly_separated
from efpcli.problem.terms.joint.constraints import Constraints
from efpcli.problem.terms.joint.partners import Partners
from efpcli.problem.terms.joint.state import State
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.objective import Objective
from efpcli.problem.terms.problem import MeasureProblem
from efpcli.problem.terms.scores import Scorer
from efpcli.problem.terms.term import Term
from efpcli.results.report import ConstraintRecord

_FINE, _COARSE = 1e-5, 1e-2
"""Of a number's size: the shift for a slope, and for a curvature, which must step over kinks."""
_LONGEST = 0.3
"""Of a parameter's size: its longest step."""


class Member(NamedTuple):
    """One measure of a system."""

    name: str
    problem: MeasureProblem
    sign: int
    """−1 if it maximises. Its problem then has −F."""
    particles: int | None
    counted: Sequence[Term]
    """The terms whose values are its part of F."""
    shares: Mapping[Partners, float]
    """Likewise for means over partners, of which it may feel one several times."""
    constraints: Constraints | None = None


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
    applied: Callable[[Mapping[str, Array]], float]
    """The part of F that is a function of those means, given all the live numbers."""
    shares_means: bool
    """Whether any member's problem reads them."""

    def __post_init__(self) -> None:
        self._first_clouds = self.state.clouds
        self._first_values = self.state.live.values
        self._first_theta = self.theta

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
        has_partners = any(member.shares for member in self.members)
        return len(self.members) > 1 or self.shares_means or has_partners

    @property
    def constraints(self) -> list[Constraints]:
        return [member.constraints for member in self.members if member.constraints]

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
        for (bounds, _), values, multipliers in zip(self.constraints, means, pulls, strict=True):
            for number in bounds.numbers.tolist():
                own = bounds.numbers == number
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
    """Evaluates a system at its present state, in float64."""

    def __init__(self, system: System, team: ThreadTeam, draws: int = 0) -> None:
        """`draws` is their number for a mean over three or more, if not that of the particles."""
        self.system = system
        self.state = system.state
        self.team = team
        self.draws = draws

    @functools.cached_property
    def _objectives(self) -> list[Objective]:
        members = self.system.members
        problems = (wholly_separated(one.problem.with_terms(one.counted)) for one in members)
        return [Objective(problem, "float64", self.team) for problem in problems]

    def _clouds(self) -> list[Cloud]:
        return [Cloud.of(one.points(), "float64", one.masses()) for one in self.state.clouds]

    def _means(self, clouds: list[Cloud]) -> dict[str, Array]:
        values = self.state.live.values
        return {
            mean.name: mean.of(clouds[mean.place], self.team, self.draws).reshape(
                values[mean.name].shape
            )
            for mean in self.system.means
        }

    def share_means(self) -> None:
        """Tell the members' formulas the means of the present clouds, and F's slopes in them."""
        system = self.system
        if not system.shares_means:
            return
        means = self._means(self._clouds())
        live = self.state.live.values | means
        for mean in system.means:
            if isinstance(mean.formula, Partners):
                means[slope_name(mean.name)] = self._slope(live, mean.name)
        self.state.live.set(means)

    def _slope(self, live: dict[str, Array], name: str) -> Array:
        at = live[name]

        def applied(flat: Array) -> float:
            return self.system.applied(live | {name: flat.reshape(at.shape)})

        shifts = np.full(at.size, _FINE * (abs(at).max() or 1))
        return differences.slopes(applied, at.ravel(), shifts).reshape(at.shape)

    def _of(self, clouds: list[Cloud]) -> float:
        total = self.system.applied(self.state.live.values | self._means(clouds))
        members = self.system.members
        for member, objective, cloud in zip(members, self._objectives, clouds, strict=True):
            total += member.sign * objective(cloud)
            problem = member.problem
            if problem.has_atoms and problem.is_mixture:  # their search keeps rows below the floor
                scorer = Scorer(problem, problem.data.train, "float64", self.team)
                total += member.sign * scorer.beyond_floor(cloud)
            for term, share in member.shares.items():
                if share:
                    total += member.sign * share * float(term.mean(cloud, self.team, self.draws)[0])
        return total

    def __call__(self) -> float:
        """Return F."""
        return self._of(self._clouds())

    def lagrangian(self) -> Callable[[Array], float]:
        """Return F and the constraints' penalties, as a function of θ. It leaves θ set."""
        clouds = self._clouds()
        system = self.system

        def value(theta: Array) -> float:
            system.set_theta(theta)
            total = self._of(clouds)
            for member, cloud in zip(system.members, clouds, strict=True):
                if member.constraints:
                    means = member.constraints.moments(cloud)[0]
                    penalty = member.constraints.bounds.penalty(means, self.state.live.values)
                    total += member.sign * float(penalty)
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
