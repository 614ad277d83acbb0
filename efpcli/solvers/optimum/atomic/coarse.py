"""A long table, stood in for by a few rows with weights. Their optimum is a good start."""

import numpy as np

from efpcli.data.dataset import Data, weighted

_FEWEST_ROWS, _THINNING = 500, 16
"""Rows whose cells are narrow enough for a start; and how many times more each next table has."""
_WIDEST = 1.0
"""Of a cell, in standard deviations. With many columns cells are wider, and their means mislead."""


def _coarsened(rows: Data, most: int) -> Data | None:
    """Make one row of each cell of a grid, with the cell's weight.

    A far row has a cell to itself, and equal rows always share one. A column of measurements gets
    the cell's mean. One of counts or codes keeps the value of a row, as their mean may be none.
    """
    known = np.isfinite(rows.z)
    z = np.where(known, rows.z, 0)
    is_measured = known.all(axis=0) & (z != np.round(z)).any(axis=0)
    z = (z - np.median(z, axis=0)) / (z.std(axis=0) + 1e-300)
    if not known.all():  # a gap or an infinity marks a cell of its own
        z = np.hstack([z, np.where(known, 0, np.nan_to_num(np.sign(rows.z), nan=2))])
    blend = np.random.default_rng(0).random(z.shape[1])
    fine = 1e-5
    wide = 1e2
    for _ in range(7):
        side = np.sqrt(fine * wide)
        is_few = len(np.unique(np.round(z / side) @ blend)) <= most
        fine, wide = (fine, side) if is_few else (side, wide)
    if wide > _WIDEST:
        return None
    cells = np.unique(np.round(z / wide) @ blend, return_inverse=True)[1]
    shares = rows.shares
    weights = np.bincount(cells, shares)
    chosen = np.zeros(len(weights), int)
    chosen[cells] = np.arange(len(cells))
    few = rows.z[chosen]
    for column in np.flatnonzero(is_measured):
        few[:, column] = np.bincount(cells, shares * rows.z[:, column]) / weights
    return weighted(few, rows.y[chosen], weights)


def stand_ins(rows: Data) -> list[Data]:
    """Return the tables that are solved before a long one, the shortest first."""
    most = len(rows.z) // _THINNING
    fewer = _coarsened(rows, most) if most >= _FEWEST_ROWS else None
    return [] if fewer is None else [*stand_ins(fewer), fewer]
