"""The best masses where the loss has a kink, as a least eigenvalue has, by cutting planes.

A convex loss lies above each of its linearisations, or cuts, and so above any mean of them. A
linear program finds the masses whose highest cut is lowest, and its dual the mean that bounds F
best (Kelley, 1960).
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.programmes import least_maximum
from efpcli.problem.field.features import features_of
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.support import Support
from efpcli.solvers.optimum.atomic.weights import Tolerance

MOST_ENTRIES = 10**4
"""Of a residual, of which hundreds are kept."""
_CUTS_A_ROUND, _MEMORY = 40, 100
"""Programs in a round; and those after which a cut or a point that none has used is dropped."""
_CLOSER = 0.2
"""The share of its gap on the given points that a round leaves."""
_GAPS_A_UNIT = 1e4
"""The program's tolerances are absolute, so its unit shrinks with the gap."""
_OUTWARD = 0.5
"""Of the way from the best masses to the program's, where the next cut is taken. The program's
own masses jump about."""
_SPREAD = 0.1
"""Of the relative gap: the share of a spread measure there, so that no matrix is singular."""


class Cut(NamedTuple):
    """A constant plus r·f, which lies below the loss."""

    constant: float
    residual: Array
    error: float
    """By how much it was lowered for its rounding. No smaller gap can show."""


def _cut_at(support: Support, masses: Array) -> Cut:
    at = support.at(masses)
    error = 2 * at.rounding + support.noise(at)
    return Cut(at.value - error - float(masses @ at.heights), at.r, error)


class Cuts:
    """The cuts that have been taken, and means of them. At `spread`, F keeps its digits."""

    def __init__(self, evaluator: Evaluator, measure: Atoms, spread: Atoms) -> None:
        self.evaluator = evaluator
        self.spread = spread
        own, safe = (_cut_at(Support(evaluator, m.x), m.masses) for m in (measure, spread))
        self._cuts = [one for one in (own, safe) if math.isfinite(one.constant)]
        self._idle = np.zeros(len(self._cuts))
        self._points = spread.x[:0]
        self._idle_points = np.zeros(0)
        self.latest = self.best = self._cuts[0]
        """The mean that the last program chose, and that whose bound has been the highest."""
        self.bound = -math.inf

    def _gathered(self, measure: Atoms, new: Array) -> tuple[Array, Array]:
        """Take up the points of a round. Returns the masses there of the measure, and of `spread`.

        Points that have lately had mass stay, or the dual would go in circles.
        """
        is_kept = self._idle_points < _MEMORY
        offered = np.vstack([self._points[is_kept], measure.x, self.spread.x, new])
        self._points, firsts, places = np.unique(offered, True, True, axis=0)
        self._idle_points = np.pad(self._idle_points[is_kept], (0, len(offered)))[firsts]
        _, own, spread, _ = np.split(
            places, np.cumsum([is_kept.sum(), len(measure.x), len(self.spread.x)])
        )
        count = len(self._points)
        return np.bincount(own, measure.masses, count), np.bincount(
            spread, self.spread.masses, count
        )

    def _add(self, cut: Cut, masses: Array, shares: Array) -> None:
        """Add a cut, and drop those that programs have long left without a share."""
        self._idle_points = np.where(masses > 0, 0, self._idle_points + 1)
        idle = np.where(shares > 0, 0, self._idle + 1)
        kept = np.flatnonzero(idle < _MEMORY)
        self._cuts = [*(self._cuts[place] for place in kept), cut]
        self._idle = np.r_[idle[kept], 0]

    def reweighed(self, measure: Atoms, new: Array, tolerance: Tolerance) -> Atoms:
        """Offer some new points, and add cuts until the masses on all are much better."""
        evaluator = self.evaluator
        own, spread = self._gathered(measure, new)
        support = Support(evaluator, self._points)
        best = support.at(own)
        table = (
            features_of(evaluator.uncoupled, support.features.cloud)
            * evaluator.problem.means.shares
        )
        unit = min(tolerance.scale, _GAPS_A_UNIT * max(best.value - self.bound, tolerance.gap))
        aim = None
        for _ in range(_CUTS_A_ROUND):
            constants, residuals, errors = map(np.array, zip(*self._cuts, strict=True))
            heights = residuals @ table.T + support.linear
            evaluator.spent += 3e6 + 1500 * heights.size
            lowest = least_maximum((heights + constants[:, None] - best.value) / unit)
            if lowest is None:
                break
            masses, shares, level = lowest
            self.latest = Cut(
                shares @ constants, np.tensordot(shares, residuals, 1), shares @ errors
            )
            gap = -level * unit
            aim = aim or max(_CLOSER * gap, tolerance.gap / 4)
            if gap <= aim + self.latest.error:
                break
            blend = _SPREAD * min(gap / tolerance.scale, 1)
            aims = (best.masses + _OUTWARD * (masses - best.masses), masses)
            between, outer = (one + blend * (spread - one) for one in aims)
            cut = _cut_at(support, between)
            if not math.isfinite(cut.constant):
                break
            self._add(cut, masses, shares)
            trials = map(support.at, (between, outer, masses))
            best = min(best, *trials, key=lambda one: one.value)
        return support.measure(best)

    def judge(self, cut: Cut, least: float) -> float:
        """Hear of the least δF/δm that a mean has, and return the best bound on F so far."""
        if cut is self.best or cut.constant + least > self.bound:
            self.best = cut
            self.bound = cut.constant + least
        return self.bound
