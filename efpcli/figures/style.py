"""One look for every figure. The colours are Okabe and Ito's, safe for colour-blind readers."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogFormatterSciNotation, NullFormatter

from efpcli.results.optimum import OptimumFinal, bounds_of
from efpcli.results.report import is_bound
from efpcli.results.run import ERRORS, RunReport, by_name
from efpcli.store.directory import safe_name

BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
GREY = "#777777"
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvP*X"
OPTIMUM: dict[str, Any] = {
    "color": RED,
    "linestyle": ":",
    "linewidth": 1.8,
    "label": "optimum",
}
METRIC_SPAN = 50
"""A metric of the user's gets a logarithmic axis only if it varies by this factor."""
FREE_ENERGY = r"$V^\sigma$"
_TITLES = {
    "free_energy": FREE_ENERGY,
    "gap": f"{FREE_ENERGY} $- V^*$",
    "time": "time $t$",
    "langevin_time": "time of the Langevin equation",
    **{
        name: name.replace("_", " ")
        for name in (
            "duality_gap",
            "dual_bound",
            "train_loss",
            "validation_loss",
            "gradient_evaluations",
        )
    },
}
SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "lines.linewidth": 1.5,
    "savefig.dpi": 170,
    "pdf.fonttype": 42,
    "text.usetex": False,
}

Figures = Iterator[tuple[str, Figure]]
"""Each with the name of its file."""


def plain(text: object, most: int = 48) -> str:
    """Return the user's text, safe from mathtext and from the legend's rule about underscores."""
    shown = "".join(sign if sign.isprintable() else " " for sign in str(text))
    shown = shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def series(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def points(index: int) -> dict[str, Any]:
    return {"color": series(index)["color"], "marker": _MARKERS[index % len(_MARKERS)]}


def shades(count: int) -> Any:
    """Return so many blues, from light to dark."""
    return matplotlib.colormaps["Blues"](np.linspace(1, 0.3, count)[::-1])


class Picture(Figure):
    """A figure that can show itself. A notebook shows it without `pyplot`."""

    def _repr_png_(self) -> bytes:
        with drawing():
            content = io.BytesIO()
            self.savefig(content, format="png", dpi=110)
        return content.getvalue()


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    # Matplotlib warns of empty axes and of letters that its font lacks; the picture shows both.
    with matplotlib.rc_context(SETTINGS), warnings.catch_warnings(action="ignore"):
        yield


def blank(count: int = 1) -> Figure:
    """Make a figure with room for so many panels."""
    return Picture(figsize=(2.4 + 3.6 * count, 3.8), layout="constrained")


def panels(count: int = 1, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = blank(count)
    return figure, list(figure.subplots(1, count, squeeze=False, **shared)[0])


def dots(axes: Axes, xy: Any, **look: Any) -> Any:
    """Draw a scatter plot of the last two columns."""
    return axes.scatter(xy[:, -2], xy[:, -1], **{"linewidths": 0, **look})


def log_if_positive(axes: Axes, values: Any, span: float = 2) -> None:
    """Make the axis logarithmic, if the values are positive and vary enough.

    A negative log-likelihood or an entropy can be below zero.
    """
    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    if len(known) and known.min() > 0 and known.max() > span * known.min():
        axes.set_yscale("log")
        narrow = known.max() < 20 * known.min()
        minor = LogFormatterSciNotation(labelOnlyBase=False, minor_thresholds=(2, 0.4))
        axes.yaxis.set_minor_formatter(minor if narrow else NullFormatter())


def legend(figure: Figure, axes: Axes, loc: Any = "outside right upper", ncols: int = 1) -> None:
    """Put the legend beside the plot, where it covers nothing. A lone thing needs none."""
    handles, labels = axes.get_legend_handles_labels()
    drawn = len(axes.lines) + len(axes.collections) + len(axes.patches)
    if handles and drawn > 1:
        figure.legend(handles[:20], labels[:20], loc=loc, ncols=ncols)


def free_energy_label(method: str | None) -> str:
    return f"{FREE_ENERGY} (lower bound)" if is_bound(method) else FREE_ENERGY


def gap_label(method: str | None) -> str:
    return f"{FREE_ENERGY} $- V^*$" + (" (lower bound)" if is_bound(method) else "")


def mark_optimum(axes: Axes, best: OptimumFinal, key: str, label: str = "optimum") -> list[float]:
    """Draw a figure of the optimum as a line, and list it, if it is known."""
    value = by_name(best, key)
    if value is None:
        return []
    axes.axhline(value, **OPTIMUM).set_label(label)
    lower = best.get("lower")
    upper = best.get("upper")
    if key == "free_energy" and lower is not None and upper is not None:
        # As an artist, a wide interval does not stretch the axis.
        band = Rectangle((0, lower), 1, upper - lower, linewidth=0)
        band.set(color=RED, alpha=0.12, transform=axes.get_yaxis_transform())
        axes.add_artist(band)
    return [value]


def gap_axis(axes: Axes, gaps: Any, best: OptimumFinal, error: float | None) -> None:
    """Give a gap its logarithmic axis, where V^σ has this standard error.

    A V^σ within its noise of the upper bound on V* shows no gap. That floor is shaded, and the
    curves that are already drawn break off where they enter it.
    """
    known = np.asarray(gaps, float)
    doubt = np.nan_to_num(bounds_of(best)[1] - best["free_energy"], posinf=0)
    top = max(known[np.isfinite(known)].max(initial=0), 1e-300)
    floor = max(ERRORS * (error or 0) + doubt, 1e-7 * top)
    for line in axes.lines:
        if line.get_transform() == axes.transData:
            values = np.asarray(line.get_ydata(), float)
            line.set_ydata(np.where(values > floor, values, np.nan))
    for path in (path for band in axes.collections for path in band.get_paths()):
        corners = np.asarray(path.vertices)
        corners[:, 1] = np.maximum(corners[:, 1], floor)
    axes.set_yscale("log", nonpositive="clip")
    bottom = max(floor, known[known > 0].min(initial=top) / 10 * (known > floor).all()) / 3
    axes.set_ylim(bottom, max(2 * top, 10 * floor))
    if floor > bottom:
        axes.axhspan(
            bottom / 10, floor, color=RED, alpha=0.12, linewidth=0, label="within the noise"
        )


def clock(report: RunReport, columns: Mapping[str, Any]) -> str:
    """Name the column that a run is drawn against. Under `mfl` it is the time of the equation."""
    is_known = np.isfinite(columns.get("langevin_time", np.nan)).all()
    return "langevin_time" if report["algorithm"] == "mfl" and is_known else "epoch"


def axis_title(name: str) -> str:
    return _TITLES.get(name) or plain(name)


def time_axis(axes: Axes, metrics: Mapping[str, Any], clock: str) -> None:
    """Label the time, on a logarithmic axis if the epochs are many.

    Most of a long run's change comes in its first few epochs.
    """
    if metrics["epoch"][-1] > 100:
        axes.set_xscale("symlog", linthresh=metrics[clock][1], linscale=0.4)
        axes.set_xlim(left=0)
    axes.set_xlabel(axis_title(clock))


def equal_if_alike(axes: Axes, xy: Any) -> None:
    """Give both axes one scale. Circles stay circles, unless the two axes have unlike scales."""
    spans = np.ptp(xy[:, -2:], axis=0)
    if 0 < spans.max() <= 3 * spans.min():
        axes.set_aspect("equal")


def study_figures(
    loss: str, energy: str, gap: str | None, others: Iterable[str]
) -> dict[str, tuple[str, str]]:
    """Return the key and the title of each figure of a study, by the name of its file."""
    titles = {"loss": (loss, loss.replace("_", " ")), "free_energy": ("free_energy", energy)}
    if gap:
        titles["gap"] = "gap", gap
    return titles | {file: (name, plain(name)) for name, file in file_names(others).items()}


def file_names(metrics: Iterable[str]) -> dict[str, str]:
    """Name the files of the figures of metrics.

    None takes another's, also where letter case does not count.
    """
    taken = {"fit", "loss", "free_energy", "particles", "gap", "learned", "constraint"}
    names = {}
    for metric in metrics:
        name = safe_name(metric)
        while name.casefold() in taken:
            name += "_metric"
        taken.add(name.casefold())
        names[metric] = name
    return names
