"""Long tables, in which the rows that share a label belong to one subject."""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.cells import ColumnReader
from efpcli.jit.kernels.machine import require_memory


def read_groups(cells: ColumnReader, index: int, needed: Array) -> tuple[list[str], Array]:
    """Return the labels, and for each row the first row that has its label.

    The `needed` rows must have one.
    """
    labels, codes = cells.labels(index, as_codes=True)
    unlabelled = needed[codes[needed] < 0]
    if len(unlabelled):
        raise cells.table.error(int(unlabelled[0]), index, "the row's group is missing")
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    return labels, np.asarray(firsts[places])


def numbered_anew(groups: Array) -> Array:
    """Return the groups as 0, 1, 2 and so on, in the order in which they first appear."""
    return np.asarray(np.unique(groups, return_inverse=True)[1])


class Groups(NamedTuple):
    """The rows of each group, as a line of a table. A short line repeats its first row."""

    rows: Array
    present: Array
    """Whether each entry of `rows` is a row of its own."""

    @classmethod
    def of(cls, numbers: Array, width: int = 0) -> "Groups":
        """Gather the rows by their groups' numbers, in lines of at least some width."""
        order = np.argsort(numbers, kind="stable")
        _, starts, counts = np.unique(numbers[order], return_index=True, return_counts=True)
        slots = np.arange(max(width, counts.max(initial=1)))
        what = f"{len(counts):,} groups, each as long as the longest with its {len(slots):,} rows"
        require_memory(80 * len(counts) * len(slots), "problem.data.group", what)
        present = slots < counts[:, None]
        return cls(order[starts[:, None] + slots * present], present)

    @property
    def first(self) -> Array:
        return self.rows[:, 0]

    def side_by_side(self, z: Array) -> Array:
        """Return the wide table: a group's rows, whether each is present, and a last 0."""
        count, width = self.rows.shape
        rows = z[self.rows].reshape(count, width * z.shape[1])
        return np.hstack([rows, self.present, np.zeros((count, 1))])
