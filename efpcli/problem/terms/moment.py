"""A moment term: the mean over some rows of ℓ(E φ(x, z), y).

Its linearisation is one residual r = ∂ℓ/∂f for each row and output.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import Untraceable
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.jit.tracing.graph import reached
from efpcli.numerics.convexity import curves_up
from efpcli.numerics.descent import Open, minima
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.losses.base import Loss
from efpcli.problem.terms.losses.weighted import loss_on
from efpcli.problem.terms.mean import mean_of
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.groups import OfGroup
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.term import RowFormula, Term

NO_ROWS = Data(np.zeros((1, 0)), np.zeros((1, 0)))
"""One row that is empty stands for none."""
_CONVEXITY_ROWS, _CONVEXITY_POINTS = 30, 96
"""They keep a test of convexity to a few hundredths of a second."""


_FIRST_STEP, _TOO_FAR = 0.1, 10.0
"""Of a descent in the means, in units of their size."""


def padded(y: Array, width: int) -> Array:
    """Return targets with a column for each output. The kernels want one, so the rest are zeros."""
    return np.pad(y, [(0, 0), (0, width - y.shape[1])]) if y.shape[1] < width else y


class Moment(Term):
    """A loss of the means f (rows, outputs) of some features."""

    description = "a loss"

    def __init__(
        self, model: Model, loss: Loss, rows: Data = NO_ROWS, reads_rows: bool = False
    ) -> None:
        """`reads_rows` says that the rows are the problem's, and change with those."""
        self.model = model
        self.reads_rows = reads_rows
        self.rows = rows.with_targets(padded(rows.y, model.outputs))
        self.loss = loss_on(loss, self.rows)
        self.is_convex = self.loss.convex
        self.is_compiled = model.is_compiled
        self.shape = len(rows.z), model.outputs
        """That of its means."""
        self.shares = rows.shares / len(rows.z)
        """Of each row in the mean over all."""
        self.is_likelihood = self.loss.task == "density" and self.loss.factor > 0
        """Whether its loss is −log."""

    @property
    def formula_size(self) -> int:  # type: ignore[override]
        return len(reached(self.model.partials)) if isinstance(self.model, TracedModel) else 0

    @property
    def row_formula(self) -> RowFormula | None:
        model = self.model
        if isinstance(model, OfGroup):
            return RowFormula(model.of_row.formula, model.of_row.leaves, model.table)
        return RowFormula(model.formula, model.leaves, self.rows.z) if model.formula else None

    def at(self, f: Array) -> float:
        return float(self.loss.value(f, self.rows.y).mean())

    def residual(self, f: Array) -> Array:
        return self.loss.residual(f, self.rows.y)

    def supporting(self, f: Array, r: Array, tolerance: float) -> tuple[Array, Array]:
        """Return some means and a residual, whose plane touches the loss there.

        A convex loss keeps r, and a descent from f finds the place. At a kink many planes touch, so
        r need not be the gradient. Any other loss keeps f, as does a row where r is too steep.
        """
        if not self.is_convex:
            return f, self.residual(f)
        loss = self.loss.plain
        y = self.rows.y
        plain = r / self.rows.shares[:, None]

        def surface(at: Array, rows: Array) -> tuple[Array, Array]:
            heights = loss.value(at, y[rows]) - np.sum(plain[rows] * at, axis=1)
            return heights, loss.residual(at, y[rows]) - plain[rows]

        size = abs(f).max() + 1e-100
        lengths = np.full(len(f), _FIRST_STEP * size)
        touching = minima(surface, Open(f.shape[1]), f, lengths, tolerance)[0]
        is_near = abs(touching - f).max(axis=1, keepdims=True) < _TOO_FAR * size
        return np.where(is_near, touching, f), np.where(is_near, r, self.residual(f))

    def on(self, rows: Data) -> Self:
        return type(self)(self.model, self.loss, rows, True) if self.reads_rows else self

    def with_model(self, model: Model) -> Self:
        """Return the same term, whose features are computed in another way."""
        term = copy.copy(self)
        term.model = model
        term.is_compiled = model.is_compiled
        return term

    def for_run(self, clouds: Sequence[Array], batch: int | None) -> Self:
        if isinstance(self.model, TracedModel):
            self.model.expand_squares(clouds[0], self.rows.z)
        return self

    def natives(self, precision: str) -> Sequence[Native]:
        shortcut = self.model.shortcut(self.rows.z, precision)
        if shortcut:
            return [shortcut.gradient, shortcut.predict, shortcut.condense, shortcut.expand]
        return [self.model.gradient, self.model.predict, *self.model.helpers]

    def summands(self, x: Array) -> Array | None:
        """Return them for the residual that is the model's `blend` on every row."""
        return self.model.summands(x, self.rows.z) if isinstance(self.model, TracedModel) else None

    def evaluator(self, precision: str, team: ThreadTeam) -> Callable[[Cloud], float]:
        mean = mean_of(self.model, self.rows.z, precision, team)
        return lambda cloud: self.at(mean(cloud))

    def add_learned_gradients(
        self, sums: Mapping[str, Array], cloud: Cloud, team: ThreadTeam
    ) -> None:
        has_live_loss = any(root.is_live for root in self.loss.plain.roots)
        if has_live_loss or not (self.model.formula and self.row_formula):
            raise Untraceable
        if any(output.is_live for output in self.row_formula.outputs):
            f = mean_of(self.model, self.rows.z, "float64", team)(cloud)
            self.row_formula.add_gradients(sums, cloud, self.residual(f))

    def curves_up(self, points: Array, rng: np.random.Generator) -> bool:
        """Test the loss among the predictions that measures can give.

        The log determinant of a design is convex only among those. A quadratic loss has been
        judged exactly, by its matrix.
        """
        if self.loss.quadratic:
            return self.is_convex
        z, y = self.rows.thinned(_CONVEXITY_ROWS)
        table = on_every_pair(self.model.values, points[:_CONVEXITY_POINTS], z)
        table = table[np.isfinite(table).all(axis=(1, 2))]

        def derivative(masses: Array) -> Array:
            return np.tensordot(table, self.loss.plain.residual(np.tensordot(masses, table, 1), y))

        return len(table) > 1 and curves_up(derivative, len(table), rng)

    def work(self, rows: int, particles: int) -> int:
        return (rows if self.reads_rows else self.shape[0]) * self.model.slowness

    def overhead(self, rows: int) -> float:
        return 0.0
