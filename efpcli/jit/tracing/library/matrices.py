"""Linear algebra on matrices of symbols. A matrix without the particle is left to NumPy.

For a kernel it is unrolled, entry by entry. A `WholeGraph` records each call instead.
"""

import itertools
import math
from typing import Any, NoReturn

import numpy as np

from efpcli.jit.tracing.graph import Untraceable
from efpcli.jit.tracing.library.arrays import imag, real, spells, where
from efpcli.jit.tracing.operations import RULES
from efpcli.jit.tracing.symbols import Traced, cast, elementwise, symbols
from efpcli.jit.tracing.whole import whole_graph_of

_SQUARINGS, _TERMS = 16, 7
"""They give the exponential to rounding, for entries whose sizes add up to 3000."""
_JACOBI_SWEEPS = 5
"""With one more for every three rows, they bring the eigenvalues to rounding."""
_MOST_PRODUCTS = 64
"""Of entries, in a matrix product that NumPy may evaluate one by one."""


def _square(a: Any, name: str) -> Any:
    a = symbols(cast(a, float))
    if a.ndim != 2 or len(a) != a.shape[1]:
        raise Untraceable(f"{name} is only compiled for one square matrix at a time")
    if not a.is_compiled:
        raise Untraceable(f"{name} needs no particle")  # so NumPy will compute it
    return a


def _eliminated(rows: Any) -> tuple[list[Any], Any]:
    """Return an upper triangle's rows, by Gauss with partial pivoting, and the exchanges' sign."""
    lines = list(rows)
    sign = 1.0
    for k in range(len(lines)):
        for i in range(k + 1, len(lines)):
            swap = abs(lines[i][0]) > abs(lines[k][0])
            lines[k], lines[i] = where(swap, lines[i], lines[k]), where(swap, lines[k], lines[i])
            sign = where(swap, -sign, sign)
        for i in range(k + 1, len(lines)):
            factor = where(lines[k][0] == 0, 0.0, lines[i][0] / lines[k][0])
            lines[i] = lines[i][1:] - factor * lines[k][1:]
    return lines, sign


@spells("linalg.solve scipy.linalg.solve")
def solve(a: Any, b: Any) -> Any:
    if "c" in (symbols(a).dtype.kind, symbols(b).dtype.kind):
        both = solve(_real_form(symbols(a)), np.concatenate([real(b), imag(b)]))
        return both[: len(b)] + 1j * both[len(b) :]
    a = symbols(cast(a, float))
    b = symbols(cast(b, float))
    if not a.is_compiled:
        return np.linalg.inv(a) @ b
    a = _square(a, "solve")
    whole = whole_graph_of(a)
    if whole:
        return whole.call("solve", b.shape, a, np.column_stack([b]))
    lines, _ = _eliminated(np.column_stack([a, b]))
    found: list[Any] = []
    for line in lines[::-1]:
        rest = line[len(found) + 1 :] - sum(line[1 + j] * one for j, one in enumerate(found))
        found.insert(0, rest / line[0])
    return symbols(found).reshape(b.shape)


@spells("linalg.inv scipy.linalg.inv")
def inverse(a: Any) -> Any:
    a = _square(a, "inv")
    whole = whole_graph_of(a)
    return whole.call("inv", a.shape, a) if whole else solve(a, np.eye(len(a)))


@spells("linalg.det scipy.linalg.det")
def determinant(a: Any) -> Any:
    a = _square(a, "det")
    if len(a) == 2:  # without pivots, its gradient is right where it is 0 too
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    if len(a) == 3:
        return a[0] @ np.cross(a[1], a[2])
    if whole_graph_of(a):
        sign, logarithm = log_determinant(a)
        return sign * np.exp(logarithm)
    lines, sign = _eliminated(a)
    return sign * math.prod(line[0] for line in lines)


@spells("linalg.slogdet")
def log_determinant(a: Any) -> Any:
    a = _square(a, "slogdet")
    result = type(np.linalg.slogdet([[1.0]]))
    whole = whole_graph_of(a)
    if whole:
        return result(*whole.call("slogdet", (2,), a))
    lines, sign = _eliminated(a)
    pivots = symbols([line[0] for line in lines])
    return result(sign * np.prod(np.sign(pivots)), np.sum(np.log(abs(pivots))))


@spells("linalg.cholesky")
def cholesky(a: Any) -> Any:
    a = _square(a, "cholesky")
    whole = whole_graph_of(a)
    if whole:
        return whole.call("cholesky", a.shape, a)
    root = symbols(np.zeros(a.shape))
    for k in range(len(a)):
        column = a[k:, k] - np.sum(root[k:, :k] * root[k, :k], 1)
        root[k:, k] = column / np.sqrt(column[0])
    return root


def _real_form(a: Any) -> Any:
    """Return the real matrix that acts on real and imaginary parts as a complex one does."""
    return np.block([[np.real(a), -np.imag(a)], [np.imag(a), np.real(a)]])


@spells("linalg.eigvalsh scipy.linalg.eigvalsh")
def eigenvalues(a: Any) -> Any:
    """Return the rising eigenvalues of the symmetric matrix whose lower triangle is given."""
    a = symbols(a)
    if a.dtype.kind == "c" and a.ndim == 2:
        hermitian = np.tril(a, -1) + np.conjugate(np.tril(a, -1)).T + np.diag(np.real(np.diag(a)))
        return eigenvalues(_real_form(hermitian))[::2]
    a = _square(a, "eigvalsh")
    whole = whole_graph_of(a)
    if whole:
        return whole.call("eigvalsh", (len(a),), a)
    a = np.tril(a) + np.tril(a, -1).T
    for _ in range(1 if len(a) < 3 else _JACOBI_SWEEPS + len(a) // 3):
        for p, q in itertools.combinations(range(len(a)), 2):
            _rotate(a, p, q)
    return np.sort(np.diag(a))


def _rotate(a: Any, p: int, q: int) -> None:
    """Make a[p, q] vanish by Jacobi's rotation.

    An eigenvalue is stationary in the angles. So they count as constants, and the gradient
    stays right where two eigenvalues meet.
    """
    first, between, second = a[p, p], a[p, q], a[q, q]
    half_gap = (second - first) / 2
    reach = abs(half_gap) + np.sqrt(half_gap**2 + between**2)
    tangent = where(reach == 0, 0.0, where(half_gap < 0, -between, between) / reach)
    tangent = elementwise(RULES["frozen"], tangent)
    cos = 1 / np.sqrt(1 + tangent**2)
    sin = tangent * cos
    upper, lower = cos * a[p] - sin * a[q], sin * a[p] + cos * a[q]
    upper[[p, q]] = [cos * upper[p] - sin * upper[q], sin * upper[p] + cos * upper[q]]
    lower[[p, q]] = [upper[q], sin * lower[p] + cos * lower[q]]
    a[p] = a[:, p] = upper
    a[q] = a[:, q] = lower


class _Eigenvectors:
    """Stands for what `eigh` also gives. Their signs are LAPACK's choice, so any use is refused."""

    def _refuse(self, *values: Any, **options: Any) -> NoReturn:
        raise Untraceable("of eigh, only the eigenvalues are compiled")

    __getattr__ = __getitem__ = __array__ = __array_ufunc__ = __matmul__ = __mul__ = _refuse


@spells("linalg.eigh scipy.linalg.eigh")
def eigensystem(a: Any, *, eigvals_only: bool = False) -> Any:
    result = type(np.linalg.eigh([[1.0]]))
    return eigenvalues(a) if eigvals_only else result(eigenvalues(a), _Eigenvectors())  # type: ignore[arg-type]


def whole_product(a: Any, b: Any) -> Any:
    """Return a product of matrices as one call, or None if it is to be unrolled.

    A product with an inverse becomes a solve, which keeps its digits near a singular matrix.
    """
    whole = whole_graph_of(a, b)
    if not (whole and 0 < a.ndim <= 2 and 0 < b.ndim <= 2 and a.shape[-1] == len(b)):
        return None
    if whole.inverted(a) is not None:
        return solve(whole.inverted(a), b)
    if whole.inverted(b) is not None:
        return solve(whole.inverted(b).T, a.T).T
    is_large = a.ndim == b.ndim == 2 and a.size * b.shape[1] > _MOST_PRODUCTS
    return whole.call("matmul", (len(a), b.shape[1]), a, b) if is_large else None


@spells("scipy.linalg.cholesky")
def either_cholesky(a: Any, lower: bool = False) -> Any:
    return cholesky(a) if lower else cholesky(symbols(a).T).T


@spells("scipy.linalg.cho_factor")
def factor(a: Any, lower: bool = False) -> Any:
    kept = np.triu(symbols(a), 1) if lower else np.tril(symbols(a), -1)
    return either_cholesky(a, lower) + kept, lower


@spells("scipy.linalg.expm")
def exponential(a: Any) -> Any:
    """Return e^a, by squaring. It keeps e^a − 1, to lose no digits. Past its range it is NaN."""
    a = _square(a, "expm")
    small = grown = a / 2**_SQUARINGS
    for order in range(_TERMS, 1, -1):
        grown = small + small @ grown / order
    for _ in range(_SQUARINGS):
        grown = 2 * grown + grown @ grown
    return where(np.sum(abs(small)) < 0.05, grown + np.eye(len(a)), math.nan)


@spells("scipy.linalg.solve_triangular")
def solve_triangular(a: Any, b: Any, *, lower: bool = False) -> Any:
    return solve((np.tril if lower else np.triu)(symbols(a)), b)


@spells("scipy.linalg.cho_solve")
def solve_by_root(c_and_lower: Any, b: Any) -> Any:
    root, lower = c_and_lower
    root = np.tril(symbols(root)) if lower else np.triu(symbols(root)).T
    return solve(root.T, solve(root, b))


@spells("linalg.norm scipy.linalg.norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = symbols(cast(abs(x) if symbols(x).dtype.kind == "c" else x, float))
    of_vectors = np.size(axis) == 1 and (axis is not None or x.ndim == 1)
    plain = None if isinstance(ord, Traced) and ord.graph else ord
    if ord is None or plain == (2 if of_vectors else "fro"):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if not of_vectors:
        raise Untraceable("of the norms of a matrix, only Frobenius's is compiled")
    size = float(ord) if plain is not None or not ord.depends else 1.0
    if math.isinf(size):
        return (np.max if size > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    if not size:
        return np.sum(cast(x != 0, float), axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)
