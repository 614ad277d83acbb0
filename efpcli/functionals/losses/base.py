"""What a loss provides. Predictions f and targets y have a row for each row of data.

The derivative is a kernel, since mean-field Langevin needs it inside its compiled loop:
`derivative(f, y, r, rows, outputs, numbers)` sets r = ∂ℓ/∂f. A `TracedLoss` needs only its formula.
"""

import ctypes

import numpy as np

from efpcli.aliases import Array
from efpcli.compiler.kernel import Native
from efpcli.spec.schema import ProblemSpec

_DERIVATIVE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


class Loss:
    """A loss ℓ(y, f) of one row, with its first two derivatives in f."""

    derivative: Native | None
    """None for a loss that only NumPy evaluates."""
    task = "regression"
    """Or `classification`, or `density`: what the loss makes of the data's target."""
    numbers = np.zeros(1)
    """Passed to the kernel."""
    convex = True
    quadratic = False
    steep = False
    """Whether its slope can grow faster than the error does, as that of −log f."""

    def __init__(self, settings: ProblemSpec) -> None:
        pass

    @property
    def plain(self) -> "Loss":
        """The same loss, without the weights of any rows."""
        return self

    def value(self, f: Array, y: Array) -> Array:
        """Return ℓ for each row."""
        raise NotImplementedError

    def curvature(self, f: Array, y: Array) -> Array:
        """Return ∂²ℓ/∂f², a matrix for each row."""
        raise NotImplementedError

    def inverse(self, r: Array) -> Array | None:
        """Return the f whose residual is r, with NaN where there is none.

        A steep loss should give it.
        """
        return None

    def table(self, y: Array) -> Array:
        """Return what the kernel takes for y: the targets, and what else it needs of a row."""
        return np.ascontiguousarray(y, float)

    def residual(self, f: Array, y: Array) -> Array:
        f = np.ascontiguousarray(f, float)
        y = self.table(y)
        r = np.empty(f.shape)
        arrays = (f.ctypes.data, y.ctypes.data, r.ctypes.data)
        assert self.derivative
        _DERIVATIVE(self.derivative.address())(*arrays, *f.shape, self.numbers.ctypes.data)
        return r


def diagonal(entries: Array) -> Array:
    """Return a diagonal matrix for each row."""
    matrices: Array = entries[:, :, None] * np.eye(entries.shape[1])
    return matrices
