"""The figures of a run, and of an exact solution."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from efpcli.figures import style
from efpcli.figures.fit import Predictions, fit_figure
from efpcli.figures.particles import Arrays, measure_figure
from efpcli.store import directory as names
from efpcli.store.files import Record, read_arrays, read_columns
from efpcli.store.fit_data import FitData
from efpcli.store.inputs import saved_spec

_MOST_CURVES = 6


def _snapshots(directory: Path) -> list[Arrays]:
    """Up to six, evenly spread over the logarithm of the epoch, ending with the last."""
    folder = directory / names.SNAPSHOTS
    last = read_arrays(folder / "last.npz")
    epochs = sorted(int(path.stem.removeprefix("epoch-")) for path in folder.glob("epoch-*.npz"))
    earlier = [epoch for epoch in epochs if epoch < 0.7 * last["epoch"]]
    count = min(len(earlier), _MOST_CURVES - 1)
    chosen = [earlier[turn * len(earlier) // count] for turn in range(count)]
    return [*(read_arrays(folder / f"epoch-{epoch}.npz") for epoch in chosen), last]


def _loss(metrics: Arrays, optimum: Record | None) -> Figure:
    figure, (axes,) = style.panels()
    shown = [key for key in ("train_loss", "validation_loss") if np.isfinite(metrics[key]).any()]
    for index, key in enumerate(shown):
        axes.plot(
            metrics["epoch"], metrics[key], label=key.removesuffix("_loss"), **style.series(index)
        )
    if optimum and shown:
        axes.axhline(optimum[shown[-1]], **style.OPTIMUM)
    style.log_if_positive(axes, [metrics[key] for key in shown])
    axes.set(xlabel="epoch", ylabel="loss")
    style.legend(figure, axes, loc="outside upper center", ncols=3)
    return figure


def _free_energy(
    metrics: Arrays, temperature: float, method: str, optimum: Record | None
) -> Figure:
    figure, (axes,) = style.panels()
    curves = {
        style.free_energy_label(method): metrics["free_energy"],
        "$F(m)$": metrics["train_loss"],
        r"$\frac{\sigma^2}{2} H(m|g)$": temperature * metrics["entropy"],
    }
    for index, (label, values) in enumerate(curves.items()):
        axes.plot(metrics["epoch"], values, label=label, **style.series(index))
    if optimum:
        axes.axhline(optimum["free_energy"], **style.OPTIMUM)
    style.log_if_positive(axes, [metrics["free_energy"], metrics["train_loss"]])
    if axes.get_yscale() == "log":
        # An entropy near 0 at the start would stretch the axis over decades.
        floor = min(np.nanmin(metrics["train_loss"]), abs(temperature * metrics["entropy"][-1]))
        axes.set_ylim(bottom=floor / 2 if floor > 0 else None)
    axes.set(xlabel="epoch", ylabel=f"value (entropy: {method.replace('_', ' ')})")
    style.legend(figure, axes, loc="outside upper center", ncols=4)
    return figure


def run_figures(directory: Path) -> style.Figures:
    report, view = names.read_report(directory), FitData.load(directory)
    metrics, snapshots = read_columns(directory / names.METRICS), _snapshots(directory)
    final = report.get("exact")
    optimum = read_arrays(directory / names.OPTIMUM) if final else None
    if view.kind != "cloud":
        fits = {f"epoch {snapshot['epoch']}": snapshot["prediction"] for snapshot in snapshots}
        yield "fit", fit_figure(view, Predictions(fits, optimum["prediction"] if optimum else None))
    yield "loss", _loss(metrics, final)
    temperature = saved_spec(directory).problem.temperature
    yield (
        "free_energy",
        _free_energy(metrics, temperature, report["final"]["entropy_method"], final),
    )
    yield "particles", measure_figure(view, snapshots[-1], optimum)


def _flow(columns: Arrays) -> Figure:
    figure, (left, right) = style.panels(2)
    time = columns["time"]
    left.semilogy(time, columns["gap"], label=r"$V^\sigma(m_t) - V^*$", **style.series(0))
    bound = r"$\frac{\sigma^2}{2} H(m_0|\hat m_0)\, e^{-\alpha t}$"
    left.semilogy(time, columns["bound"], label=bound, **style.series(1))
    right.semilogy(time, -columns["slope"], label=r"$-dV^\sigma/dt$", **style.series(0))
    identity = r"$\frac{\alpha\sigma^2}{2} (H(m|\hat m) + H(\hat m|m))$"
    right.semilogy(time, -columns["dissipation"], label=identity, **style.series(1))
    for axes, title in ((left, "The gap and its bound"), (right, "The rate of descent")):
        axes.set(xlabel="time $t$", title=title)
        axes.legend(loc="upper right", fontsize=10)
    return figure


def exact_figures(directory: Path) -> style.Figures:
    view, optimum = FitData.load(directory), read_arrays(directory / names.OPTIMUM)
    if view.kind != "cloud":
        yield "fit", fit_figure(view, Predictions({"exact optimum": optimum["prediction"]}))
    yield "density", measure_figure(view, None, optimum)
    if (directory / names.FLOW).exists():
        yield "flow", _flow(read_columns(directory / names.FLOW))
