"""What a loss provides. Predictions f and targets y have a row for each row of data.

The derivative is a kernel, since mean-field Langevin needs it inside its compiled loop:
`derivative(f, y, r, rows, outputs, numbers)` sets r = ∂ℓ/∂f. A `TracedLoss` needs only its formula.
"""

import ctypes
from collections.abc import Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.tracing.graph import Node
from efpcli.spec.schema import ProblemSpec

_DERIVATIVE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)
LAST_PLACE = 2 * float(np.finfo(float).eps)
"""The relative error of a mean of features."""


class Loss:
    """A loss ℓ(y, f) of one row, with its first two derivatives in f."""

    derivative: Native | None
    """None for a loss that only NumPy evaluates."""
    task = "regression"
    """Or `classification`, or `density`: what the loss makes of the data's target."""
    numbers = np.zeros(1)
    """Passed to the kernel."""
    factor = 1.0
    offset = 0.0
    """By which it has been multiplied, and what has then been added."""
    roots: Sequence[Node] = ()
    """Of its formula, if that is the user's."""
    convex = True
    quadratic = False
    may_kink = True
    """Whether its gradient may jump, which its Hessian would not show."""
    unbounded = False
    """Whether its gradient can grow faster than the error does, as that of −log f."""

    def __init__(self, settings: ProblemSpec) -> None:
        pass

    @property
    def plain(self) -> "Loss":
        """The same loss, without the weights of any rows."""
        return self

    def wrap(self, other: "Loss") -> list[float]:
        """Take on the properties of a loss that this one calls.

        Returns what a kernel needs for that call: the other's kernel and numbers.
        """
        self.task = other.task
        self.factor = other.factor
        self.unbounded = other.unbounded
        self.convex = other.convex
        self.quadratic = other.quadratic
        assert other.derivative, "only a loss without rows can lack a kernel"
        return [other.derivative.address(), other.numbers.ctypes.data]

    def value(self, f: Array, y: Array) -> Array:
        """Return ℓ for each row."""
        raise NotImplementedError

    def curvature(self, f: Array, y: Array) -> Array:
        """Return ∂²ℓ/∂f², a matrix for each row."""
        raise NotImplementedError

    def rounding(self, f: Array, y: Array, r: Array) -> Array:
        """Estimate the error of each row's ℓ, whose residual is r.

        It is what the last digit of each prediction is worth. Near a singular matrix that is all.
        """
        return np.asarray(LAST_PLACE * np.sqrt(np.einsum("kc,kc->k", r * f, r * f)))

    def inverse(self, r: Array) -> Array | None:
        """Return the f whose residual is r, with NaN where there is none.

        An unbounded loss should give it.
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
