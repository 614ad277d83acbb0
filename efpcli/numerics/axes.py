"""The axes of a grid that fits itself to a measure: cells are narrow where its density changes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from efpcli.aliases import Array

_SMOOTHING = 1.5
"""In cells. The midpoint rule is most accurate where the widths change slowly."""
_EVEN_SHARE = 0.2
"""Of the cells are spread evenly, so that no gap between modes goes unwatched."""


@dataclass
class Axis:
    """The cells along one coordinate: n + 1 edges, and a node and a width for each."""

    edges: Array
    nodes: Array
    widths: Array

    @classmethod
    def between(cls, edges: Array) -> Self:
        return cls(edges, (edges[1:] + edges[:-1]) / 2, np.diff(edges))

    def including(self, places: Array, bounds: Array, rungs: int) -> "Axis":
        """Return an axis that also has ever finer cells about some places, within two ends."""
        span = np.ptp([*self.edges, *places])
        ladder = np.geomspace(1e-6 * span, span / 4, rungs)
        more = np.add.outer(places, np.r_[-ladder, ladder]).ravel()
        return Axis.between(np.unique(np.clip(np.r_[self.edges, more], *bounds)))

    def is_cramped(self, masses: Array, bounds: Array, least: float) -> Array:
        """Whether mass reaches each end, where there is room to go on."""
        room = abs(self.edges[[0, -1]] - bounds) > 1e-9 * np.ptp(self.edges)
        return np.asarray(room & (masses[[0, -1]] > 10 * least))

    def refitted(self, masses: Array, count: int, bounds: Array, least: float) -> "Axis":
        """Lay so many cells over those that hold more than the least mass, and a margin."""
        from scipy.interpolate import PchipInterpolator
        from scipy.ndimage import gaussian_filter1d

        live = np.flatnonzero(masses > least)
        first = max(live[0] - 2, 0)
        last = min(live[-1] + 3, len(masses))
        edges = self.edges[first : last + 1]
        kept = masses[first:last]
        # The rule's error in a cell is its mass times the square of the change in log density.
        logs = np.log(np.maximum(kept, least) / np.diff(edges))
        steps = np.pad(abs(np.diff(logs)), 1, "edge")
        change = np.minimum((steps[1:] + steps[:-1]) / 2, 3)
        cost = gaussian_filter1d(
            (np.maximum(kept, least) * (change + kept) ** 2) ** (1 / 3), _SMOOTHING
        )
        cost = (1 - _EVEN_SHARE) * cost / cost.sum() + _EVEN_SHARE * np.diff(edges) / np.ptp(edges)
        low, high = self.is_cramped(masses, bounds, least)
        if low:
            edges = np.r_[max(edges[0] - np.ptp(edges) / 3, bounds[0]), edges]
            cost = np.r_[max(cost[0], 0.2 * (edges[1] - edges[0]) / np.ptp(edges)), cost]
        if high:
            edges = np.r_[edges, min(edges[-1] + np.ptp(edges) / 3, bounds[1])]
            cost = np.r_[cost, max(cost[-1], 0.2 * (edges[-1] - edges[-2]) / np.ptp(edges))]
        place = PchipInterpolator(np.r_[0, np.cumsum(cost)] / cost.sum(), edges)
        middles = (np.arange(count) + 0.5) / count
        found = place(np.arange(count + 1) / count)
        found[[0, -1]] = edges[[0, -1]]
        return Axis(found, place(middles), np.diff(found))


def carried(values: Array, old: list[Axis], new: list[Axis]) -> Array:
    """Interpolate a smooth function from one grid's nodes to another's. Outside, it is level."""
    from scipy.interpolate import make_interp_spline

    values = values.reshape([len(axis.nodes) for axis in old])
    for index, (one, other) in enumerate(zip(old, new, strict=True)):
        spline = make_interp_spline(one.nodes, values, axis=index)
        values = spline(np.clip(other.nodes, one.edges[0], one.edges[-1]))
    return np.asarray(values.ravel())
