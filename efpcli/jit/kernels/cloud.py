"""Particles as kernels hold them: `packs[pack, coordinate, lane]`, padded to whole blocks."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.signature import LANES, aligned_zeros

PACKS = 4
"""Packs in a block, the unit that one thread moves while it stays in the first-level cache."""

BLOCK = PACKS * LANES


def block_count(particles: int) -> int:
    return -(-particles // BLOCK)


def to_packs(rows: Array, dtype: Any) -> Array:
    """Lay out an array that has a row, or a number, for each particle. The padding is zero."""
    rows = rows.reshape(len(rows), -1)
    whole, rest = divmod(len(rows), LANES)
    packs = aligned_zeros((block_count(len(rows)) * PACKS, rows.shape[1], LANES), dtype)
    packs[:whole] = rows[: whole * LANES].reshape(whole, LANES, rows.shape[1]).transpose(0, 2, 1)
    if rest:
        packs[whole, :, :rest] = rows[whole * LANES :].T
    return packs


def from_packs(packs: Array, count: int) -> Array:
    """Return a copy with a row for each of the first `count` particles."""
    return np.array(packs.transpose(0, 2, 1), order="C").reshape(-1, packs.shape[1])[:count]


@dataclass
class Cloud:
    """Weighted particles. Those that pad the last block move like the rest, and weigh nothing."""

    packs: Array
    weights: Array
    count: int

    @classmethod
    def of(cls, points: Array, dtype: Any, weights: Array | None = None) -> Self:
        if weights is None:
            weights = np.full(len(points), 1 / len(points))
        return cls(to_packs(points, dtype), to_packs(weights, dtype), len(points))

    @property
    def blocks(self) -> int:
        return len(self.packs) // PACKS

    @property
    def dimension(self) -> int:
        return int(self.packs.shape[1])

    def points(self) -> Array:
        return from_packs(self.packs, self.count)

    def place(self, points: Array) -> None:
        """Move the particles to these points, in the arrays that kernels already hold."""
        self.packs[:] = to_packs(points, self.packs.dtype)

    def masses(self) -> Array:
        """Return the weights in float64, summing to 1."""
        masses = self.signed_masses()
        return np.asarray(masses / masses.sum())

    def signed_masses(self) -> Array:
        """Return the weights in float64, as they are."""
        return from_packs(self.weights, self.count)[:, 0].astype(float)

    def reweighted(self, weights: Array) -> "Cloud":
        return Cloud(self.packs, to_packs(weights, self.packs.dtype), self.count)

    def in_precision(self, precision: str) -> "Cloud":
        """Return the cloud itself, wherever it moves, or else a copy in another precision."""
        if self.packs.dtype == precision:
            return self
        return Cloud.of(self.points(), precision, self.masses())

    def zeros(self, width: int) -> Array:
        """Return room for `width` numbers for each particle."""
        return aligned_zeros((len(self.packs), width, LANES), self.packs.dtype)
