"""The particle cloud on its domain, and the optimum's density behind it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from efpcli.aliases import Array
from efpcli.figures import style
from efpcli.figures.projection import Projection
from efpcli.results.report import Report
from efpcli.spec.schema import DomainSpec
from efpcli.store.directory import safe_name
from efpcli.store.fit_data import FitData

Arrays = dict[str, Array]
_SHADES = ["#FBE9DC", "#F6CDB0", "#F0AD80", "#E68A4F"]
_MOST_DOTS = 4000


def phase_density(optimum: Arrays, index: int) -> Arrays:
    """Return one phase of an optimum, under the keys that the optimum's own density has."""
    return {key: optimum[f"phase{index}_{key}"] for key in ("axes", "density")}


class MeasurePainter:
    """Draws snapshots in one frame, which is fitted to all of them and turned to the last."""

    def __init__(
        self,
        view: FitData,
        domain: DomainSpec,
        snapshots: Sequence[Arrays],
        optimum: Arrays | None = None,
    ) -> None:
        self.view = view
        self.domain = domain
        self.optimum = optimum if optimum and "density" in optimum else None
        self.dimension = dimension = len(view.coordinates)
        self.period = domain.period or 2 * math.pi
        self.on_ring = (domain.kind, dimension) in (("torus", 1), ("sphere", 2))
        self.on_globe = (domain.kind, dimension) == ("sphere", 3)
        turned = domain.kind in ("euclidean", "sphere") and not self.optimum
        self.projection = Projection(view, snapshots[-1] if snapshots and turned else None)
        seen = [self.projection(one["particles"]) for one in snapshots]
        self.seen = np.vstack(seen) if len(seen) > 1 else None

    def add_axes(self, figure: Figure, place: tuple[int, int, int]) -> Axes:
        return figure.add_subplot(*place, projection="mollweide" if self.on_globe else None)

    def paint(self, axes: Axes, snapshot: Arrays | None, colour_bar: bool = True) -> None:
        if snapshot:
            every = math.ceil(len(snapshot["weights"]) / _MOST_DOTS) if self.dimension > 1 else 1
            x = snapshot["particles"][::every]
            weights = snapshot["weights"][::every]
            axes.set_title(
                f"Particles at epoch {snapshot['epoch']:,}"
                if "epoch" in snapshot
                else "The optimum"
            )
        else:
            x = np.zeros((0, self.dimension))
            weights = np.zeros(0)
            axes.set_title("The optimum")
        if self.on_ring:
            self._ring(axes, x, weights)
        elif self.dimension == 1:
            self._line(axes, x[:, 0], weights)
        else:
            self._plane(axes, x, weights, colour_bar)

    def _ring(self, axes: Axes, x: Array, weights: Array) -> None:
        """Draw a measure on the circle.

        The density, as a multiple of the uniform one, stands outward on the circle.
        """
        torus = self.domain.kind == "torus"
        turn = 2 * math.pi / self.period if torus else 1.0
        angles = x[:, 0] * turn if torus else np.arctan2(x[:, 1], x[:, 0])
        masses, edges = np.histogram(angles % (2 * math.pi), 48, (0, 2 * math.pi), weights=weights)
        curves = [(np.repeat(edges, 2)[1:-1], np.repeat(48 * masses, 2))] * bool(len(x))
        if self.optimum:
            grid = self.optimum["axes"][0] * turn
            density = self.optimum["density"]
            whole = np.linspace(0, 2 * math.pi, 721)  # the grid may cover only a part of the circle
            heights = np.interp(whole, grid, density, period=2 * math.pi)
            curves.append((whole, heights / heights.mean()))
        scale = 0.8 / max(3.0, *(heights.max() for _, heights in curves))
        for index, (at, heights) in enumerate(curves):
            outline = (1 + scale * heights) * np.array([np.cos(at), np.sin(at)])
            if self.optimum and index == len(curves) - 1:
                axes.plot(*outline, **style.OPTIMUM)
            else:
                axes.fill(
                    *outline,
                    color=style.BLUE,
                    alpha=0.6,
                    linewidth=0,
                    label="density of the particles",
                )
        axes.add_patch(Circle((0, 0), 1, facecolor="white", edgecolor="black"))
        axes.add_patch(
            Circle((0, 0), 1 + scale, fill=False, color=style.GREY, linestyle="--", label="uniform")
        )
        for quarter in range(4):
            place = 0.8 * math.cos(quarter * math.pi / 2), 0.85 * math.sin(quarter * math.pi / 2)
            axes.text(
                *place, f"{quarter * math.pi / 2 / turn:.3g}", ha="center", va="center", size=8
            )
        axes.set(xlim=(-1.85, 1.85), ylim=(-1.85, 1.85), aspect="equal")
        axes.set_axis_off()

    def _ends(self, index: int) -> tuple[float, float] | None:
        """Return the two ends of a coordinate, counted from the last, where the domain has ends."""
        low = self.domain.low
        high = self.domain.high
        if low and high:
            return low[index % len(low)], high[index % len(high)]
        return {"torus": (0.0, self.period), "sphere": (-1.05, 1.05)}.get(self.domain.kind)

    def _line(self, axes: Axes, x: Array, weights: Array) -> None:
        ends = self._ends(-1) or (None if self.seen is None else (self.seen.min(), self.seen.max()))
        if self.view.kind == "cloud" and self.view.x.shape[1] == 1:
            axes.hist(self.view.x[:, 0], 50, density=True, color="#DDDDDD", label="data")
        if len(x):
            bins = int(np.clip(2 * math.sqrt(len(x)), 20, 120))
            axes.hist(
                x,
                bins,
                range=ends,
                weights=weights,
                density=True,
                color=style.BLUE,
                alpha=0.7,
                label="particles",
            )
        if self.optimum:
            grid = self.optimum["axes"][0]
            density = self.optimum["density"]
            visible = np.flatnonzero(density > 1e-4 * density.max())
            shown = slice(visible.min(), visible.max() + 1)
            (curve,) = axes.plot(grid[shown], density[shown], **style.OPTIMUM)
            if not len(x):
                curve.set_linestyle("-")
        axes.set(xlabel=style.plain(self.view.coordinates[0]), ylabel="density", xlim=ends)

    def _density(self, axes: Axes, alone: bool) -> Array:
        """Draw the optimum's density, and return the corners of what is shown."""
        assert self.optimum
        grid = self.optimum["axes"]
        density = self.optimum["density"]
        visible = np.argwhere(density > 1e-4 * density.max())
        first, second = (
            slice(max(0, low - 2), high + 3)
            for low, high in zip(visible.min(0), visible.max(0), strict=True)
        )
        heights = np.log10(np.maximum(density[first, second].T / density.max(), 1e-9))
        across = grid[0, first]
        up = np.arcsin(grid[1, second]) if self.on_globe else grid[1, second]
        filled = axes.contourf(across, up, heights, range(-4, 1), colors=_SHADES)
        axes.contour(
            across,
            up,
            heights,
            range(-4, 0),
            colors=style.RED,
            linewidths=0.5,
            linestyles="-",
            zorder=3,
        )
        if alone:
            axes.figure.colorbar(filled, ax=axes, label="$\\log_{10}$ of density / its peak")
        else:
            axes.fill([], [], color=_SHADES[2], label="exact optimum (a shade per decade)")
        return np.array([across[[0, -1]], up[[0, -1]]]).T

    def _plane(self, axes: Axes, x: Array, weights: Array, colour_bar: bool) -> None:
        view = self.view
        projection = self.projection
        xy = self.projection(x)
        if self.on_globe:
            xy = np.column_stack([np.arctan2(x[:, 1], x[:, 0]), np.arcsin(x[:, 2].clip(-1, 1))])
        shown = [xy, *([self._density(axes, not len(x))] if self.optimum else [])]
        if view.kind == "cloud" and view.x.shape[1] == self.dimension == 2:
            style.dots(axes, view.x, s=9, color=style.ORANGE, marker="s", label="data")
            shown.append(view.x)
        sizes = 9 * np.minimum(weights / max(weights.sum(), 1e-300) * len(weights), 10)
        if len(x) and projection.colour is not None and not self.on_globe:
            values = x[:, projection.colour]
            limit = np.percentile(np.abs(values), 98)
            dots = style.dots(
                axes, xy, s=sizes, c=values, cmap="RdBu_r", vmin=-limit, vmax=limit,
                edgecolors="#444444", linewidths=0.2,
            )  # fmt: skip
            if colour_bar:
                axes.figure.colorbar(
                    dots,
                    ax=axes,
                    label=style.plain(view.coordinates[projection.colour]),
                    extend="both",
                )
        elif len(x):
            style.dots(axes, xy, s=sizes, color=style.BLUE, label="particles")
        if self.on_globe:
            axes.set(
                xticklabels=[],
                yticklabels=[],
                xlabel="the whole sphere, with x 3 upward and x 1 in the middle",
            )
            axes.grid(linewidth=0.3)
            return
        axes.set(xlabel=projection.labels[0], ylabel=projection.labels[1])
        self._frame(axes, np.vstack(shown if self.seen is None else [*shown, self.seen]))

    def _frame(self, axes: Axes, shown: Array) -> None:
        across = self._ends(-2)
        up = self._ends(-1)
        if across and up:
            shown = np.array([across, up]).T
            axes.set(xlim=across, ylim=up)
        elif self.seen is not None:
            axes.update_datalim(shown)
            axes.autoscale_view()
        if self.domain.kind == "sphere":
            axes.add_patch(Circle((0, 0), 1, fill=False, color=style.GREY))
        elif across:
            for side in axes.spines.values():  # a dashed side is glued to the one opposite
                side.set(visible=True, linestyle="--" if self.domain.kind == "torus" else "-")
        style.equal_if_alike(axes, shown)


def views_of(report: Report, view: FitData) -> Iterator[tuple[int, str, FitData]]:
    """Yield each measure's place, what the names of its figures end in, and its view."""
    yield 0, "", view
    for place, one in enumerate(report.get("measures", [])[1:], 1):
        bare = replace(view, kind="cloud", x=view.x[:0, :0], coordinates=one["coordinates"])
        yield place, f"-{place + 1}-{safe_name(one['name'])}", bare


def titled(figure: Figure, report: Report, place: int) -> Figure:
    """Say which measure a figure shows, if there are several."""
    measures = report.get("measures", [])
    if len(measures) > 1:
        figure.suptitle(style.plain(measures[place]["name"]))
    return figure


def measure_figure(
    view: FitData, domain: DomainSpec, snapshot: Arrays | None, optimum: Arrays | None
) -> Figure:
    painter = MeasurePainter(view, domain, [snapshot] if snapshot else [], optimum)
    count = 1 + bool(painter.projection.shares)
    figure = style.blank(count)
    axes = painter.add_axes(figure, (1, count, 1))
    painter.paint(axes, snapshot)
    if count > 1:
        painter.projection.paint_shares(figure.add_subplot(1, 2, 2))
    style.legend(figure, axes, loc="outside lower center", ncols=3)
    return figure
