"""F* at the temperature 0: the search for atoms from start to end, and what it has shown."""

import math
from collections.abc import Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.notices import Notice, note, warning
from efpcli.results.numbers import vector
from efpcli.results.optimum import OptimumFinal, Solution
from efpcli.solvers.optimum.atomic import exchange
from efpcli.solvers.optimum.atomic.coarse import stand_ins
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.local_minima import grid_around, probes
from efpcli.solvers.optimum.atomic.rounds import MOST_ATOMS, Rounds
from efpcli.solvers.optimum.atomic.runaway import WIDE, escaped, unbounded_coordinate
from efpcli.solvers.optimum.atomic.start import (
    FIRST_ATOMS,
    find_pieces,
    first_measure,
    without_undefined_walls,
)
from efpcli.solvers.optimum.soundness import require_no_pole

_OTHER_STARTS = (1, 2, 4, 12, 2 * FIRST_ATOMS)
"""Atoms of the further starts, for an F that is not convex."""
_EXCHANGING = 1 / 8
"""Of the work, for the further starts of the search for equal masses."""
_SEARCHED = "searched for, so a narrow minimum may have been missed"
_MANY = 200
"""Atoms, which may well stand for a density."""
_LANDSCAPE = 1e8
"""Nanoseconds for the figure of δF/δm."""


class AtomSearch:
    """Finds the atoms with so many nanoseconds of work, and by a deadline."""

    def __init__(
        self, problem: MeasureProblem, team: ThreadTeam, work: float, deadline: float, seed: int
    ) -> None:
        require_no_pole(problem)
        self.problem = problem
        self.team = team
        self.deadline = deadline
        self.rng = np.random.default_rng(seed)
        self.evaluator = evaluator = Evaluator(problem, team)
        self._notices = without_undefined_walls(evaluator)
        start, scale = first_measure(evaluator, self.rng, FIRST_ATOMS)
        self.pieces = find_pieces(evaluator, start.x)
        self.is_convex = problem.curves_up(start.x)
        if evaluator.peaks.exist and not len(self.pieces.points):
            start = self._on_fewer_rows(work) or start
        rounds = Rounds(evaluator, self.pieces, start, scale, self.rng)
        self.found = rounds.run(work / (1 if self.is_convex else 3), deadline, self.is_convex)
        self.is_convex = self.is_convex and problem.curves_up(self.found.measure.x)
        for count in () if self.is_convex else _OTHER_STARTS:
            rounds = Rounds(
                evaluator, self.pieces, *first_measure(evaluator, self.rng, count), self.rng
            )
            other = rounds.run(work / 8, deadline, is_convex=False)
            self.found = min(self.found, other, key=lambda one: one.measure.value)

    def _on_fewer_rows(self, work: float) -> Atoms | None:
        """Solve a long table on a few of its rows, and then on more, for a start."""
        measure = None
        for rows in stand_ins(self.problem.data.train):
            few = Evaluator(self.problem.on(rows), self.team)
            few.domain = self.evaluator.domain
            self.evaluator.stand_in = few
            start = measure or first_measure(few, self.rng, FIRST_ATOMS)[0]
            rounds = Rounds(few, self.pieces, start, 1.0, self.rng, is_rough=True)
            measure = rounds.run(work / 8, self.deadline, is_convex=False).measure
        return measure

    def _landscape(self, x: Array) -> dict[str, Array]:
        """Return what the figure shows of δF/δm: a grid in up to two coordinates, or probes."""
        evaluator = self.evaluator
        domain = evaluator.domain
        level = self.found.minima.level
        count = int(np.clip(_LANDSCAPE * 1024 / evaluator.cost(1024), 256, 10_000))
        if domain.freedom > 2:
            points = probes(evaluator, x, count // 2, np.random.default_rng(0))
        else:
            axes, points = grid_around(evaluator, x, min(count, 800**domain.freedom))
            depths = evaluator.surface(points)[0].reshape([axes.shape[1]] * len(axes)) - level
            return {"slope_axes": axes, "slope": depths, "charted": domain.charted(x)}
        return {"probes": points, "slope": evaluator.heights(points) - level}

    def _why_no_bound(self) -> str:
        if not self.is_convex:
            return "F is not convex"
        if escaped(self.evaluator, self.found.minima.x[:1]).any() or not math.isfinite(
            self.found.gap
        ):
            return "δF/δm falls without end"
        return "" if self.pieces.is_listed else "F has jumps whose pieces could not be listed"

    def _figures(self) -> OptimumFinal:
        found = self.found
        rounding = found.measure.rounding
        value = found.measure.value - rounding + self.evaluator.peaks.offset
        is_covered = self.evaluator.domain.points is not None or self.pieces.is_flat
        starts = f"the best atoms from {1 + len(_OTHER_STARTS)} starts"
        final = OptimumFinal(
            free_energy=value, train_loss=value, entropy=math.inf, entropy_method="atoms",
            method="atoms", lower=None, upper=value + rounding,
            upper_basis=f"F at {'the atoms' if self.is_convex else starts}",
            lower_basis=f"none: {self._why_no_bound()}",
            minimum=f"taken over {found.minima.basis}" if is_covered else _SEARCHED,
        )  # fmt: skip
        if not self._why_no_bound():
            # A descent stops that short of its minimum.
            margin = 1e-13 * abs(value) + 2 * rounding + found.tolerance.gap / 50
            final["lower"] = value - found.gap - margin
            tested = "" if self.problem.is_convex else ", as tests find F convex"
            missed = "" if is_covered else ", if they missed no local minimum"
            final["lower_basis"] = (
                f"Frank and Wolfe's bound{tested}, with the least δF/δm of "
                f"{found.minima.basis}{missed}"
            )
        return final

    def _cause_of_the_gap(self) -> str:
        count = len(self.found.measure.x)
        causes = {
            "seconds": "The time ran out. Give it more with --seconds.",
            "effort": f"The search used up its effort, at {count:,} atoms. Give it more --seconds.",
            "atoms": f"The search holds at most {MOST_ATOMS:,} atoms, and needs more.",
        }
        cause = causes.get(str(self.found.limit), "No step could lower it further.")
        density = " If the optimum has a density, take a small temperature above 0."
        return cause + (density if count > _MANY else "")

    def _remarks(self, x: Array) -> Iterator[Notice]:
        found = self.found
        scale = found.tolerance.scale
        yield from self._notices
        if len(found.minima.undefined):
            nearest = found.minima.undefined[abs(found.minima.undefined).sum(axis=1).argmin()]
            text = f"The model is NaN at x = {vector(nearest, 9)}. Such points were left out."
            yield note("undefined_points", text)
        if self._why_no_bound():
            text = f"F* has no lower bound, as {self._why_no_bound()}. Better atoms may exist."
            yield note("upper_end_only", text)
        name = unbounded_coordinate(self.evaluator, x, scale)
        if name:
            text = (
                f"F has no least value, only a limit: it falls ever more slowly as an atom's {name}"
                " runs away, so that atom's place means little. Keep to a box with problem.domain."
            )
            yield warning("no_least_value", text)
        if found.limit == "seconds":
            yield note("short_search", "--seconds cut the search short.")
        if found.gap > WIDE * scale and not escaped(self.evaluator, found.minima.x[:1]).any():
            text = (
                f"The atoms are not yet optimal: δF/δm still falls {found.gap:.2g} below its mean."
            )
            yield warning("ends_disagree", f"{text} {self._cause_of_the_gap()}")

    def optimum(self) -> Solution:
        evaluator = self.evaluator
        x, masses = in_order(self.found.measure)
        evaluator.follow(x, masses)
        if not self.found.limit:
            evaluator.peaks.require_every_row(evaluator.f)
        evaluator.field.set_residual(self.found.residual)
        arrays = self._landscape(x) if evaluator.domain.points is None else {}
        arrays["unseen"] = np.array(WIDE * self.found.tolerance.scale)  # less is not worth drawing
        return Solution(
            self._figures(), arrays, (evaluator.domain.snapped(x), masses), list(self._remarks(x))
        )

    def equal_masses(self, count: int, work: float) -> Solution:
        """Return the best measure found of so many equal masses, with its gap to the optimum."""
        evaluator = self.evaluator
        best = self.optimum()
        can_move = self.pieces.let_atoms_move(evaluator.domain)
        measure = exchange.equal_masses(
            evaluator, self.found, count, can_move, _EXCHANGING * work, self.deadline, self.rng
        )
        value = measure.value + evaluator.peaks.offset
        least = min(best.final["free_energy"], value)
        best.final |= {
            "free_energy": value, "train_loss": value, "upper": value,
            "upper_basis": "F at the points", "points": count, "optimum": least,
            "gap": value - least,
        }  # fmt: skip
        x, masses = in_order(measure)
        return Solution(best.final, {}, (evaluator.domain.snapped(x), masses), best.notices)


def in_order(measure: Atoms) -> tuple[Array, Array]:
    """Return the atoms and their masses, by their first coordinate and then by the next."""
    x = measure.x
    steps = (x - x.min(axis=0)) / np.maximum(np.ptp(x, axis=0), 1e-300)
    order = np.lexsort([*x.T[::-1], *np.round(steps, 5).T[::-1]])
    return x[order], measure.masses[order]
