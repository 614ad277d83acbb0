"""A run's rows as time series."""

from collections.abc import Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.series import Estimate, series_rise
from efpcli.spec.schedule import annealing_time
from efpcli.spec.schema import Spec

Rows = Sequence[dict[str, float]]


def late_rows(spec: Spec, rows: Rows) -> Rows:
    """Return the rows of the second half of the epochs, once any annealing is over."""
    first = rows[-1]["epoch"] / 2
    annealed = annealing_time(spec)
    return [row for row in rows if row["epoch"] >= first and row["time"] >= annealed] or rows[-1:]


def column(rows: Rows, key: str) -> Array:
    """Return a key's values, from the rows that have it."""
    return np.array([row[key] for row in rows if key in row], float)


def last_sixth(rows: Rows, key: str) -> Array:
    """Return a key's values over the last sixth of the epochs."""
    return column([row for row in rows if 6 * row["epoch"] >= 5 * rows[-1]["epoch"]], key)


def rise(rows: Rows, key: str) -> Estimate:
    """Return by how much a key's values rise from the first of some rows to the last."""
    return series_rise(column([row for row in rows if key in row], "epoch"), column(rows, key))
