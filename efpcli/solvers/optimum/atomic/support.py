"""F on a few fixed points, with what changes of their masses would make of it."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.field.features import MOST_ENTRIES, blocks_of, feature_table
from efpcli.problem.field.restriction import Restriction
from efpcli.problem.terms.losses.base import LAST_PLACE, Loss
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator, at_most

WHOLE = -1
"""As the source of a transfer: all of the measure, in proportion."""
_LEAST_SHIFT = 1e-7
"""Of the mass, in differences of a loss's gradient."""
_LEAST_MASS = 1e-14


class Transfers(NamedTuple):
    """Some changes of the masses. Each is a row of moves, of an amount to a point from a source."""

    to: Array
    source: Array
    amount: Array

    @classmethod
    def single(cls, to: Array, source: Array | int, amount: Array | float) -> "Transfers":
        """Make changes of one move each."""
        return cls(*(one[:, None] for one in np.broadcast_arrays(to, source, amount)))

    def of_features(self, table: Array, f: Array) -> Array:
        """Return what each change does to the predictions f, given the points' features."""
        table = np.concatenate([table, f[None]])
        moves = zip(self.to.T, self.source.T, self.amount.T, strict=True)
        shifts = (
            (table[to] - table[source]) * amount[:, None, None] for to, source, amount in moves
        )
        return np.asarray(functools.reduce(np.add, shifts))

    def of_masses(self, masses: Array) -> Array:
        """Return each change as a row of masses."""
        return self.of_features(np.eye(len(masses))[:, None], masses[None])[:, 0]


class Weighing(NamedTuple):
    """Some masses on the points, with F and δF/δm."""

    masses: Array
    value: float
    """As in a `Measure`."""
    rounding: float
    heights: Array
    f: Array
    r: Array

    @property
    def depths(self) -> Array:
        """δF/δm less its mean."""
        return np.asarray(self.heights - self.masses @ self.heights)


class _Block(NamedTuple):
    """Some rows of one moment term."""

    f: Array
    """Their means (rows, outputs)."""
    table: Array
    """Their features (points, rows, outputs)."""
    loss: Loss
    y: Array
    shares: Array
    """Of each row in the mean over all rows."""


class Support(Restriction):
    """F on some fixed points, with its linear terms and its rounding."""

    def __init__(self, evaluator: Evaluator, points: Array) -> None:
        count = len(points)
        hold = count * evaluator.entries <= MOST_ENTRIES
        super().__init__(
            evaluator.uncoupled, Cloud.of(points, "float64"), evaluator.problem, hold=hold
        )
        self.evaluator = evaluator
        self.linear = evaluator.linear(points)
        evaluator.spent += 2 * evaluator.cost(count, count)

    def _blocks(self, f: Array) -> Iterator[_Block]:
        """Take a long table in blocks of rows, whose features need not all be held."""
        features = self.features
        count = len(self.points)
        for term, rows, place in blocks_of(self.means, count):
            y = term.rows.y[rows]
            if features.matrix is None:
                table = feature_table(features.field, term, features.cloud, rows)
            else:
                table = features.matrix[:, place].reshape(count, *y.shape)
            yield _Block(f[place].reshape(y.shape), table, term.loss.plain, y, term.shares[rows])

    def at(self, masses: Array) -> Weighing:
        self.evaluator.spent += self.evaluator.cost(0) + len(masses) * self.evaluator.entries
        value, derivative, f = self.evaluate(masses)
        r = self.means.residual(f)
        rounding = self.means.rounding(f, r)
        value = at_most(value + float(masses @ self.linear), rounding)
        return Weighing(masses, value, rounding, derivative + self.linear, f, r)

    def noise(self, now: Weighing) -> float:
        """Estimate the error of δF/δm at the points, from what other last digits make of it."""
        nudged = (self.at(now.masses * (1 + k * LAST_PLACE)) for k in (1, 2))
        return 2 * float(np.ptp([one.depths for one in (now, *nudged)], axis=0).max())

    def measure(self, now: Weighing) -> Atoms:
        """Return the points that have any mass."""
        heavy = now.masses > _LEAST_MASS
        masses = now.masses[heavy]
        return Atoms(self.points[heavy], masses / masses.sum(), now.value, now.rounding)

    def values(self, now: Weighing, changes: Transfers) -> Array:
        """Return F after each of some changes, without its rounding."""
        count = len(changes.to)
        self.evaluator.spent += self.evaluator.cost(0) + 20 * count * self.evaluator.entries
        level = np.array([[now.masses @ self.linear]])
        values = (level + changes.of_features(self.linear[:, None, None], level)).ravel()
        for f, table, loss, y, shares in self._blocks(now.f):
            f = f + changes.of_features(table, f)
            losses = loss.value(f.reshape(-1, y.shape[1]), np.tile(y, (count, 1)))
            values += losses.reshape(count, -1) @ shares
        for term in self.coupled:
            changed = now.masses + changes.of_masses(now.masses)
            values += [term.value(masses, term.derivative(masses)) for masses in changed]
        return np.where(np.isnan(values), np.inf, values)

    def hessian(self, now: Weighing, changes: Transfers, scale: float) -> Array:
        """Return F's second derivatives along some changes. `scale` is how much δF/δm varies."""
        count = len(changes.to)
        self.evaluator.spent += count * self.evaluator.entries * (10 + count / 20) + count**3 / 10
        found = np.zeros((count, count))
        for term in self.coupled:
            found += term.hessian(now.masses, changes.of_masses(now.masses))
        shift = max(_LEAST_SHIFT, (now.rounding / scale) ** 0.5)
        for f, table, loss, y, shares in self._blocks(now.f):
            shifts = changes.of_features(table, f)
            curved = _hessian_times(loss, f, y, shifts, shift) * shares[:, None]
            found += curved.reshape(count, -1) @ shifts.reshape(count, -1).T
        return np.asarray(found + found.T) / 2


def _hessian_times(loss: Loss, f: Array, y: Array, shifts: Array, share: float) -> Array:
    """Return ∂²ℓ/∂f² times each shift. With several outputs, differences are cheaper."""
    if f.shape[1] == 1:
        return np.asarray(shifts * loss.curvature(f, y)[:, 0])
    moved = (f + share * shifts).reshape(-1, f.shape[1])
    residuals = loss.residual(moved, np.tile(y, (len(shifts), 1))).reshape(shifts.shape)
    return np.asarray(np.asarray(residuals - loss.residual(f, y)) / share)
