"""N equal masses that come near an optimum, as the runs of an experiment are.

The optimum's weights are rounded (Pukelsheim and Rieder, 1992). Then single points are exchanged
for others (Fedorov, 1972) and moved, and so again from random draws of the optimum.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import InputError
from efpcli.numerics.progress import tick
from efpcli.problem.terms.losses.negative_log import FLOOR
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.local_minima import probes
from efpcli.solvers.optimum.atomic.moves import relocated
from efpcli.solvers.optimum.atomic.rounds import Found
from efpcli.solvers.optimum.atomic.support import Support, Transfers
from efpcli.solvers.optimum.budget import stopwatch

_OFFERED = 192
"""Points besides the optimum's atoms, to which a run may go."""
_BLEND = 1e-6
"""Of the optimum, mixed in while points are exchanged, so that no matrix is singular."""
_MOST_STARTS, _SWEEPS, _MOVES = 40, 12, 12


def rounded(masses: Array, count: int) -> Array:
    """Share so many points among some masses, so that the least share of a mass is greatest."""
    counts = np.ceil(max(count - len(masses) / 2, count / 2) * masses)
    while counts.sum() < count:
        counts[np.argmin(counts / masses)] += 1
    while counts.sum() > count:
        surplus = np.where(counts > 0, (counts - 1) / masses, -np.inf)
        counts[np.lexsort((-masses, surplus))[-1]] -= 1
    return np.asarray(counts)


class _Exchange:
    """The search for N points near one optimum."""

    def __init__(
        self, evaluator: Evaluator, found: Found, count: int, can_move: bool,
        rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self.evaluator = evaluator
        self.found = found
        self.count = count
        self.can_move = can_move
        self.rng = rng

    def _offered(self) -> Array:
        """Draw points, and return those that the optimum values most and some of the rest."""
        evaluator = self.evaluator
        listed = evaluator.domain.points
        atoms = self.found.measure
        pool = probes(evaluator, atoms.x, 4 * _OFFERED, self.rng) if listed is None else listed
        evaluator.follow(atoms.x, atoms.masses)
        heights = evaluator.heights(pool)
        pool = pool[np.argsort(heights)[: np.isfinite(heights).sum()]]
        best, rest = np.split(pool, [_OFFERED // 2])
        others = rest[self.rng.permutation(len(rest))[: _OFFERED // 2]]
        return np.vstack([self.found.minima.x[:_OFFERED], best, others])

    def _exchanged(self, x: Array, counts: Array) -> tuple[Array, Array]:
        """Give up one point at a time for the best of the offered ones, while that lowers F."""
        best = self.found.measure
        points = np.unique(np.vstack([best.x, x, self._offered()]), axis=0)
        support = Support(self.evaluator, points)
        index = {point.tobytes(): place for place, point in enumerate(points + 0.0)}

        def spread(some: Array, amounts: Array) -> Array:
            return np.bincount([index[one.tobytes()] for one in some + 0.0], amounts, len(points))

        blend = _BLEND * spread(best.x, best.masses)
        counts = spread(x, counts)
        share = (1 - _BLEND) / self.count
        now = support.at(blend + share * counts)
        for _ in range(_SWEEPS):
            before = now.value
            for source in self.rng.permutation(np.flatnonzero(counts)):
                values = support.values(
                    now, Transfers.single(np.arange(len(points)), source, share)
                )
                trial = counts.copy()
                trial[source] -= 1
                trial[values.argmin()] += 1
                after = support.at(blend + share * trial)
                if after.value < now.value - self.found.tolerance.slack(now):
                    counts = trial
                    now = after
            if not now.value < before:
                break
        return points[counts > 0], counts[counts > 0]

    def bettered(self, counts: Array) -> Atoms:
        """Exchange and move the points that some counts put on the optimum's atoms."""
        x = self.found.measure.x
        for _ in range(1 + self.can_move):
            x, counts = self._exchanged(x, counts)
            measure = self.evaluator.follow(x, counts / self.count)
            if self.can_move and math.isfinite(measure.value):
                measure = relocated(self.evaluator, measure, self.found.tolerance, _MOVES, True)
                x = measure.x
        return measure


def equal_masses(
    evaluator: Evaluator, found: Found, count: int, can_move: bool, work: float, deadline: float,
    rng: np.random.Generator,
) -> Atoms:  # fmt: skip
    """Return the best measure found whose masses are multiples of 1 / count."""
    exchange = _Exchange(evaluator, found, count, can_move, rng)
    masses = found.measure.masses
    work += evaluator.spent
    best = exchange.bettered(rounded(masses, count))
    for start in range(1, _MOST_STARTS):
        is_optimal = best.value <= found.measure.value + found.tolerance.gap
        if is_optimal or evaluator.spent > work or stopwatch() > deadline:
            break
        tick(f"{count} points, start {start + 1}")
        # About as many points as there are atoms are drawn, and the rest are kept as rounded.
        drawn = min(count, 2 * len(masses))
        kept = np.floor((count - drawn) * masses)
        other = exchange.bettered(kept + rng.multinomial(count - int(kept.sum()), masses))
        best = min(best, other, key=lambda one: one.value)
    best = evaluator.follow(best.x, best.masses)
    is_lost = not (evaluator.peaks.likelihoods(evaluator.f) > FLOOR).all()
    if is_lost or not found.tolerance.trusts(best):
        lack = "leave some row without a likelihood" if is_lost else "leave F without a value"
        raise InputError(
            f"points: all the sets of {count} that were tried {lack}. The optimum has "
            f"{len(masses)} atoms, and a design needs at least a point for each parameter"
        )
    return best
