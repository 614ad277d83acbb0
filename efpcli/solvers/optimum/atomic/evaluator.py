"""F and δF/δm at measures of a few atoms, with a count of what they have cost."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import BLOCK, Cloud, from_packs
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.problem.cost import step_nanoseconds
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.objective import Objective
from efpcli.problem.peaks import Peaks

_CALL = 1.5e5
"""Nanoseconds of Python around each pass over the rows."""
_LONG, _PARTS = 4096, 8
"""Rows that are worth sharing among threads, and the parts into which they are cut."""


class Atoms(NamedTuple):
    """Some atoms and their masses."""

    x: Array
    masses: Array
    value: float
    """F, and its rounding on top. So a loss that has lost its digits never seems low."""
    rounding: float = 0.0


def at_most(value: float, rounding: float) -> float:
    """Return the most that a computed F may truly be."""
    return math.inf if math.isnan(value + rounding) else value + rounding


class Evaluator:
    """F at measures of a few atoms, and δF/δm at the one that was followed last."""

    def __init__(self, problem: MeasureProblem, team: ThreadTeam) -> None:
        self.peaks = Peaks(problem)
        self.problem = problem = self.peaks.problem
        self.domain = problem.domain
        self.field = Field(problem, "float64", team)
        others = [term for term in problem.terms if term not in problem.means.terms]
        self.uncoupled = Field(problem.uncoupled(), "float64", team)
        """For F on fixed points, which so leaves the followed measure alone."""
        self._others = Objective(problem.with_terms(others), "float64", team)

        self.f = self.field.f
        self.r = self.field.r
        """The means of the followed measure, and the residual that δF/δm has."""
        self.entries = max(problem.rows, self.f.size)
        """Of one atom's features."""
        self.stand_in = self
        """The same on fewer rows, if there are many. It serves where only a guess is needed."""
        self.spent = 0.0
        """In nanoseconds of the model of cost."""

    def cost(self, points: int, atoms: int = 0) -> float:
        """Return the nanoseconds of one pass over so many points."""
        padded = -(-points // BLOCK) * BLOCK
        if not all(term.is_compiled for term in self.problem.means.terms):
            return _CALL + 4 * self.entries * (padded + 1000 / self.problem.rows)
        return _CALL + padded * step_nanoseconds(self.problem, "float64", atoms) / 2

    def follow(self, x: Array, masses: Array) -> Atoms:
        """Take δF/δm at a measure, and return that measure with its F."""
        tick()
        self.spent += self.cost(len(x), len(x))
        cloud = Cloud.of(x, "float64", masses)
        self.field.follow(cloud)
        value = self._others(cloud) + self.problem.means.value(self.f)
        rounding = self.problem.means.rounding(self.f, self.r)
        return Atoms(x, masses, at_most(value, rounding), rounding)

    def _by_kernels(self, x: Array) -> tuple[Array, Array]:
        """Return δF/δm and its gradient. Threads share a lone block of points by its rows."""
        field = self.field
        rows = self.problem.rows
        if len(x) > BLOCK or rows < _LONG:
            energy, gradient = field.potential(Cloud.of(x, "float64"), temperature=0.0)
            return from_packs(energy, len(x))[:, 0], from_packs(gradient, len(x))
        copies = Cloud.of(np.tile(np.resize(x, (BLOCK, x.shape[1])), (_PARTS, 1)), "float64")
        both = field.potential(copies, temperature=0.0, batch=-(-rows // _PARTS))
        shares = np.diff(rows * np.arange(_PARTS + 1) // _PARTS) / rows
        energy, gradient = (
            np.tensordot(shares, from_packs(one, copies.count).reshape(_PARTS, BLOCK, -1), 1)
            for one in both
        )
        return energy[: len(x), 0], gradient[: len(x)]

    def _sum(self, x: Array, with_gradients: bool) -> tuple[Array, Array]:
        tick()
        self.spent += self.cost(len(x))
        heights, gradients = self.field.by_numpy(x, with_gradients)
        if self.field.has_kernels:
            compiled = self._by_kernels(x)
            heights += compiled[0]
            gradients += compiled[1]
        return heights, gradients

    def heights(self, x: Array) -> Array:
        """Return δF/δm at some points."""
        return self._sum(x, with_gradients=False)[0]

    def surface(self, x: Array, _: object = None) -> tuple[Array, Array]:
        """Return δF/δm, which is infinite where it is not a number, and its gradient."""
        heights, gradients = self._sum(x, with_gradients=True)
        return np.where(np.isnan(heights), np.inf, heights), self.domain.tangential(x, gradients)

    def linear(self, x: Array) -> Array:
        """Return the sum of the linear terms at each point."""
        return self.uncoupled.linear_terms(Cloud.of(x, "float64"))
