"""F as a function of the masses on a few fixed points. A long table is taken in blocks of rows."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.progress import tick
from efpcli.problem.field.features import feature_table
from efpcli.problem.terms.losses.base import LAST_PLACE, Loss
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator, at_most

WHOLE = -1
"""As the source of a transfer: all of the measure, in proportion."""
_BLOCK_ENTRIES, _HELD_ENTRIES = 2**18, 3 * 10**7
"""Features in a block, which stays in the cache; and in all that are kept, which take 240 MB."""
_LEAST_SHIFT = 1e-7
"""Of the mass, in differences of a loss's gradient."""
_LEAST_MASS = 1e-14
_FEWEST_ROWS = 512
"""Of a block, which threads can then share."""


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

    place: slice
    """Of their means, among all."""
    table: Array
    loss: Loss
    y: Array
    shares: Array
    """Of each row in the mean over all rows."""


class Support:
    """F on some fixed points."""

    def __init__(self, evaluator: Evaluator, points: Array) -> None:
        self.evaluator = evaluator
        self.points = points
        self.linear = evaluator.linear(points)
        self.coupled = evaluator.problem.coupled_on(points)
        self._held: list[_Block] = []
        if len(points) * evaluator.entries <= _HELD_ENTRIES:
            self._held = list(self._blocks())

    def _blocks(self) -> Iterator[_Block]:
        evaluator = self.evaluator
        if self._held or not evaluator.f.size:
            yield from self._held
            return
        count = len(self.points)
        evaluator.spent += 2 * evaluator.cost(count, count)
        cloud = Cloud.of(self.points, "float64")
        start = 0
        for term in evaluator.problem.means.terms:
            rows, outputs = term.shape
            shares = term.rows.shares / rows
            size = (
                max(_BLOCK_ENTRIES // (count * outputs), _FEWEST_ROWS) if term.is_compiled else rows
            )
            for first in range(0, rows, size):
                tick()
                own = slice(first, min(first + size, rows))
                table = feature_table(evaluator.field, term, cloud, own)
                place = slice(start, start + table[0].size)
                yield _Block(place, table, term.loss.plain, term.rows.y[own], shares[own])
                start = place.stop

    def features(self) -> Array:
        """Return the features (points, means)."""
        return np.hstack([block.table.reshape(len(self.points), -1) for block in self._blocks()])

    def at(self, masses: Array) -> Weighing:
        self.evaluator.spent += self.evaluator.cost(0) + len(masses) * self.evaluator.entries
        value = float(masses @ self.linear)
        heights = self.linear.copy()
        rounding = 0.0
        means = self.evaluator.problem.means
        f, r = np.zeros((2, means.size))
        for place, table, loss, y, shares in self._blocks():
            flat = table.reshape(len(masses), -1)
            f[place] = masses @ flat
            own = f[place].reshape(y.shape)
            residual = loss.residual(own, y)
            weighed = np.ravel(shares[:, None] * residual)
            value += float(shares @ loss.value(own, y))
            heights += flat @ weighed
            rounding += float(shares @ loss.rounding(own, y, residual))
            r[place] = weighed / means.shares[place]
        for term in self.coupled:
            derivative = term.derivative(masses)
            value += term.value(masses, derivative)
            heights += derivative
        return Weighing(masses, at_most(value, rounding), rounding, heights, f, r)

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
        for place, table, loss, y, shares in self._blocks():
            f = now.f[place].reshape(y.shape)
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
        for place, table, loss, y, shares in self._blocks():
            f = now.f[place].reshape(y.shape)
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
