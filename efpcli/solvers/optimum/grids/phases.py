"""V* and the phases of any F in a few coordinates, on grids that fit themselves to the measure."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.axes import Axis, carried
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import systematic
from efpcli.problem.field.field import Field
from efpcli.problem.field.restriction import Restriction
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.optimum import SAME_LEVEL
from efpcli.solvers.gibbs.modes import search_modes, surface_of
from efpcli.solvers.optimum.grids.grid import (
    Grid,
    amplitude_limit,
    chart_of,
    continuation,
    solved_dual,
)
from efpcli.solvers.optimum.stationary import stationary_measure

_COUNTS = {1: (512, 1000, 12_000), 2: (96, 130, 700), 3: (32, 36, 84)}
"""Cells a side: to find the measure, at the first refinement, and at most."""
_COUNTS_WITH_PAIRS = {1: (192, 280, 2200), 2: (26, 26, 64)}
"""Likewise. The most make a matrix of 130 MB."""
_COUNTS_WITH_ROWS = {1: (192, 256, 12_000), 2: (56, 72, 550), 3: (24, 28, 66)}
"""Likewise. Each node then costs a pass over the rows, and a mean over them is smooth."""
_MOST_FEATURES = 2 * 10**8
"""Nodes times rows, which keeps a grid to seconds, and under a gigabyte."""
_LEAST_MASS = 1e-9
"""Of a slice of the grid that is kept. A thousand of them cannot move V* by the tolerance."""
_STARTS = 8
"""Besides g, for an F that is not convex."""
_MOST_FITTINGS, _DESCENTS = 12, 256
"""A fitting narrows the cells about tenfold."""
_RELEVANT = 14.0
"""In λ: a mode that lies so far above the deepest would need to be a million times as wide."""
TOLERANCE = 1.5e-4
"""In λ (1 + H): with the margins of a search, a grid's interval is then within 0.1% of that."""


@dataclass
class Phase:
    """A stationary measure on a grid."""

    grid: Grid
    masses: Array
    signed: Array
    """Weights with which the nodes predict as it does: its masses, times their mean amplitudes."""
    value: float
    """V^σ."""
    loss: float
    stationary: bool
    memory: Array
    """From which a solver sets out on the next grid: θ, or else the field at each node."""
    error: float = math.inf

    @property
    def axes(self) -> list[Axis]:
        return self.grid.axes

    def lost(self, value: float) -> "Phase":
        """Give it up: with −∞ if it runs away, and with NaN if the grid fails."""
        return replace(self, value=value)

    def table(self) -> Array:
        return self.masses.reshape([len(axis.nodes) for axis in self.axes])

    def marginal(self, index: int) -> Array:
        return np.asarray(
            np.moveaxis(self.table(), index, 0).reshape(len(self.axes[index].nodes), -1).sum(axis=1)
        )

    def moments(self) -> Array:
        """Return the mean and the spread, by which two phases are told apart."""
        x = self.grid.field.problem.domain.embedded(self.grid.points)
        masses = self.masses
        mean = masses @ x
        return np.array([mean, np.sqrt(masses @ (x - mean) ** 2)])

    def density(self) -> dict[str, Array]:
        """Return what the figures show: the density of the last one or two axes."""
        shown = self.axes[-2:]
        masses = self.table().sum(axis=0) if len(self.axes) == 3 else self.table()
        cells = functools.reduce(np.multiply.outer, [axis.widths for axis in shown])
        return {"axes": np.array([axis.nodes for axis in shown]), "density": masses / cells}


class Solver:
    """Finds a problem's phases, and refines their grids."""

    def __init__(self, problem: MeasureProblem, team: ThreadTeam) -> None:
        self.problem = problem
        self.temperature = problem.temperature
        self.field = Field(problem, "float64", team)
        self._plain = Field(problem.uncoupled(), "float64", team)
        self.bounds = chart_of(problem)
        self.has_dual = problem.fits_rows and problem.is_convex and not problem.coupling
        freedom = len(self.bounds)
        uncoupled = _COUNTS_WITH_ROWS if self.has_dual else _COUNTS
        counts = (_COUNTS_WITH_PAIRS if problem.coupling else uncoupled)[freedom]
        most = (_MOST_FEATURES / max(problem.rows, problem.means.size)) ** (1 / freedom)
        self.counts = [
            int(min(count, most * share))
            for count, share in zip(counts, (0.4, 0.45, 1), strict=True)
        ]

    def solve(
        self, axes: list[Axis], earlier: Phase | None = None, start: Array | None = None
    ) -> Phase:
        """Descend on one grid: from an earlier phase, or from the response to g or to a point."""
        with np.errstate(all="ignore"):
            grid = Grid(self._plain, axes)
            phase = (
                self._by_dual(grid, earlier)
                if self.has_dual
                else self._by_field(grid, earlier, start)
            )
        held = phase.masses > 0
        phase.loss += self.temperature * float(phase.masses[held] @ grid.tilt[held])
        return phase

    def _by_dual(self, grid: Grid, earlier: Phase | None) -> Phase:
        """Take Newton's steps in θ, which has a number for each row and not for each node.

        The θ of a grid that was too small would heap all the mass beyond its edge.
        """
        family = grid.family()
        if earlier and not self._is_cramped(earlier):
            gibbs, reason = solved_dual(family, family.at(earlier.memory), self.temperature)
        else:
            gibbs, reason = continuation(family, self.temperature)
        return Phase(
            grid=grid,
            masses=gibbs.weights,
            signed=gibbs.first,
            value=gibbs.free_energy(self.temperature),
            loss=gibbs.loss,
            stationary=reason != "out of steps",
            memory=gibbs.theta,
        )

    def _by_field(self, grid: Grid, earlier: Phase | None, start: Array | None) -> Phase:
        restriction = Restriction(self._plain, grid.cloud, self.problem, grid.cells)
        field = np.zeros(len(grid.points))
        if earlier:
            field = carried(earlier.memory, earlier.axes, grid.axes)
        elif start is not None:
            nearest = np.sum((grid.points - start) ** 2, axis=1).argmin()
            field = restriction.evaluate(np.eye(1, len(field), nearest)[0])[1]
        state = stationary_measure(restriction, grid.log_base, field, self.temperature)
        return Phase(
            grid=grid,
            masses=state.masses,
            signed=state.masses,
            value=state.value,
            loss=state.loss,
            stationary=state.stationary,
            memory=state.field,
        )

    def refitted(self, phase: Phase, count: int) -> Phase:
        tick(f"a grid of {count ** len(phase.axes):,} points")
        if any(axis.widths.min() < 1e-12 * abs(axis.edges).max() for axis in phase.axes):
            return phase.lost(math.nan)  # rounding has won
        axes = [
            axis.refitted(phase.marginal(index), count, self.bounds[index], _LEAST_MASS)
            for index, axis in enumerate(phase.axes)
        ]
        return self.solve(axes, phase)

    def _is_cramped(self, phase: Phase) -> bool:
        """Whether mass presses on an edge of the grid that is no edge of the domain."""
        return any(
            axis.is_cramped(phase.marginal(index), self.bounds[index], 100 * _LEAST_MASS).any()
            for index, axis in enumerate(phase.axes)
        )

    def _fitted(self, phase: Phase) -> Phase:
        for _ in range(_MOST_FITTINGS):
            if not math.isfinite(phase.value):
                break
            before = phase.value
            phase = self.refitted(phase, self.counts[0])
            if abs(phase.value - before) < 0.02 * self.temperature and not self._is_cramped(phase):
                break
        else:
            if self._is_cramped(phase):  # it runs away as fast as the grid grows
                return phase.lost(-math.inf)
        return phase

    def _missed(self, phase: Phase) -> Array:
        """Return the chart's coordinates of a deep mode that the grid does not show, if any."""
        points = phase.grid.points
        heavy = phase.masses > 1e-12 * phase.masses.max()
        self.field.follow(Cloud.of(points[heavy], "float64", phase.signed[heavy]))
        minima, depths = search_modes(self.field, _DESCENTS, np.random.default_rng(0))
        found = self.problem.domain.charted(minima)[:, -len(phase.axes) :]
        cells = [np.searchsorted(axis.edges, found[:, j]) - 1 for j, axis in enumerate(phase.axes)]
        sides = phase.table().shape
        unseen = ((np.transpose(cells) < 0) | (np.transpose(cells) >= sides)).any(axis=1)
        nodes = points[[phase.masses.argmax(), *np.ravel_multi_index(cells, sides, mode="clip")]]
        heights = surface_of(self.field)(nodes, nodes)[0]
        if amplitude_limit(self.problem):  # the nodes lack a coordinate, so only the ends compare
            heights[0] = depths[~unseen].min(initial=math.inf)
        elif not any(
            term.is_compiled and term.way_of_summing == "pairs" for term in self.problem.terms
        ):  # own pairs leave dents
            unseen |= depths < heights[1:] - 2 * self.temperature
        return np.asarray(found[unseen & (depths < heights[0] + _RELEVANT * self.temperature)][:1])

    def located(self, start: Array | None) -> Phase:
        """Find the phase that a start leads to, on a coarse grid that a multi-start has checked."""
        reach = 7 * self.problem.reference.std
        z = self.problem.data.train.z
        if any(
            term.model.density for term in self.problem.means.terms
        ):  # its x often lies among its rows
            reach = max(reach, 1.2 * np.abs(z[np.isfinite(z)]).max(initial=0))
        spans = self.bounds if self.problem.domain.compact else np.clip(self.bounds, -reach, reach)
        axes = [Axis.between(np.linspace(low, high, self.counts[0] + 1)) for low, high in spans]
        phase = self._fitted(self.solve(axes, start=start))
        for _ in range(4):
            missed = self._missed(phase) if math.isfinite(phase.value) else np.zeros(0)
            if not len(missed):
                break
            rungs = min(self.counts[0] // 3, 40)
            axes = [
                one.including(missed[:, j], self.bounds[j], rungs)
                for j, one in enumerate(phase.axes)
            ]
            wider = self._fitted(self.solve(axes, phase))
            if not wider.value < phase.value - 1e-3 * self.temperature:
                break
            phase = wider
        return phase

    def scale(self, phase: Phase) -> float:
        """Return λ (1 + H), in which errors are judged."""
        return self.temperature + abs(phase.value - phase.loss)

    def refined(self, phase: Phase) -> Phase:
        """Refine until V^σ rests. With kinks two grids can agree by chance, so three must."""
        count = self.counts[1]
        changes = [math.inf]
        falling = _RELEVANT * self.temperature
        while math.isfinite(phase.value):
            before = phase.value
            phase = self.refitted(phase, count)
            sound = phase.stationary and not self._is_cramped(phase)
            if not sound and count >= self.counts[2] and phase.value < before - falling:
                return phase.lost(-math.inf)
            changes.append(abs(phase.value - before) if sound else math.inf)
            # The earlier change was on a coarser grid, so it counts for less.
            phase.error = max(changes[-1], changes[-2] / 2)
            if len(phase.axes) == 3:  # so few cells a side can all misplace a kink alike
                phase.error = max(phase.error, TOLERANCE * self.scale(phase) / 3)
            if phase.error < TOLERANCE * self.scale(phase) or count >= self.counts[2]:
                break
            count = min(
                int((1.3 if self.problem.coupling and len(phase.axes) > 1 else 1.5) * count),
                self.counts[2],
            )
        return phase


def distinct(values: list[float], moments: list[Array], temperature: float) -> list[int]:
    """List the distinct phases, best first. `moments` has the mean and the spread of each.

    Where most starts end at one value in as many places, a symmetry joins them, and one is kept.
    """
    kept: list[int] = []
    for index in np.argsort(values)[: np.isfinite(values).sum()].tolist():
        near = 0.1 * moments[index][1] + 1e-300
        if not any((abs(moments[index] - moments[other]) < near).all() for other in kept):
            kept.append(index)
    level = [one for one in kept if values[one] < values[kept[0]] + SAME_LEVEL * temperature]
    return [one for one in kept if one not in level[1:]] if len(level) > _STARTS / 2 else kept


def find_phases(problem: MeasureProblem, team: ThreadTeam) -> tuple[list[Phase], bool]:
    """Return the phases, best first, and whether F is convex."""
    solver = Solver(problem, team)
    first = solver.located(None)
    phases = [first]
    rng = np.random.default_rng(0)
    if not math.isfinite(first.value):
        return phases, True
    near = first.grid.points[systematic(first.masses, 1000, rng)]
    convex = problem.curves_up(near)
    if not convex:
        # Half start within the first phase, and half where g and the potential alone would be.
        wide = problem.reference.sample(rng, 64)
        wide = problem.domain.confined(problem.domain.spread(wide, 2))
        for x in (near, wide):
            order = np.argsort(x @ rng.normal(size=x.shape[1]))
            picks = order[np.linspace(0.02 * len(x), 0.98 * len(x), _STARTS // 2).astype(int)]
            phases += [solver.located(start) for start in x[picks]]
    for refining in (True, False):
        runaway = [one for one in phases if one.value == -math.inf]
        if runaway:
            return runaway, convex
        values = [one.value for one in phases]
        moments = [one.moments() for one in phases]
        phases = [
            phases[index] for index in distinct(values, moments, solver.temperature)
        ] or phases
        phases = [solver.refined(one) for one in phases] if refining else phases
    return phases, convex
