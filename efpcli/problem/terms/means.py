"""The means of any number of moment terms, side by side in one vector f.

Their part of δF/δm is Σ shares × r × φ(x), where r is the vector of their residuals.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.problem.terms.blocks import BlockDiagonal
from efpcli.problem.terms.moment import Moment


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


class Means:
    """Some moment terms, as one function of their means."""

    def __init__(self, terms: Sequence[Moment]) -> None:
        self.terms = terms
        self._ends = np.cumsum([math.prod(term.shape) for term in terms], dtype=int)
        self.shares = _joined(np.ones(term.shape) / term.shape[0] for term in terms)
        """Of each mean's row among the rows of its term."""
        self.size = len(self.shares)
        self.is_quadratic = all(term.loss.quadratic for term in terms)

    def split(self, f: Array) -> list[tuple[Moment, Array]]:
        """Pair each term with a view (rows, outputs) of its part of a vector."""
        parts = zip(self.terms, np.split(f, self._ends), strict=False)
        return [(term, part.reshape(term.shape)) for term, part in parts]

    @property
    def blend(self) -> Array:
        """The residual for which the terms give their `summands`."""
        return _joined(np.tile(term.model.blend, term.shape[0]) for term in self.terms)

    def inner(self, r: Array, f: Array) -> float:
        """Return the mean of r·f over each term's rows, summed over the terms."""
        return float(self.shares * r @ f)

    def value(self, f: Array) -> float:
        return sum((term.at(part) for term, part in self.split(f)), 0.0)

    def residual(self, f: Array) -> Array:
        return _joined(term.residual(part) for term, part in self.split(f))

    def supporting(self, f: Array, r: Array, tolerance: float) -> tuple[Array, Array]:
        """Return some means and a residual near these, whose plane touches the losses there."""
        parts = zip(self.split(f), self.split(r), strict=True)
        planes = [term.supporting(own, given, tolerance) for (term, own), (_, given) in parts]
        return _joined(plane[0] for plane in planes), _joined(plane[1] for plane in planes)

    def curvature(self, f: Array) -> BlockDiagonal:
        """Return ∂r/∂f."""
        return BlockDiagonal(
            [term.loss.curvature(part, term.rows.y) for term, part in self.split(f)]
        )

    def inverse(self, r: Array) -> Array | None:
        """Return the f whose residual is r, if every loss can tell. See `Loss.inverse`."""
        parts = [term.loss.inverse(part) for term, part in self.split(r)]
        known = [part for part in parts if part is not None]
        return _joined(known) if known and len(known) == len(parts) else None

    def rounding(self, f: Array, r: Array) -> float:
        """Estimate the error of `value`."""
        parts = zip(self.split(f), self.split(r), strict=True)
        errors = (
            term.loss.rounding(own, term.rows.y, residual) for (term, own), (_, residual) in parts
        )
        return sum((float(error.mean()) for error in errors), 0.0)
