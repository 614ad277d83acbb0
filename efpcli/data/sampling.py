"""Choosing a few rows that stand for a table in a check."""

import numpy as np

from efpcli.aliases import Array

_MOST_COLUMNS, _MOST_SEARCHED = 64, 100_000
"""Columns whose extremes are sought, and rows among which rare values are."""


def telling_rows(table: Array, most: int = 160) -> Array:
    """Return the indices of all rows, or of a sample. Extremes and rare values come first."""
    rng = np.random.default_rng(0)
    some = np.sort(rng.choice(len(table), min(len(table), _MOST_SEARCHED), replace=False))
    extremes = []
    rare = list[tuple[int, int]]()
    for column in table.T[rng.permutation(table.shape[1])[:_MOST_COLUMNS]]:
        extremes += [column.argmin(), column.argmax(), np.abs(column).argmin()]
        _, first, counts = np.unique(column[some], return_index=True, return_counts=True)
        if len(counts) <= most:
            rare += zip(counts, some[first], strict=True)
    chosen = [*extremes, *(row for _, row in sorted(rare)), *rng.permutation(some)[:most]]
    return np.array([*dict.fromkeys(chosen)][:most])
