"""Curves of a comparison: the median over the seeds, in a band of their range."""

import numpy as np
from matplotlib.axes import Axes

from efpcli.compiler.signature import Array
from efpcli.figures import style
from efpcli.store import directory as names
from efpcli.store.files import read_columns
from efpcli.studies.study import Study

_COSTS = {"gradient_evaluations": "gradient evaluations", "seconds": "seconds of solving"}


def _band(
    axes: Axes, runs: list[dict[str, Array]], cost: str, key: str, index: int, label: str
) -> Array:
    """Each seed is read at the median seed's costs; one that has ended keeps its last value."""
    x = sorted(runs, key=lambda run: run[cost][-1])[len(runs) // 2][cost][1:]
    y = np.array([np.interp(x, run[cost], run[key]) for run in runs])
    look = style.series(index)
    axes.plot(x, np.median(y, axis=0), label=label, **look)
    axes.fill_between(x, y.min(axis=0), y.max(axis=0), color=look["color"], alpha=0.2, linewidth=0)
    return y.ravel()


def comparison_figures(study: Study) -> style.Figures:
    curves, reports = {}, []
    for label, group in study.groups().items():
        found = [(cell, report) for cell, report in group if report]
        finished = [pair for pair in found if pair[1]["status"] == "finished"]
        if found:
            suffix = "" if finished else f" ({found[0][1]['status']})"
            homes = (study.home(cell) for cell, _ in finished or found)
            curves[style.plain(label) + suffix] = [
                read_columns(home / names.METRICS) for home in homes
            ]
            reports += [report for _, report in finished or found]
    if not reports:
        return
    loss = "train_loss" if reports[0]["final"]["validation_loss"] is None else "validation_loss"
    bounded = any(report["final"]["entropy_method"] == "gaussian_lower_bound" for report in reports)
    energy = style.free_energy_label("gaussian_lower_bound" if bounded else None)
    for name, key, title in (
        ("loss", loss, loss.replace("_", " ")),
        ("free_energy", "free_energy", energy),
    ):
        figure, both = style.panels(2, sharey=True)
        for axes, cost in zip(both, _COSTS, strict=True):
            drawn = [
                _band(axes, runs, cost, key, index, label)
                for index, (label, runs) in enumerate(curves.items())
            ]
            for value in {report["exact"][key] for report in reports if "exact" in report}:
                axes.axhline(value, **style.OPTIMUM)
            values = np.concatenate(drawn)
            axes.set(xlabel=_COSTS[cost], xscale="log" if len(values) else "linear")
            style.log_if_positive(axes, values)
        # A rival that blows up must not flatten the others.
        start = max(abs(runs[0][key][0]) for runs in curves.values())
        if both[0].get_ylim()[1] > 1000 * start > both[0].get_ylim()[0]:
            both[0].set_ylim(np.nanmin(values) - abs(np.nanmin(values)) / 2, 1000 * start)
        both[0].set_ylabel(title)
        style.legend(
            figure, both[0], loc="outside upper center", ncols=min(5, 100 // max(map(len, curves)))
        )
        yield name, figure
