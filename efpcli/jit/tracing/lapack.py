"""Functions of whole matrices, and the gradients that they pass back.

Each takes stacks of matrices, with one for each case. A pullback takes the adjoint of the result,
the result and the arguments, and returns the adjoint of each argument. The formulas are in Giles,
"Collected matrix derivative results" (2008), and in Murray's note on Cholesky's factor (2016).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array

_MOST_CONDITION = 1e13
"""Past it, an inverse has fewer than three digits."""


class MatrixFunction(NamedTuple):
    """One of them, with its derivative."""

    function: Callable[..., Array]
    pullback: Callable[..., Sequence[Array]]
    inverts: bool = True
    """Whether it, or its derivative, needs the inverse of its first argument."""


def _or_nan(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a function of LAPACK. A case that it refuses, such as a singular matrix, gives NaN."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        count = len(stacks[0])
        if count == 1:
            return function(np.eye(stacks[0].shape[1])[None], *stacks[1:]) * np.nan
        halves = slice(count // 2), slice(count // 2, count)
        return np.concatenate([_or_nan(function, *(s[half] for s in stacks)) for half in halves])


def has_lost_its_digits(a: Array) -> Array:
    """Tell of each matrix whether it is singular but for rounding, in any units of its rows."""
    sizes = np.sqrt(abs(np.einsum("kii->ki", a)))
    sizes[sizes == 0] = 1
    scaled = a / sizes[:, :, None] / sizes[:, None]
    return np.asarray(~(abs(_inverse(scaled)).max(axis=(1, 2)) < _MOST_CONDITION))


def _inverse(a: Array) -> Array:
    return _or_nan(np.linalg.inv, a)


def _solve(a: Array, b: Array) -> Array:
    return _or_nan(np.linalg.solve, a, b)


def _turned(a: Array) -> Array:
    return a.swapaxes(1, 2)


def _on_lower_triangle(adjoint: Array) -> Array:
    """Return the adjoint of a symmetric matrix, for a function that reads only its lower half."""
    return np.asarray(np.tril(adjoint) + np.tril(_turned(adjoint), -1))


def _back_through_solve(adjoint: Array, x: Array, a: Array, b: Array) -> tuple[Array, Array]:
    of_b = _solve(_turned(a), adjoint)
    return -of_b @ _turned(x), of_b


def _back_through_cholesky(adjoint: Array, root: Array, a: Array) -> list[Array]:
    inner = np.tril(_turned(root) @ adjoint) * (1 - np.eye(a.shape[1]) / 2)
    inverse = _inverse(root)
    return [_on_lower_triangle(_turned(inverse) @ inner @ inverse)]


def _back_through_eigenvalues(adjoint: Array, values: Array, a: Array) -> list[Array]:
    vectors = _or_nan(lambda one: np.linalg.eigh(one)[1], a)
    return [_on_lower_triangle(vectors * adjoint[:, None] @ _turned(vectors))]


MATRIX_FUNCTIONS = {
    "matmul": MatrixFunction(np.matmul, lambda r, y, a, b: (r @ _turned(b), _turned(a) @ r), False),
    "inv": MatrixFunction(_inverse, lambda r, y, a: [-_turned(y) @ r @ _turned(y)]),
    "solve": MatrixFunction(_solve, _back_through_solve),
    "slogdet": MatrixFunction(
        lambda a: np.column_stack(np.linalg.slogdet(a)),
        lambda r, y, a: [r[:, 1, None, None] * _turned(_inverse(a))],
    ),
    "cholesky": MatrixFunction(lambda a: _or_nan(np.linalg.cholesky, a), _back_through_cholesky),
    "eigvalsh": MatrixFunction(
        lambda a: _or_nan(np.linalg.eigvalsh, a), _back_through_eigenvalues, False
    ),
}
