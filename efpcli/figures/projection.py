"""The plane in which to show particles of many coordinates: that of their two main directions."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from efpcli.aliases import Array
from efpcli.figures import style
from efpcli.store.fit_data import FitData

_BY_INPUT = ("input weight", "weight", "centre")
_MOST_BARS = 12


class Projection:
    """The plane in which particles are shown.

    Without a snapshot to turn to, or in few coordinates, it shows the last two.
    """

    def __init__(self, view: FitData, snapshot: dict[str, Array] | None) -> None:
        coordinates = view.coordinates
        outputs = [j for j, name in enumerate(coordinates) if name.startswith("output weight")]
        inputs = [j for j, name in enumerate(coordinates) if name.startswith(_BY_INPUT)]
        names = dict(enumerate(coordinates)) | dict(
            zip(inputs, itertools.cycle(view.directions), strict=False)
        )
        columns = inputs if len(inputs) > 1 else list(range(len(coordinates)))
        turning = snapshot is not None and (len(coordinates) > 3 or len(inputs) > 2)
        self.colour = 0 if outputs or (len(coordinates) == 3 and not turning) else None
        self.shares: dict[str, float] = {}
        """Of each named direction, in the spread."""
        last = list(range(len(coordinates)))[-2:]
        last = inputs if len(inputs) == 2 and snapshot is not None else last
        self.basis = np.equal.outer(np.arange(len(coordinates)), last).astype(float)
        self.labels = [
            style.plain(coordinates[j])
            if names[j] == coordinates[j]
            else f"{coordinates[j]} ({style.plain(names[j], 24)})"
            for j in last
        ]
        if snapshot is None or not turning or len(columns) == 2:
            return
        x = np.nan_to_num(snapshot["particles"]).astype(float)
        weights = snapshot["weights"]
        if outputs:  # a neuron matters as far as its output weights reach
            weights = weights * np.sum(x[:, outputs] ** 2, axis=1)
        weights = weights / (weights.sum() or 1)
        centre = 0 if coordinates[columns[0]].startswith(_BY_INPUT[:2]) else weights @ x[:, columns]
        scaled = (x[:, columns] - centre) * np.sqrt(weights)[:, None]
        _, sizes, directions = np.linalg.svd(
            np.vstack([scaled, np.zeros((2, len(columns)))]), full_matrices=False
        )
        whole = float(sizes @ sizes) or 1.0
        self.basis = np.zeros((len(coordinates), 2))
        for axis, direction in enumerate(directions[:2]):
            order = np.argsort(-np.abs(direction))
            self.basis[columns, axis] = direction = direction * np.sign(direction[order[0]])
            shown = [order[0], *(j for j in order[1:2] if abs(direction[j]) >= 0.05)]
            weights_shown = (f"{direction[j]:+.1f}".replace("-", "−") for j in shown)
            terms = [
                f"{weight}·{style.plain(names[columns[j]], 14)}"
                for weight, j in zip(weights_shown, shown, strict=True)
            ]
            self.labels[axis] = (
                f"direction {axis + 1}, {sizes[axis] ** 2 / whole:.0%} of the spread\n"
                f"{' '.join(terms).lstrip('+')} …"
            )
        for j, share in zip(columns, np.sum(scaled**2, axis=0) / whole, strict=True):
            self.shares[names[j]] = self.shares.get(names[j], 0.0) + share

    def __call__(self, x: Array) -> Array:
        return np.asarray(x @ self.basis)

    def paint_shares(self, axes: Axes) -> None:
        top = sorted(self.shares, key=self.shares.__getitem__)[-_MOST_BARS:]
        axes.barh(range(len(top)), [self.shares[name] for name in top], color=style.BLUE)
        axes.set_yticks(range(len(top)), [style.plain(name, 24) for name in top])
        axes.axvline(1 / len(self.shares), color=style.GREY, linestyle="--", linewidth=1)
        some = (
            f"The {len(top)} largest of {len(self.shares):,}"
            if len(top) < len(self.shares)
            else "The spread, by direction"
        )
        axes.set(xlabel="share of the spread (dashed: an equal share)", title=some)
