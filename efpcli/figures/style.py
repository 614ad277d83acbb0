"""One look for every figure. The colours are Okabe and Ito's, safe for colour-blind readers."""

from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, NullFormatter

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
    "label": "exact optimum",
}
FREE_ENERGY = r"$V^\sigma$"
SETTINGS: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.5,
    "savefig.dpi": 170,
    "pdf.fonttype": 42,
    "text.usetex": False,
}

Figures = Iterator[tuple[str, Figure]]
"""Each with the name of its file."""


def plain(text: object, most: int = 48) -> str:
    """The user's text, safe from mathtext and from the legend's rule about underscores."""
    shown = "".join(sign if sign.isprintable() else " " for sign in str(text))
    shown = shown if len(shown) <= most else f"{shown[: most // 2]}…{shown[1 - most // 2 :]}"
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def series(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def points(index: int) -> dict[str, Any]:
    return {"color": series(index)["color"], "marker": _MARKERS[index % len(_MARKERS)]}


def shades(count: int) -> Any:
    """From light to dark."""
    return matplotlib.colormaps["Blues"](np.linspace(1, 0.3, count)[::-1])


def panels(count: int = 1, **shared: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2.4 + 3.6 * count, 3.8), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False, **shared)[0])


def dots(axes: Axes, xy: Any, **look: Any) -> Any:
    """A scatter plot of the last two columns."""
    return axes.scatter(xy[:, -2], xy[:, -1], **{"linewidths": 0, **look})


def log_if_positive(axes: Axes, values: Any) -> None:
    """A negative log-likelihood or an entropy can be below zero."""
    known = np.asarray(values, float)
    known = known[np.isfinite(known)]
    if len(known) and known.min() > 0 and known.max() > 2 * known.min():
        axes.set_yscale("log")
        narrow = known.max() < 20 * known.min()
        minor = LogFormatterSciNotation(labelOnlyBase=False, minor_thresholds=(2, 0.4))
        axes.yaxis.set_minor_formatter(minor if narrow else NullFormatter())


def legend(figure: Figure, axes: Axes, loc: Any = "outside right upper", ncols: int = 1) -> None:
    """Beside the plot, where it covers nothing."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles[:20], labels[:20], loc=loc, ncols=ncols)


def free_energy_label(method: str | None) -> str:
    return f"{FREE_ENERGY} (lower bound)" if method == "gaussian_lower_bound" else FREE_ENERGY
