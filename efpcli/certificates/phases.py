"""V* and the phases of any F in a few coordinates, on grids that fit themselves to the measure."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.stationary import State, settle
from efpcli.fields.field import Field
from efpcli.fields.restriction import Restriction
from efpcli.functionals.problem import Problem
from efpcli.functionals.term import Cells
from efpcli.kernels.cloud import Cloud
from efpcli.kernels.threads import ThreadTeam
from efpcli.measures.domain import Domain
from efpcli.numerics.axes import Axis, carried
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import systematic
from efpcli.results.optimum import SAME_LEVEL
from efpcli.smc.modes import search_modes, surface_of

_COUNTS = {1: (512, 1000, 12_000), 2: (96, 130, 700), 3: (32, 36, 84)}
"""Cells a side: to find the measure, at the first refinement, and at most."""
_COUNTS_WITH_PAIRS = {1: (192, 280, 2200), 2: (26, 26, 64)}
"""Likewise. The most make a matrix of 130 MB."""
_MOST_FEATURES = 2 * 10**8
"""Nodes times rows, as for a network's grid."""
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

    domain: Domain
    axes: list[Axis]
    restriction: Restriction
    state: State

    potential: Array
    """The user's, at each node."""
    error: float = math.inf

    @property
    def value(self) -> float:
        return self.state.value

    @property
    def loss(self) -> float:
        masses = self.state.masses
        return self.state.loss + float(masses[masses > 0] @ self.potential[masses > 0])

    def lost(self, value: float) -> "Phase":
        """Give it up: with −∞ if it runs away, and with NaN if the grid fails."""
        return replace(self, state=self.state._replace(value=value))

    def table(self) -> Array:
        return self.state.masses.reshape([len(axis.nodes) for axis in self.axes])

    def marginal(self, index: int) -> Array:
        return np.asarray(
            np.moveaxis(self.table(), index, 0).reshape(len(self.axes[index].nodes), -1).sum(axis=1)
        )

    def moments(self) -> Array:
        """Return the mean and the spread, by which two phases are told apart."""
        x = self.domain.embedded(self.restriction.points)
        masses = self.state.masses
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

    def __init__(self, problem: Problem, team: ThreadTeam) -> None:
        self.problem = problem
        self.temperature = problem.temperature
        self.field = Field(problem, "float64", team)
        self._plain = Field(problem.uncoupled(), "float64", team)
        self.ends = problem.domain.chart()
        freedom = problem.domain.freedom
        counts = (_COUNTS_WITH_PAIRS if problem.coupling else _COUNTS)[freedom]
        most = (_MOST_FEATURES / max(problem.rows, math.prod(problem.means_shape))) ** (1 / freedom)
        self.counts = [
            int(min(count, most * share))
            for count, share in zip(counts, (0.4, 0.45, 1), strict=True)
        ]

    def solve(
        self, axes: list[Axis], field: Array | None = None, start: Array | None = None
    ) -> Phase:
        """Descend on one grid: from a field, or else from the response to g or to a point."""
        problem = self.problem
        temperature = self.temperature
        coordinates, widths = (
            np.stack(
                np.meshgrid(*[getattr(axis, key) for axis in axes], indexing="ij"), -1
            ).reshape(-1, len(axes))
            for key in ("nodes", "widths")
        )
        x = problem.domain.placed(coordinates)
        cloud = Cloud.of(x, "float64")
        restriction = Restriction(self._plain, cloud, problem.coupled, Cells(coordinates, widths))
        tilt = self._plain.tilt(cloud)
        with np.errstate(all="ignore"):
            log_base = np.log(widths).sum(axis=1) - problem.reference.potential(x) - tilt
            log_base[~np.isfinite(log_base)] = -np.inf
            if start is not None:
                masses = np.eye(1, len(x), np.sum((x - start) ** 2, axis=1).argmin())[0]
                field = restriction.evaluate(masses)[1]
            state = settle(
                restriction, log_base, 0 * x[:, 0] if field is None else field, temperature
            )
        return Phase(problem.domain, axes, restriction, state, temperature * tilt)

    def refitted(self, phase: Phase, count: int) -> Phase:
        tick(f"a grid of {count ** len(phase.axes):,} points")
        if any(axis.widths.min() < 1e-12 * abs(axis.edges).max() for axis in phase.axes):
            return phase.lost(math.nan)  # rounding has won
        axes = [
            axis.refitted(phase.marginal(index), count, self.ends[index], _LEAST_MASS)
            for index, axis in enumerate(phase.axes)
        ]
        return self.solve(axes, carried(phase.state.field, phase.axes, axes))

    def _is_cramped(self, phase: Phase) -> bool:
        """Whether mass presses on an edge of the grid that is no edge of the domain."""
        return any(
            axis.is_cramped(phase.marginal(index), self.ends[index], 100 * _LEAST_MASS).any()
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
        domain = self.problem.domain
        masses = phase.state.masses
        points = phase.restriction.points
        heavy = masses > 1e-12 * masses.max()
        self.field.follow(Cloud.of(points[heavy], "float64", masses[heavy]))
        ends, depths = search_modes(self.field, _DESCENTS, np.random.default_rng(0))

        def height(rows: Any) -> Array:
            return surface_of(self.field)(points[rows], rows)[0]

        found = domain.charted(ends)
        deepest = height([masses.argmax()])[0]
        cells = [np.searchsorted(axis.edges, found[:, j]) - 1 for j, axis in enumerate(phase.axes)]
        sides = phase.table().shape
        unseen = np.any(
            [(cell < 0) | (cell >= side) for cell, side in zip(cells, sides, strict=True)], axis=0
        )
        # The nodes' own pairs would leave dents between them.
        if not any(term.is_compiled for term in self.problem.coupled):
            there = height(np.ravel_multi_index(cells, sides, mode="clip"))
            unseen |= depths < there - 2 * self.temperature
        return np.asarray(found[unseen & (depths < deepest + _RELEVANT * self.temperature)][:1])

    def located(self, start: Array | None) -> Phase:
        """Find the phase that a start leads to, on a coarse grid that a multi-start has checked."""
        reach = 7 * self.problem.reference.std
        spans = self.ends if self.problem.domain.compact else np.clip(self.ends, -reach, reach)
        axes = [Axis.between(np.linspace(low, high, self.counts[0] + 1)) for low, high in spans]
        phase = self._fitted(self.solve(axes, start=start))
        for _ in range(4):
            missed = self._missed(phase) if math.isfinite(phase.value) else np.zeros(0)
            if not len(missed):
                break
            rungs = min(self.counts[0] // 3, 40)
            axes = [
                one.including(missed[:, j], self.ends[j], rungs) for j, one in enumerate(phase.axes)
            ]
            wider = self._fitted(self.solve(axes, carried(phase.state.field, phase.axes, axes)))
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
            sound = phase.state.stationary and not self._is_cramped(phase)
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


def find_phases(problem: Problem, team: ThreadTeam) -> tuple[list[Phase], bool]:
    """Return the phases, best first, and whether F is convex."""
    solver = Solver(problem, team)
    first = solver.located(None)
    phases = [first]
    rng = np.random.default_rng(0)
    if not math.isfinite(first.value):
        return phases, True
    near = first.restriction.points[systematic(first.state.masses, 1000, rng)]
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
