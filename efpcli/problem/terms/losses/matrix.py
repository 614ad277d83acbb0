"""A loss of one matrix, such as a design's criterion, which NumPy evaluates with LAPACK."""

import functools
from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.tracing.whole import WholeFormula
from efpcli.problem.terms.losses.base import LAST_PLACE, Loss

_NUDGES = 4
_SHIFT = 1e-6
"""Of the predictions' size, in differences of the gradient."""


class MatrixLoss(Loss):
    """A loss without rows whose formula calls matrix functions.

    `unroll` gives the same loss with a kernel, if it is small enough for one. A run then need not
    return to Python at each step.
    """

    unbounded = True
    convex = False
    """It may be so among the matrices that measures give, and `Moment.curves_up` tests that."""

    def __init__(self, formula: WholeFormula, unroll: Callable[[], Loss | None]) -> None:
        self.formula = formula
        self.roots = formula.roots
        self._unroll = functools.cache(unroll)

    @property
    def derivative(self) -> Native | None:  # type: ignore[override]
        unrolled = self._unroll()
        return unrolled.derivative if unrolled else None

    @property
    def numbers(self) -> Array:  # type: ignore[override]
        return (self._unroll() or Loss).numbers

    def value(self, f: Array, y: Array) -> Array:
        return self.formula.values(np.asarray(f, float), y)[:, 0]

    def residual(self, f: Array, y: Array) -> Array:
        return self.formula.gradients(np.asarray(f, float), y)

    gradients = residual

    def rounding(self, f: Array, y: Array, r: Array) -> Array:
        """Add the scatter that other last digits give. An inverse can lose more than f explains."""
        nudged = np.multiply.outer(1 + LAST_PLACE * np.arange(_NUDGES), f).reshape(-1, f.shape[1])
        values = self.value(nudged, np.tile(y, (_NUDGES, 1))).reshape(_NUDGES, -1)
        error = super().rounding(f, y, r) + np.ptp(values, axis=0)
        return np.where(self.formula.is_singular(f, y), np.inf, error)

    def curvature(self, f: Array, y: Array) -> Array:
        count, width = f.shape
        shift = _SHIFT * (abs(f).max() or 1)
        targets = np.repeat(y, width, axis=0)
        ahead, behind = (
            self.residual((f[:, None] + way * np.eye(width)).reshape(-1, width), targets)
            for way in (shift, -shift)
        )
        return np.asarray(np.asarray(ahead - behind).reshape(count, width, width) / (2 * shift))
