"""What each measure of a system feels, as a function of the masses on fixed points."""

import math
from collections.abc import Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.convexity import is_positive
from efpcli.numerics.points import relief
from efpcli.problem.field.field import Field
from efpcli.problem.finite_rank import wholly_separated
from efpcli.problem.system import Member, System, SystemValue

_PROBE_PARTICLES, _TURNS, _SHIFT = 128, 5, 1e-3
"""Of the power iteration, which needs its eigenvalue only to a tenth."""


_CONVEXITY_POINTS = 16


def energy_unit(member: Member, cloud: Cloud, team: ThreadTeam) -> float:
    """Return λ, or at the temperature 0 how much δF/δm of a member's own terms varies."""
    problem = member.problem
    problem = problem.with_terms(one for one in problem.terms if one.is_counted and one.is_compiled)
    if problem.temperature or not problem.terms:
        return problem.temperature or 1.0
    if problem.likelihood:  # most points serve no row, and would show no scale
        return problem.likelihood.loss.factor
    cloud = Cloud.of(cloud.points(), "float64", cloud.masses())
    field = Field(problem, "float64", team)
    field.follow(cloud)
    return relief(field.energies(cloud))


class Forces:
    """δF/δm of each member, at its own points. It sets the system's state as it goes."""

    def __init__(self, system: System, team: ThreadTeam) -> None:
        self.system = system.with_problems(map(wholly_separated, system.problems))
        self.value = SystemValue(self.system, team)
        self.fields = [Field(problem, "float64", team) for problem in self.system.problems]
        self.clouds: list[Cloud] = []

    def place(self, points: Sequence[Array], masses: Sequence[Array]) -> None:
        """Fix the points, and the masses by which random partners are drawn among them."""
        self.clouds = [Cloud.of(x, "float64", w) for x, w in zip(points, masses, strict=True)]
        self.system.state.anchors = list(masses)

    def weigh(self, masses: Sequence[Array]) -> None:
        pairs = zip(self.clouds, masses, strict=True)
        self.system.state.clouds = [cloud.reweighted(own) for cloud, own in pairs]
        self.value.share_means()

    def felt(self, own: Sequence[Cloud] | None = None) -> list[Array]:
        """Return δF/δm under the present state. A member's own terms may follow another cloud."""
        heights = []
        for field, cloud in zip(self.fields, own or self.system.state.clouds, strict=True):
            field.follow(cloud)
            heights.append(field.energies(cloud))
        return heights

    def gain(self, temperature: float) -> float:
        """Return by what factor best responses magnify a change in the clouds that they read.

        That is the spectral radius of their Jacobian, apart from each measure's own terms.
        """
        state = self.system.state
        rng = np.random.default_rng(0)
        points = [cloud.points()[:_PROBE_PARTICLES].astype(float) for cloud in state.clouds]
        even = [np.full(len(x), 1 / len(x)) for x in points]
        changes = [rng.normal(size=len(x)) for x in points]
        gains = []
        with state.lent():
            self.place(points, even)
            self.weigh(even)
            still = self.felt()
            for _ in range(_TURNS):
                changes = [change - change.mean() for change in changes]
                size = math.hypot(*(change.std() for change in changes))
                gains.append(size)
                if not 0 < size < math.inf:
                    return 0.0
                self.weigh(
                    [w * (1 + _SHIFT / size * c) for w, c in zip(even, changes, strict=True)]
                )
                pairs = zip(still, self.felt(self.clouds), strict=True)
                changes = [(before - after) / (_SHIFT * temperature) for before, after in pairs]
        return math.sqrt(gains[-1] * gains[-2])  # two players take turns

    def _curves_up_at(self, side: list[int], points: list[Array], masses: Array) -> bool:
        """Test the Hessian in the masses (measures, points) of some measures."""

        def felt(changed: Array) -> Array:
            self.weigh(list(changed))
            heights = np.array(self.felt())[side]
            return np.asarray((heights - heights.mean(axis=1, keepdims=True)).ravel())

        self.place(points, list(masses))
        still = felt(masses)
        changes = []
        for place in side:
            for direction in np.eye(_CONVEXITY_POINTS) - 1 / _CONVEXITY_POINTS:
                changed = masses.copy()
                changed[place] += _SHIFT**2 * direction
                changes.append(felt(changed) - still)
        return is_positive(np.array(changes), noise=1e-3)

    def curves_up(self) -> bool:
        """Test whether F is convex in all the minimisers together, and concave in the maximisers.

        It is tried at the present measures, and at some on draws from the references.
        """
        members = self.system.members
        state = self.system.state
        rng = np.random.default_rng(0)
        count = _CONVEXITY_POINTS
        near = [one.points()[rng.choice(one.count, count, p=one.masses())] for one in state.clouds]
        wide = [member.problem.reference.sample(rng, count) for member in members]
        even = np.full((len(members), count), 1 / count)
        uneven = even / 10 + 0.9 * rng.dirichlet(np.full(count, 0.1), (2, len(members)))
        trials = [(near, even), (wide, even), *((wide, masses) for masses in uneven)]
        signs = [member.sign for member in members]
        sides = [[k for k, sign in enumerate(signs) if sign == side] for side in set(signs)]
        with state.lent():
            return all(self._curves_up_at(side, *trial) for side in sides for trial in trials)
