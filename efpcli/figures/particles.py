"""The particle cloud, and the optimum's density behind it. Both show the last two coordinates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from efpcli.compiler.signature import Array
from efpcli.figures import style
from efpcli.store.fit_data import FitData

Arrays = dict[str, Array]


def _optimum(axes: Axes, optimum: Arrays, alone: bool) -> None:
    grid, density = optimum["axes"], optimum["density"]
    visible = np.argwhere(density > 1e-4 * density.max())
    if density.ndim == 1:
        shown = slice(visible.min(), visible.max() + 1)
        axes.plot(grid[0, shown], density[shown], **style.OPTIMUM)
        return
    first, second = (
        slice(max(0, low - 2), high + 3)
        for low, high in zip(visible.min(0), visible.max(0), strict=True)
    )
    heights = np.log10(np.maximum(density[first, second].T / density.max(), 1e-9))
    colours = ["#EEEEEE", "#D8D8D8", "#BBBBBB", "#999999"]
    filled = axes.contourf(grid[0, first], grid[1, second], heights, range(-4, 1), colors=colours)
    if alone:
        axes.figure.colorbar(filled, ax=axes, label="$\\log_{10}$ of density / its peak")
    else:
        axes.fill([], [], color=colours[2], label="exact optimum (a shade per decade)")


def _particles(axes: Axes, view: FitData, snapshot: Arrays) -> None:
    x, weights = snapshot["particles"], snapshot["weights"]
    if x.shape[1] == 1:
        if view.kind == "cloud":
            axes.hist(view.x[:, 0], 50, density=True, color="#DDDDDD", label="data")
        axes.hist(
            x[:, 0],
            120,
            weights=weights,
            density=True,
            color=style.BLUE,
            alpha=0.7,
            label="particles",
        )
        return
    sizes = 9 * np.minimum(weights * len(weights), 10)
    if view.kind == "cloud" and view.x.shape[1] == 2:
        style.dots(axes, view.x, s=9, color=style.ORANGE, marker="s", label="data")
    if x.shape[1] == 2 or view.kind == "cloud":
        style.dots(axes, x, s=sizes, color=style.BLUE, label="particles")
        return
    limit = np.percentile(np.abs(x[:, 0]), 98)
    dots = style.dots(
        axes, x, s=sizes, c=x[:, 0], cmap="RdBu_r", vmin=-limit, vmax=limit,
        edgecolors="#444444", linewidths=0.2,
    )  # fmt: skip
    axes.figure.colorbar(dots, ax=axes, label=view.coordinates[0], extend="both")


def measure_figure(view: FitData, snapshot: Arrays | None, optimum: Arrays | None) -> Figure:
    figure, (axes,) = style.panels()
    if optimum:
        _optimum(axes, optimum, alone=snapshot is None)
    if snapshot:
        _particles(axes, view, snapshot)
    names = [*view.coordinates[-2:], "density"]
    title = f"Particles at epoch {snapshot['epoch']}" if snapshot else "The optimum"
    axes.set(xlabel=names[0], ylabel=names[1], title=title)
    style.legend(figure, axes, loc="outside lower center", ncols=3)
    return figure
