"""The best response of one measure to all else in a system, by the ordinary search."""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.weights import systematic
from efpcli.problem.finite_rank import wholly_separated
from efpcli.problem.objective import Objective
from efpcli.problem.system import System, SystemValue
from efpcli.results.optimum import Solution, bounds_of
from efpcli.solvers.optimum.search import search

_POINTS, _PAIRED_POINTS = 2**14, 1024
"""That stand for a response; and the same where sums over their pairs are needed."""


class BestResponse(NamedTuple):
    """A best response, and some weighted points that stand for it."""

    found: Solution
    cloud: Cloud
    entropic: float
    """λH, as the search's V^σ less F at these points. So their error in F cancels in V^σ."""

    @property
    def doubts(self) -> Array:
        """How far the least V^σ may lie below and above the search's estimate."""
        return np.asarray(
            abs(np.array(bounds_of(self.found.final)) - self.found.final["free_energy"])
        )


class Equilibrium(NamedTuple):
    """Where the rounds ended. The system's state has the measures."""

    responses: list[BestResponse]
    loss: float
    value: float
    margin: float
    """The doubt on the value, beyond that of the responses."""
    gains: Array
    has_converged: bool
    learned_errors: Array = np.zeros(0)


def _thinned(points: Array, masses: Array, most: int) -> tuple[Array, Array]:
    """Choose among points by the roots of their masses, which keeps some in the tails."""
    if len(points) <= most:
        return points[masses > 0], masses[masses > 0]
    chances = np.sqrt(masses) / np.sqrt(masses).sum()
    drawn = systematic(chances, most, np.random.default_rng(0))
    chosen, counts = np.unique(drawn, return_counts=True)
    weights = masses[chosen] * counts / chances[chosen]
    return points[chosen], weights / weights.sum()


class Responder:
    """Finds best responses to a system's present state."""

    def __init__(self, system: System, team: ThreadTeam, seconds: float | None, seed: int) -> None:
        self.system = system
        self.team = team
        self.seconds = seconds
        self.seed = seed
        self.problems = [
            p.in_numpy() if p.has_atoms else wholly_separated(p) for p in system.problems
        ]
        self.value = SystemValue(system.with_problems(self.problems), team, draws=_POINTS)

    def __call__(self, place: int) -> BestResponse:
        problem = self.problems[place]
        self.value.share_means()
        found = search(problem, self.team, self.seconds, self.seed)
        assert found.measure
        points, masses = found.measure
        is_paired = problem.coupling or any(
            not term.factors for term in self.system.members[place].partners
        )
        if self.system.is_coupled and not problem.has_atoms:
            points, masses = _thinned(points, masses, _PAIRED_POINTS if is_paired else _POINTS)
        cloud = Cloud.of(points, "float64", masses)
        if not problem.temperature:
            return BestResponse(found, cloud, 0.0)
        loss = Objective(problem, "float64", self.team)(cloud)
        return BestResponse(found, cloud, found.final["free_energy"] - loss)

    def take(self, place: int, cloud: Cloud) -> None:
        """Put a measure's cloud into the state."""
        state = self.system.state
        state.clouds = [*state.clouds[:place], cloud, *state.clouds[place + 1 :]]
