"""The moment term: the mean over the rows of ℓ(E φ(x, z), y).

Its linearisation is one residual r = ∂ℓ/∂f for each row and output. The samplers' kernels hold that
sum themselves, and `pda`, `newton` and `average` work on the residual.
"""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.jit.tracing.graph import reached
from efpcli.numerics.convexity import curves_up, sags
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.losses.base import Loss
from efpcli.problem.terms.losses.weighted import loss_on
from efpcli.problem.terms.mean import mean_of
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.term import RowFormula, Term

_CHORDS, _CURVATURES, _CONVEXITY_ROWS = 300, 3, 30
"""A dent that a hundredth of the chords would cross is then seldom missed. Each row is tested by
itself, so a few serve."""


def padded(y: Array, width: int) -> Array:
    """Return targets with a column for each output. The kernels want one, so the rest are zeros."""
    return np.pad(y, [(0, 0), (0, width - y.shape[1])]) if y.shape[1] < width else y


class MomentValue:
    """A moment term's value, as a function of a cloud. `mean` holds the last predictions."""

    def __init__(self, term: "Moment", precision: str, team: ThreadTeam) -> None:
        self.term = term
        self.mean = mean_of(term.model, term.rows.z, precision, team)

    def __call__(self, cloud: Cloud) -> float:
        return self.term.at(self.mean(cloud))


class Moment(Term):
    """A loss of the means f (rows, outputs) of some features."""

    description = "a loss"

    def __init__(self, model: Model, loss: Loss, rows: Data) -> None:
        self.model = model
        self.rows = rows.with_targets(padded(rows.y, model.outputs))
        self.loss = loss_on(loss, self.rows)
        self.is_convex = self.loss.convex
        self.is_compiled = model.is_compiled

    @property
    def formula_size(self) -> int:  # type: ignore[override]
        return len(reached(self.model.slopes)) if isinstance(self.model, TracedModel) else 0

    @property
    def row_formula(self) -> RowFormula | None:
        model = self.model
        return RowFormula(model.formula, model.leaves, self.rows.z) if model.formula else None

    def at(self, f: Array) -> float:
        return float(self.loss.value(f, self.rows.y).mean())

    def residual(self, f: Array) -> Array:
        return self.loss.residual(f, self.rows.y)

    def bends(self, f: Array) -> Array:
        """Return ∂²ℓ/∂f², a matrix for each row."""
        return self.loss.curvature(f, self.rows.y)

    def on(self, rows: Data) -> Self:
        return type(self)(self.model, self.loss, rows)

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

    def evaluator(self, precision: str, team: ThreadTeam) -> MomentValue:
        return MomentValue(self, precision, team)

    def curves_up(self, near: Array, wide: Array, rng: np.random.Generator) -> bool:
        """Test the loss among the predictions that measures can give.

        The log determinant of a design is convex only among those. A quadratic loss has been
        judged exactly, by its matrix.
        """
        if self.loss.quadratic:
            return self.is_convex
        z, y = self.rows.thinned(_CONVEXITY_ROWS)
        points = np.vstack([near, wide])
        features = on_every_pair(self.model.values, points, z).reshape(len(points), -1)
        features = features[np.isfinite(features).all(axis=1)]
        count = len(features)

        def mixed() -> Array:
            masses = rng.dirichlet(np.full(count, 10 ** rng.uniform(-2, 0)))
            return np.asarray((0.99 * masses + 0.01 / count) @ features)

        def on_rows(function: Callable[[Array, Array], Array], f: Array) -> Array:
            found = function(f.reshape(-1, y.shape[1]), np.tile(y, (len(f), 1)))
            return found.reshape(len(f), -1)

        loss = self.loss.plain
        left = np.array([mixed() for _ in range(_CHORDS)])
        lengths = np.where(rng.random(_CHORDS) < 0.5, 1, rng.uniform(0.02, 0.3, _CHORDS))
        right = left + lengths[:, None] * (np.roll(left, 1, axis=0) - left)
        if not sags(*(on_rows(loss.value, f) for f in (left, right, (left + right) / 2))):
            return False
        for f in left[:_CURVATURES]:  # a chord can miss one weak way down among many up
            ways = features - f
            ahead, behind = (on_rows(loss.residual, f + shift * ways) for shift in (1e-6, -1e-6))
            bends = (ahead - behind) @ ways.T
            # A Hessian is symmetric, so what is not comes from a kink or from rounding.
            noise = 1e-3 + np.linalg.norm(bends - bends.T) / (np.linalg.norm(bends) or 1)
            if not curves_up(bends, float(noise)):
                return False
        return True

    def work(self, rows: int, particles: int) -> int:
        return rows * self.model.slowness

    def overhead(self, rows: int) -> float:
        return 0.0
