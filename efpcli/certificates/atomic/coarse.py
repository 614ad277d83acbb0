"""A long table, stood in for by a few of its rows with weights. Their optimum is a good start."""

import numpy as np

from efpcli.data.dataset import Data, weighted

_FEWEST_ROWS, _THINNING = 500, 16
"""Rows whose cells are narrow enough for a start; and how many times more each next solve has."""


def rows_that_stand_in(rows: int) -> list[int]:
    """List the sizes of the tables that are solved before one of so many rows, the least first."""
    fewer = rows // _THINNING
    return [*rows_that_stand_in(fewer), fewer] if fewer >= _FEWEST_ROWS else []


def coarsened(rows: Data, most: int) -> Data:
    """Keep one row for each cell of a grid, the nearest to the cell's mean, with the cell's weight.

    A far row has a cell to itself, and equal rows always share one.
    """
    known = np.isfinite(rows.z)
    z = np.where(known, rows.z, 0)
    z = (z - np.median(z, axis=0)) / (z.std(axis=0) + 1e-300)
    if not known.all():  # a gap or an infinity marks a cell of its own
        z = np.hstack([z, np.where(known, 0, np.nan_to_num(np.sign(rows.z), nan=2))])
    blend = np.random.default_rng(0).random(z.shape[1])
    fine = 1e-6
    wide = 1e3
    for _ in range(10):
        side = np.sqrt(fine * wide)
        is_few = len(np.unique(np.round(z / side) @ blend)) <= most
        fine, wide = (fine, side) if is_few else (side, wide)
    cells = np.unique(np.round(z / wide) @ blend, return_inverse=True)[1]
    weights = np.bincount(cells, rows.shares)
    means = np.array([np.bincount(cells, rows.shares * one) for one in z.T]).T / weights[:, None]
    order = np.lexsort((np.sum((z - means[cells]) ** 2, axis=1), cells))
    chosen = order[np.searchsorted(cells[order], np.arange(len(weights)))]
    return weighted(rows.z[chosen], rows.y[chosen], weights)
