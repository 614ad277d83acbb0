"""A fitted mixing law: each coordinate's marginal, and how it shrinks the rows' own estimates."""

import numpy as np
from matplotlib.figure import Figure

from efpcli.aliases import Array
from efpcli.figures import style

_MOST_COORDINATES = 4


def marginals_figure(x: Array, masses: Array, names: list[str]) -> Figure:
    """Draw distribution functions, which show atoms and densities alike."""
    figure, panels = style.panels(min(len(names), _MOST_COORDINATES))
    for axes, values, name in zip(panels, x.T, names, strict=False):
        order = np.argsort(values)
        rising = values[order]
        below = np.cumsum(masses[order])
        low, high = rising[np.searchsorted(below, [1e-4, 1 - 1e-4]).clip(max=len(rising) - 1)]
        margin = 0.08 * (high - low) or 1
        at = np.r_[rising[0] - margin, rising, rising[-1] + margin]
        axes.step(at, np.r_[0, below, 1], where="post", color=style.BLUE)
        axes.set(xlabel=style.plain(name), xlim=(low - margin, high + margin))
    panels[0].set_ylabel("mass at or below")
    figure.suptitle("The mixing law, by coordinate")
    return figure


def shrinkage_figure(estimates: Array, means: Array, names: list[str]) -> Figure:
    figure, panels = style.panels(min(len(names), _MOST_COORDINATES))
    for axes, alone, pooled, name in zip(panels, estimates.T, means.T, names, strict=False):
        style.dots(axes, np.column_stack([alone, pooled]), s=12, color=style.BLUE)
        ends = [alone.min(), alone.max()]
        axes.plot(ends, ends, "k--", linewidth=1)
        axes.set_xlabel(f"{style.plain(name, 24)}, by its own likelihood")
    panels[0].set_ylabel("posterior mean")
    figure.suptitle(f"The estimates of {len(means):,} cases, alone and under the mixing law")
    return figure
