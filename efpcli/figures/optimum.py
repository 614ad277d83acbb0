"""The figures of an optimum."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from efpcli.figures import style
from efpcli.figures.atoms import atom_figures, weights_figure
from efpcli.figures.fit import Predictions, fit_figure
from efpcli.figures.mixture import marginals_figure, shrinkage_figure
from efpcli.figures.particles import (
    Arrays,
    MeasurePainter,
    measure_figure,
    phase_density,
    titled,
    views_of,
)
from efpcli.results.optimum import OptimumFinal, PhaseRecord
from efpcli.results.report import of_measure
from efpcli.spec.schema import DomainSpec
from efpcli.store import directory as names
from efpcli.store.files import read_arrays, read_columns
from efpcli.store.fit_data import FitData
from efpcli.store.inputs import domains_of, saved_spec

_MOST_PHASES = 4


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


def _annealing(optimum: Arrays, final: OptimumFinal) -> Figure:
    figure, (left, right) = style.panels(2)
    temperatures = optimum["temperatures"]
    losses = optimum["losses"]
    left.plot(temperatures, losses, linewidth=0.8, color=style.BLUE)
    style.log_if_positive(left, losses)
    left.set(
        xscale="log", xlabel="temperature $\\lambda$", ylabel="loss $F(m)$", title="The annealing"
    )
    left.invert_xaxis()
    ends = {
        "lower bound": final["lower"],
        "estimate": final["free_energy"],
        "upper bound": final["upper"],
    }
    known = {name: value for name, value in ends.items() if value is not None}
    right.plot(list(known), list(known.values()), "o", color=style.RED)
    for place, value in enumerate(known.values()):
        right.annotate(
            f"{value:.4g}", (place, value), (8, 0), textcoords="offset points", va="center"
        )
    right.set(ylabel="$V^*$", title="The interval", xlim=(-0.5, len(known) - 0.3))
    return figure


def _phases(
    view: FitData, domain: DomainSpec, optimum: Arrays, phases: list[PhaseRecord]
) -> Figure:
    """Draw each phase's density: as curves in one panel, or else as a panel each."""
    shown = [phase_density(optimum, index) for index in range(min(len(phases), _MOST_PHASES))]
    labels = [f"{style.FREE_ENERGY} = {one['free_energy']:.5g}" for one in phases]
    if len(shown[0]["axes"]) == 1:
        figure, (axes,) = style.panels()
        for index, one in enumerate(shown):
            axes.plot(one["axes"][0], one["density"], label=labels[index], **style.series(index))
        name = "angle" if domain.kind == "sphere" else view.coordinates[0]
        axes.set(xlabel=style.plain(name), ylabel="density", title="The phases")
        style.legend(figure, axes)
        return figure
    figure = style.blank(len(shown))
    for index, one in enumerate(shown):
        painter = MeasurePainter(view, domain, [], one)
        axes = painter.add_axes(figure, (1, len(shown), index + 1))
        painter.paint(axes, None)
        axes.set_title(labels[index])
    return figure


def _of_measure(
    view: FitData, domain: DomainSpec, optimum: Arrays, atoms: list[list[Any]] | None
) -> style.Figures:
    if atoms and "slope" not in optimum:
        yield "atoms", weights_figure(atoms, view.coordinates)
    elif atoms:
        yield from atom_figures(view, domain, optimum, np.array(atoms)[:, 1:])
    elif "density" in optimum:
        yield "density", measure_figure(view, domain, None, optimum)
    else:
        yield "particles", measure_figure(view, domain, optimum, optimum)


def optimum_figures(directory: Path, kind: str) -> style.Figures:
    view = FitData.load(directory)
    optimum = read_arrays(directory / names.MEASURES[kind])
    report = names.read_optimum(directory, kind)
    domains = domains_of(report, saved_spec(directory).problem.domain)
    if view.kind != "cloud":
        yield "fit", fit_figure(view, Predictions({"optimum": optimum["prediction"]}))
    for place, suffix, own in views_of(report, view):
        atoms = report["measures"][place].get("atoms") if place else report.get("atoms")
        for name, figure in _of_measure(own, domains[place], of_measure(optimum, place), atoms):
            yield name + suffix, titled(figure, report, place)
    if "estimates" in optimum:
        coordinates = view.coordinates
        yield (
            "marginals",
            marginals_figure(optimum["marginal_points"], optimum["masses"], coordinates),
        )
        yield (
            "shrinkage",
            shrinkage_figure(optimum["estimates"], optimum["posterior_means"], coordinates),
        )
    if "phase1_axes" in optimum and len(report["phases"]) > 1:
        yield "phases", _phases(view, domains[0], optimum, report["phases"])
    if "losses" in optimum:
        yield "cooling", _annealing(optimum, report["final"])
    if (directory / names.FLOW).exists():
        yield "flow", _flow(read_columns(directory / names.FLOW))
