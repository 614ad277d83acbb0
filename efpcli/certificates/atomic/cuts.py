"""The best masses where the loss has a kink, as a least eigenvalue has, by cutting planes.

A convex loss lies above each of its tangents, and so above any mean of them. A linear program finds
the masses whose highest tangent is lowest, and its dual the mean that bounds F best (Kelley, 1960).
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.atomic.evaluator import Evaluator, Measure
from efpcli.certificates.atomic.support import Support, Weighing
from efpcli.certificates.atomic.weights import Tolerance

MOST_ENTRIES = 10**4
"""Of a residual, of which hundreds are kept."""
_CUTS_A_ROUND, _MOST_CUTS = 40, 600
_CLOSER = 0.2
"""The share of its gap on the given points that a round leaves."""
_GAPS_A_UNIT = 1e4
_OUTWARD = 0.5
"""Of the way from the best masses to the program's, where the next tangent is taken. The program's
own masses jump about, and their matrix is often singular."""
_ACCURACY = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Tangent(NamedTuple):
    """A constant plus r·f, which lies below the loss."""

    constant: float
    residual: Array


class Tangents:
    """The tangents that have been taken, and means of them."""

    def __init__(self, evaluator: Evaluator, measure: Measure, start: Measure) -> None:
        self.evaluator = evaluator
        self._constants: list[float] = []
        self._residuals: list[Array] = []
        self._errors: list[float] = []
        self.error = 0.0
        """By how much the latest mean was lowered for its rounding. No smaller gap can show."""
        self._points = start.x
        # The atoms' own matrix may be all but singular, and its tangent mere noise.
        support = Support(evaluator, np.vstack([measure.x, start.x]))
        self._add(support, support.at(np.r_[measure.masses, start.masses] / 2))
        self.latest = self.best = Tangent(self._constants[0], self._residuals[0])
        """The mean that the last program chose, and that whose bound has been the highest."""
        self.bound = -math.inf

    def _add(self, support: Support, at: Weighing) -> None:
        error = 2 * at.rounding + support.noise(at)
        if math.isfinite(error) or not self._residuals:
            self._constants.append(at.value - error - float(at.masses @ at.heights))
            self._residuals.append(at.r)
            self._errors.append(error)

    def _lowest(self, levels: Array) -> tuple[Array, Array, float] | None:
        """Return the masses whose highest level is least, the tangents' shares, and that level."""
        from scipy.optimize import linprog

        cuts, count = levels.shape
        self.evaluator.spent += 2e6 + 600 * levels.size
        found = linprog(
            np.r_[np.zeros(count), 1], np.c_[levels, -np.ones(cuts)], np.zeros(cuts),
            np.r_[np.ones(count), 0][None], [1], [(0, None)] * count + [(None, None)],
            options=_ACCURACY,
        )  # fmt: skip
        if not found.success:
            return None
        masses = np.maximum(found.x[:-1], 0)
        shares = np.maximum(-found.ineqlin.marginals, 0)
        return masses / masses.sum(), shares / shares.sum(), float(found.fun)

    def reweighed(self, measure: Measure, new: Array, tolerance: Tolerance) -> Measure:
        """Offer some new points, and add tangents until the masses on all are much better."""
        evaluator = self.evaluator
        # The program needs the points that have no mass now too, or its dual would go in circles.
        offered = np.vstack([measure.x, new, self._points])
        firsts = np.sort(np.unique(offered, axis=0, return_index=True)[1])
        later = offered[firsts[firsts >= len(measure.x)]]
        self._points = np.vstack([measure.x, later])[:_MOST_CUTS]
        support = Support(evaluator, self._points)
        best = support.at(np.pad(measure.masses, (0, len(self._points) - len(measure.x))))
        table = evaluator.table(self._points, slice(0, len(best.f))).reshape(len(self._points), -1)
        aim = None
        # The program's tolerances are absolute, so its unit shrinks with the gap.
        unit = min(tolerance.scale, _GAPS_A_UNIT * max(best.value - self.bound, tolerance.enough))
        for _ in range(_CUTS_A_ROUND):
            residuals = np.array(self._residuals)
            heights = residuals.reshape(len(residuals), -1) @ table.T / len(best.f) + support.linear
            levels = heights + np.array(self._constants)[:, None] - best.value
            lowest = self._lowest(levels / unit)
            if lowest is None:
                break
            masses, shares, level = lowest
            self.latest = Tangent(
                float(shares @ self._constants), np.tensordot(shares, residuals, 1)
            )
            self.error = float(shares @ self._errors)
            gap = -level * unit
            aim = aim or max(_CLOSER * gap, tolerance.enough / 4)
            if gap <= aim + self.error:
                break
            self._forget(shares)
            between = support.at(best.masses + _OUTWARD * (masses - best.masses))
            if not np.isfinite(between.value):
                break
            self._add(support, between)
            best = min(best, between, support.at(masses), key=lambda one: one.value)
        return support.measure(best)

    def judge(self, tangent: Tangent, least: float) -> float:
        """Hear of the least δF/δm that a mean has, and return the best bound on F so far."""
        if tangent is self.best or tangent.constant + least > self.bound:
            self.best = tangent
            self.bound = tangent.constant + least
        return self.bound

    def _forget(self, shares: Array) -> None:
        """Drop the oldest tangent that has no share, if there are too many."""
        if len(shares) >= _MOST_CUTS:
            oldest = int(np.argmax(shares == 0))
            del self._constants[oldest], self._residuals[oldest], self._errors[oldest]
