"""F as a function of the masses on a few fixed points. A long table is taken in blocks of rows."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.progress import tick
from efpcli.problem.terms.losses.base import LAST_PLACE
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator, at_most

WHOLE = -1
"""As the source of a transfer: all of the measure, in proportion."""
_BLOCK_ENTRIES, _HELD_ENTRIES = 2**18, 3 * 10**7
"""Features in a block, which stays in the cache; and in all that are kept, which take 240 MB."""
_LEAST_SHIFT = 1e-7
"""Of the mass, in differences of a loss's slope."""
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
    def slope(self) -> Array:
        """δF/δm less its mean."""
        return np.asarray(self.heights - self.masses @ self.heights)


class _Block(NamedTuple):
    rows: slice
    table: Array
    y: Array
    shares: Array
    """Of each row in the mean over all rows."""


class Support:
    """F on some fixed points."""

    def __init__(self, evaluator: Evaluator, points: Array) -> None:
        self.evaluator = evaluator
        self.points = points
        self.linear = evaluator.linear(points)
        self.coupled = [term.on_points(points) for term in evaluator.problem.coupled]
        self._held: list[_Block] = []
        moment = evaluator.moment
        if moment:
            self._loss = moment.loss.plain
            if len(points) * evaluator.entries <= _HELD_ENTRIES:
                self._held = list(self._blocks())

    def _blocks(self) -> Iterator[_Block]:
        evaluator = self.evaluator
        if self._held or not evaluator.moment:
            yield from self._held
            return
        count = len(self.points)
        evaluator.spent += 2 * evaluator.cost(count, count)
        shares = evaluator.moment.rows.shares / evaluator.problem.rows
        for rows in evaluator.blocks(count, _BLOCK_ENTRIES):
            tick()
            table = evaluator.table(self.points, rows)
            yield _Block(rows, table, evaluator.moment.rows.y[rows], shares[rows])

    def at(self, masses: Array) -> Weighing:
        self.evaluator.spent += self.evaluator.cost(0) + len(masses) * self.evaluator.entries
        value = float(masses @ self.linear)
        heights = self.linear.copy()
        rounding = 0.0
        f, r = np.zeros((2, *self.evaluator.problem.means_shape))
        for rows, table, y, shares in self._blocks():
            flat = table.reshape(len(masses), -1)
            f[rows] = (masses @ flat).reshape(table.shape[1:])
            residual = self._loss.residual(f[rows], y)
            pulls = shares[:, None] * residual
            value += float(shares @ self._loss.value(f[rows], y))
            heights += flat @ pulls.ravel()
            rounding += float(shares @ self._loss.rounding(f[rows], y, residual))
            r[rows] = pulls * len(f)
        for term in self.coupled:
            derivative = term.derivative(masses)
            value += term.value(masses, derivative)
            heights += derivative
        return Weighing(masses, at_most(value, rounding), rounding, heights, f, r)

    def evaluate(self, masses: Array) -> tuple[float, Array, Array]:
        """Return F, δF/δm at each point, and the predictions."""
        now = self.at(masses)
        return now.value, now.heights, now.f

    def curvature(self, masses: Array, f: Array) -> Callable[[Array], Array]:
        """Return the Hessian in the masses, as a function of a change in them."""
        parts = [term.curvature(masses) for term in self.coupled]

        def times(change: Array) -> Array:
            found = sum((part(change) for part in parts), np.zeros(len(change)))
            shift = _LEAST_SHIFT / max(float(abs(change).sum()), 1e-100)
            for rows, table, y, shares in self._blocks():
                bent = self._bent(f[rows], y, np.tensordot(change, table, 1)[None], shift)[0]
                found += np.tensordot(table, shares[:, None] * bent)
            return found

        return times

    def noise(self, now: Weighing) -> float:
        """Estimate the error of δF/δm at the points, from what other last digits make of it."""
        nudged = (self.at(now.masses * (1 + k * LAST_PLACE)) for k in (1, 2))
        return 2 * float(np.ptp([one.slope for one in (now, *nudged)], axis=0).max())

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
        for rows, table, y, shares in self._blocks():
            f = now.f[rows] + changes.of_features(table, now.f[rows])
            losses = self._loss.value(f.reshape(-1, y.shape[1]), np.tile(y, (count, 1)))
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
        for rows, table, y, shares in self._blocks():
            f = now.f[rows]
            shifts = changes.of_features(table, f)
            bent = self._bent(f, y, shifts, shift) * shares[:, None]
            found += bent.reshape(count, -1) @ shifts.reshape(count, -1).T
        return np.asarray(found + found.T) / 2

    def _bent(self, f: Array, y: Array, shifts: Array, share: float) -> Array:
        """Return ∂²ℓ/∂f² times each shift. With several outputs, differences are cheaper."""
        if f.shape[1] == 1:
            return np.asarray(shifts * self._loss.curvature(f, y)[:, 0])
        moved = (f + share * shifts).reshape(-1, f.shape[1])
        residuals = self._loss.residual(moved, np.tile(y, (len(shifts), 1))).reshape(shifts.shape)
        return np.asarray(np.asarray(residuals - self._loss.residual(f, y)) / share)
