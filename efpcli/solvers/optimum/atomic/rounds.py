"""Rounds that add the local minima of δF/δm as atoms and improve them all, until no gap is left.

A convex F lies above its linearisation, so F(m) − F* ≤ ⟨δF/δm, m⟩ − min δF/δm.
"""

import contextlib
import math
from typing import Literal, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.progress import tick
from efpcli.solvers.optimum.atomic import cuts
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.local_minima import LocalMinima, among_candidates, by_descents
from efpcli.solvers.optimum.atomic.moves import distances, fewer, merged, relocated
from efpcli.solvers.optimum.atomic.pieces import Pieces
from efpcli.solvers.optimum.atomic.runaway import WIDE, escaped, require_least_value
from efpcli.solvers.optimum.atomic.support import Support
from efpcli.solvers.optimum.atomic.weights import Tolerance, reweighed
from efpcli.solvers.optimum.budget import OutOfTime, capped, stopwatch

MOST_ATOMS, _FULL = 1500, 0.9
"""A step on so many takes seconds; and the share of them that leaves no room for new ones."""
_TIGHT, _LOOSE, _ROUGH = 1e-9, 2e-8, 1e-6
"""In F's scale, the gap that ends a search: as a rule, where rounds are dear, and for a start."""
_DEAR = 3e5
"""Nanoseconds of one pass over the rows."""
_NOISE = 4
"""Times the rounding of F: a gap that cannot be told from none."""
_PATIENCE = 3
"""Rounds that lower neither F nor the gap."""
_LOOK, _CLOSER = 4e6, 8
"""Nanoseconds of a round's probes, and how many times more the last look takes."""
_FLATTEST = 0.01
"""Of the first scale. At an optimum δF/δm may be constant, and then gives no scale at all."""
_SAME_MINIMUM = 0.05
"""Of the distance to the nearest atom."""
_MOVES = 8
"""Newton's steps in the places, in one round."""

Limit = Literal["seconds", "effort", "atoms", "stalled"]


class Found(NamedTuple):
    """The atoms at which a search has ended, with the minima that bound their gap."""

    measure: Atoms
    minima: LocalMinima
    gap: float
    tolerance: Tolerance
    residual: Array
    """That of the δF/δm whose minima these are."""
    limit: Limit | None
    """What ended the search, if the gap did not."""


class Rounds:
    """One search, from a measure. `scale` is how much δF/δm varies there."""

    def __init__(
        self, evaluator: Evaluator, pieces: Pieces, start: Atoms, scale: float,
        rng: np.random.Generator, is_rough: bool = False,
    ) -> None:  # fmt: skip
        """A rough search only gives another its start."""
        self.is_rough = is_rough
        self.evaluator = evaluator
        self.pieces = pieces
        self.measure = start
        self.scale = scale
        self.rng = rng
        self.planes: cuts.Cuts | None = None
        """Take the place of Newton's method, once that has stalled."""
        self._start = self._closest = start
        self._first_scale = scale
        self._new = start.x[:0]
        self._probes = int(np.clip(_LOOK * 1024 / evaluator.cost(1024), 64, 1024))
        self._can_move = pieces.let_atoms_move(evaluator.domain)
        self._is_dear = evaluator.problem.rows > 1 and evaluator.cost(1) > _DEAR
        self._is_refining = evaluator.stand_in is not evaluator
        """Whether it starts from the optimum of fewer rows, and so may be done in one round."""
        self._least = math.inf, math.inf
        self._idle = 0

    @property
    def tolerance(self) -> Tolerance:
        share = _LOOSE if self.planes or self._is_dear else _TIGHT
        share = _ROUGH if self.is_rough else share
        noise = self.measure.rounding + (self.planes.latest.error if self.planes else 0)
        return Tolerance(
            self.scale, max(share * self.scale, min(_NOISE * noise, WIDE * self.scale))
        )

    def _look(self, is_last: bool) -> Found:
        probes = self._probes * (_CLOSER if is_last else 1)
        evaluator = self.evaluator
        measure = self.measure = evaluator.follow(self.measure.x, self.measure.masses)
        tolerance = self.tolerance
        cut = self.planes and (self.planes.best if is_last else self.planes.latest)
        if cut:
            evaluator.field.set_residual(cut.residual)
        if evaluator.domain.points is not None:
            minima = among_candidates(evaluator, measure, evaluator.domain.points)
        else:
            least_gain = max(tolerance.gap / 100, measure.rounding)
            minima = by_descents(
                evaluator, measure, self.pieces, self._new, probes, least_gain, self.rng
            )
        gap = max(-float(minima.depths[0]), 0.0)
        if self.planes and cut:
            gap = measure.value - self.planes.judge(cut, minima.level + float(minima.depths[0]))
        found = Found(measure, minima, gap, tolerance, evaluator.r.copy(), None)
        self._new = self._worth_an_atom(minima)
        require_least_value(evaluator, measure, minima, self.scale)
        return found

    def _worth_an_atom(self, minima: LocalMinima) -> Array:
        """Return the minima that are deep enough, each once."""
        least_gain = self.tolerance.gap / 10
        wanted = (minima.depths < -least_gain) & ~escaped(self.evaluator, minima.x)
        x = minima.x[wanted | (np.arange(len(wanted)) < bool(self.planes))]
        atoms = {atom.tobytes() for atom in self.measure.x}
        x = x[[point.tobytes() not in atoms for point in x]] if len(x) else x
        if not (len(x) and self.evaluator.domain.points is None):
            return x
        # Descents into one minimum end far nearer to each other than to any atom.
        reach = _SAME_MINIMUM * distances(self.evaluator, x, self.measure.x).min(axis=1)
        is_twin = np.tril(distances(self.evaluator, x, x) <= reach[:, None], -1).any(axis=1)
        return np.asarray(x[~is_twin])

    def _improve(self) -> None:
        evaluator = self.evaluator
        tolerance = self.tolerance
        new = self._new[: max(MOST_ATOMS - len(self.measure.x), 1)]
        if self.planes:
            self.measure = self.planes.reweighed(self.measure, new, tolerance)
            return
        if len(new) or not (self._is_refining and self._can_move):
            self.measure = reweighed(evaluator, self.measure, new, tolerance)
        if not self._can_move:
            return
        self.measure = merged(evaluator, self.measure, tolerance)
        # While whole atoms are missing, the places of the others are not worth finding.
        if self._is_refining or self._least[1] < self.scale or self._idle:
            self.measure = relocated(evaluator, self.measure, tolerance, _MOVES)
            self.measure = merged(evaluator, self.measure, tolerance)
        if not self._is_dear:
            self.measure = reweighed(evaluator, self.measure, new[:0], tolerance)

    def _has_stalled(self, found: Found) -> bool:
        """Count a round, and tell whether too many in a row have gained nothing."""
        value, gap = self._least
        worthwhile = min(found.gap, self.scale) / 100
        if self.evaluator.peaks.exist:  # an atom for one row among many gains only gap²/rows
            worthwhile = min(worthwhile, found.gap**2 / (10 * self.evaluator.problem.rows))
        has_fallen = found.measure.value < value - max(
            worthwhile, found.tolerance.slack(found.measure)
        )
        self._idle = 0 if has_fallen or found.gap < 0.7 * gap else self._idle + 1
        if found.gap < gap:
            self._closest = found.measure
        self._least = min(value, found.measure.value), min(gap, found.gap)
        return self._idle >= _PATIENCE * (2 if self.planes else 1)

    def _turn_to_cuts(self, found: Found, is_convex: bool) -> bool:
        """Go on with cutting planes, if they apply and the gap is worth it."""
        problem = self.evaluator.problem
        is_small = self.evaluator.entries <= cuts.MOST_ENTRIES
        applies = is_convex and problem.means.size and is_small and not problem.coupling
        if self.planes or not applies or found.gap < _LOOSE * self.scale + found.tolerance.gap:
            return False
        self.measure = self._closest
        self.planes = cuts.Cuts(self.evaluator, self.measure, self._start)
        self._least = math.inf, math.inf
        self._idle = 0
        return True

    def _limit(self, found: Found, work: float, deadline: float, is_convex: bool) -> Limit | None:
        if stopwatch() > deadline:
            return "seconds"
        if len(self.measure.x) > _FULL * MOST_ATOMS:
            return "atoms"
        if self._has_stalled(found) and not self._turn_to_cuts(found, is_convex):
            return "stalled"
        return "effort" if self.evaluator.spent > work else None

    def _tidy(self) -> None:
        if not self._can_move:
            return
        if self.planes:
            tolerance = self.tolerance
            self.measure = merged(self.evaluator, self.measure, tolerance, tolerance.gap / 2)
        elif not self._is_dear:
            self.measure = fewer(self.evaluator, self.measure, self.tolerance, 2 * _MOVES)

    def _rescale(self, found: Found) -> None:
        """Follow δF/δm as it flattens. That of a mixture always varies by about 1."""
        if not self.evaluator.peaks.exist:
            most = max(self._first_scale, self._start.value - found.measure.value)
            self.scale = min(max(found.minima.relief, _FLATTEST * self._first_scale), most)

    def _with_noise(self, found: Found) -> Found:
        """Widen the gap by the error of δF/δm, which a loss of a matrix can make large."""
        if self.planes or all(term.shape[1] == 1 for term in self.evaluator.problem.means.terms):
            return found
        x, masses = found.measure.x, found.measure.masses
        support = Support(self.evaluator, np.vstack([x, found.minima.x[:1]]))
        return found._replace(gap=found.gap + support.noise(support.at(np.r_[masses, 0])))

    def run(self, work: float, deadline: float, is_convex: bool) -> Found:
        """Go round by round, until the gap is gone or a limit is met."""
        work += self.evaluator.spent
        is_tidy = False
        while True:
            tick(f"{len(self.measure.x)} atoms")
            with contextlib.suppress(OutOfTime), capped(deadline):
                self._improve()
            found = self._look(is_last=self._is_refining)
            self._rescale(found)
            is_closed = found.gap <= self.tolerance.gap
            limit = None if is_closed else self._limit(found, work, deadline, is_convex)
            if limit == "seconds":
                return found._replace(limit=limit)
            if not (is_closed or limit):
                continue
            if self.is_rough or self._is_refining:
                return found._replace(limit=limit)
            if not is_tidy:
                with contextlib.suppress(OutOfTime), capped(deadline):
                    self._tidy()
                is_tidy = True
            found = self._look(is_last=True)
            if found.gap <= found.tolerance.gap:
                return self._with_noise(found)
            if limit or self.evaluator.spent > work:
                return self._with_noise(found._replace(limit=limit or "effort"))
