"""An optimum's atoms, over δF/δm. They are optimal if it is nowhere lower than at them."""

import collections
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from efpcli.aliases import Array
from efpcli.figures import style
from efpcli.figures.particles import Arrays, measure_figure
from efpcli.spec.schema import DomainSpec
from efpcli.store.fit_data import FitData

_MOST_OUTLINED = 200
"""Atoms that each get a least size and an edge. With more, those would hide the weights."""
_DERIVATIVE = r"$\delta F/\delta m$ less its mean"


def _heights(axes: Axes, derivative: Array) -> None:
    """Frame δF/δm. It may soar far from the atoms, and what matters is near 0."""
    finite = derivative[np.isfinite(derivative)]
    top = min(finite.max(), 3 * np.quantile(finite, 0.7)) or abs(finite).max() or 1
    axes.axhline(0, color=style.GREY, linewidth=0.8, linestyle="--")
    axes.set(ylabel=_DERIVATIVE, ylim=(min(finite.min(), 0) - 0.06 * abs(top), 1.06 * abs(top)))


def _stems(axes: Axes, x: Any, masses: Array) -> None:
    axes.vlines(x, 0, masses, color=style.RED)
    size = 5 if len(masses) < 50 else 1
    axes.plot(x, masses, "o", color=style.RED, markersize=size, clip_on=False)
    axes.set(ylabel="weight", ylim=(0, None), title="The atoms")


def _discs(axes: Axes, columns: Any, masses: Array, names: list[str]) -> None:
    is_few = len(masses) <= _MOST_OUTLINED
    axes.scatter(
        columns[0],
        columns[1],
        6 * is_few + 150 * masses / masses.max(),
        style.RED,
        edgecolors="white",
        linewidths=0.5 * is_few,
        clip_on=False,
        zorder=3,
        rasterized=not is_few,
    )
    axes.set(
        xlabel=style.plain(names[0]),
        ylabel=style.plain(names[1]),
        title="The atoms, with areas as their weights",
    )


def _on_line(grid: Array, derivative: Array, x: Array, masses: Array, name: str) -> Figure:
    figure = style.blank()
    above, below = figure.subplots(2, sharex=True)
    _stems(above, x, masses)
    at = np.r_[grid, x]
    order = np.argsort(at)
    below.plot(at[order], np.r_[derivative, 0 * x][order], color=style.BLUE)
    below.plot(x, 0 * x, "o", color=style.RED, markersize=4 if len(x) < 50 else 1)
    _heights(below, derivative)
    between = derivative[(x.min() < grid) & (grid < x.max())]
    ripple = np.max(between, initial=0, where=np.isfinite(between))
    if 0 < 20 * ripple < below.get_ylim()[1]:  # It would vanish beside what lies far out.
        linear = 10 ** np.floor(np.log10(ripple))
        below.set_yscale("symlog", linthresh=linear)
        below.set_ylim(bottom=min(np.nanmin(derivative), 0) - linear / 4)
    below.set_xlabel(style.plain(name))
    return figure


def _on_plane(grid: Array, derivative: Array, x: Array, masses: Array, names: list[str]) -> Figure:
    figure, (axes,) = style.panels()
    top = float(np.quantile(abs(derivative[np.isfinite(derivative)]), 0.9)) or 1.0
    shades = axes.pcolormesh(
        *grid,
        derivative.T,
        norm=PowerNorm(0.5, 0, top),
        cmap="Blues",
        shading="gouraud",
        rasterized=True,
    )
    figure.colorbar(shades, ax=axes, label=_DERIVATIVE, extend="max")
    _discs(axes, x.T, masses, names)
    style.equal_if_alike(axes, grid.T)
    return figure


def _by_distance(x: Array, probes: Array, derivative: Array) -> Figure:
    apart = np.min([np.linalg.norm(probes - one, axis=1) for one in x], axis=0)
    near = apart <= 2 * np.quantile(apart, 0.6)
    figure, (axes,) = style.panels()
    points = np.column_stack([apart, derivative])[near]
    style.dots(axes, points, s=4, color=style.BLUE, label="probes")
    axes.plot(0, 0, "o", color=style.RED, label="atoms")
    _heights(axes, points[:, 1])
    axes.set(xlabel="distance to the nearest atom", title="No point should lie below the atoms")
    style.legend(figure, axes)
    return figure


def weights_figure(atoms: list[list[Any]], names: list[str]) -> Figure:
    """Draw the weights of listed points or of runs, over their first two coordinates."""
    totals: collections.Counter[tuple[Any, ...]] = collections.Counter()
    for weight, *point in atoms:
        totals[tuple(style.plain(one) if isinstance(one, str) else one for one in point[:2])] += (
            weight
        )
    columns = list(zip(*totals, strict=True))
    masses = np.array(list(totals.values()))
    figure, (axes,) = style.panels()
    if len(columns) == 1:
        _stems(axes, columns[0], masses)
        axes.set_xlabel(style.plain(names[0]))
    else:
        _discs(axes, columns, masses, names)
        axes.margins(0.1)
    return figure


def atom_figures(view: FitData, domain: DomainSpec, optimum: Arrays, x: Array) -> style.Figures:
    """Draw the atoms, whose coordinates in the user's units are x."""
    masses = optimum["masses"]
    seen = optimum["support"]
    is_flat = abs(optimum["slope"]).max() < optimum["unseen"]  # as where many measures are optimal
    derivative = optimum["slope"] * (not is_flat)
    if "probes" in optimum:
        yield "atoms", _by_distance(seen, optimum["probes"], derivative)
        yield "particles", measure_figure(view, domain, {"particles": x, "weights": masses}, None)
        return
    grid = optimum["slope_axes"]
    names = view.coordinates
    if domain.kind == "sphere":
        x = optimum["charted"]
        names = ["angle", names[-1]]
    else:
        grid = x[0, :, None] + optimum["units"][:, None] * (grid - seen[0, :, None])
    if len(grid) == 1:
        yield "atoms", _on_line(grid[0], derivative, x[:, 0], masses, names[0])
    else:
        yield "atoms", _on_plane(grid, derivative, x, masses, names)
