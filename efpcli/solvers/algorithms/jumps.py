"""Jumps between the modes of the best response, at the end of each of a run's windows.

Langevin steps cannot move mass between modes. A jump is tested against the field's mean over the
window: at any one moment a stiff field is off by many λ, until the other particles have made up for
the last move. Only so many particles move at once that the field does not push them back.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.mixture import Landmarks
from efpcli.problem.field.field import Field
from efpcli.problem.objective import Objective
from efpcli.solvers.gibbs.walkers import Proposals, log_density, mixture_of

_WATCHED = 64
"""Of the last moves, at which the field's answer is measured."""
_PUSH_BACK = 0.3
"""In λ: what the field may answer, beyond half of what the moves had gained."""
_GROWTH, _FIRST_SHARE = 1.7, 0.05
_DEEP = 30.0
"""In λ, below nine particles in ten. So deep a well may be a stiff field's passing swing."""


class Jumps:
    """The jumps of one cloud, in a field of their own."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.objective = Objective(field.problem, field.precision, field.team)
        self.share = np.array(_FIRST_SHARE if field.problem.has_field else 1.0)
        self.moves = np.zeros((2, _WATCHED, field.problem.dimension))
        """Where the last ones began, and where they ended."""
        self.before = np.zeros(2)
        """By how much they climbed in the log of the target, and in that over the proposal."""

    def state(self) -> dict[str, Array]:
        return {"jump_share": self.share, "jump_moves": self.moves, "jump_gains": self.before}

    def _climb(self) -> float:
        starts, ends = np.split(log_density(self.field, np.vstack([*self.moves])), 2)
        return float(np.mean(ends - starts))

    def _adjust_share(self, count: int) -> None:
        climb, gain = self.before
        push = climb - self._climb()
        allowed = _PUSH_BACK + max(gain, 0) / 2
        factor = np.clip(allowed / max(push, 1e-100), 1 / _GROWTH**2, _GROWTH)
        self.share[...] = np.clip(self.share * np.nan_to_num(factor, nan=1), 2 / count, 1)

    def _energy(self, points: Array) -> float:
        """Return F + λ E U, which is V^σ but for Lebesgue's entropy."""
        field = self.field
        potential = field.problem.reference.potential(points).mean()
        return float(
            self.objective(Cloud.of(points, field.precision)) + field.target.temperature * potential
        )

    def _trusted(self, measure: Cloud, points: Array, movers: Array, ends: Array) -> Array:
        """Tell which moves may be made. Of those into a deep well, only as many as truly gain."""
        floor = np.quantile(log_density(self.field, points), 0.9) + _DEEP
        is_trusted = log_density(self.field, ends) <= floor
        deep = np.flatnonzero(~is_trusted)
        present = measure.points().astype(float)
        while len(deep):
            moved = present.copy()
            moved[movers[deep]] = ends[deep]
            if self._energy(moved) < self._energy(present):
                break
            deep = deep[: len(deep) // 2]
        is_trusted[deep] = True
        return np.asarray(is_trusted)

    def make(
        self, cloud: Cloud, measure: Cloud, own: Array, landmarks: Landmarks,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        """Move some of the particles with these indices, once the field is aimed at a measure.

        The mixture is fitted to the others.
        """
        if self.field.problem.has_field:
            self._adjust_share(cloud.count)
        points = cloud.points().astype(float)
        x = points[own]
        mixture = mixture_of(np.delete(points, own, axis=0), landmarks, rng)
        proposals = Proposals.drawn(self.field, x, mixture, rng)
        willing = rng.permutation(proposals.accepted(rng))
        movers = willing[: round(float(self.share) * cloud.count)]

        if len(movers) and self.field.problem.has_field:
            movers = movers[self._trusted(measure, points, own[movers], proposals.draws[movers])]

        self.moves[:] = self.before[:] = 0
        if len(movers):
            watched = np.resize(movers, _WATCHED)
            self.moves[:] = x[watched], proposals.draws[watched]
            self.before[:] = self._climb(), np.mean((proposals.there - proposals.here)[watched])
            points[own[movers]] = proposals.draws[movers]
            cloud.place(points)
