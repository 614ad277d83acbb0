"""The summary of a run."""

import math

from efpcli.cli.summaries.page import Lines, print_lines
from efpcli.cli.summaries.shared import LATE, column_lines, figure_lines, joint_lines
from efpcli.results.numbers import (
    in_units,
    number,
    with_error,
    with_interval,
)
from efpcli.results.optimum import percent_of
from efpcli.results.report import is_bound
from efpcli.results.run import Gap, RunReport, by_name, leading_gap, optimum_of

_NARROW = 0.1
"""In λ for each coordinate, and two more: an interval within which a gap would not matter much."""


def _verdict(report: RunReport, gap: Gap) -> str:
    """Say what a gap's interval shows."""
    lower = gap.get("gap_lower")
    upper = gap.get("gap_upper")
    temperature = report.get("temperature", 0)
    if lower is None or (upper or 0) < 0:
        return ""
    if lower > 0:
        return "; the run lies above the optimum"
    if upper is None:
        return "; no gap shows, but there may be one"
    if temperature and upper >= _NARROW * temperature * (report.get("freedom", 1) + 2):
        return "; the interval is too wide to tell"
    if not report["final"].get("settled"):
        return "; but the run has not settled"
    return "; the run is within its error of the optimum"


def _parts(report: RunReport, gap: Gap) -> Lines:
    """Tell where a clear gap lies, or else what size could have been seen without an entropy."""
    parts = report.get("gap_parts")
    temperature = report.get("temperature", 0)
    if not parts:
        return {}
    in_f, in_entropy, resolution = (
        in_units(one, temperature)
        for one in (parts["in_f"], parts["in_entropy"], parts["resolution"])
    )
    if (gap.get("gap_lower") or 0) <= 0:
        is_blind = parts["resolution"] and gap.get("gap_upper") is None
        text = f"about {resolution} in the particles' means, spreads or clusters"
        return {"would have shown": bool(is_blind) and text}
    if parts["in_f"] < -_NARROW * temperature:
        return {"where it lies": "in another phase than the optimum's"}
    places = {
        f"{in_f} in F itself": parts["in_f"] > 0,
        f"at least {in_entropy} in the particles' law": parts["in_entropy"],
    }
    return {"at the last epoch": " and ".join(text for text, size in places.items() if size)}


def _gap(report: RunReport) -> Lines:
    best = optimum_of(report)
    found = leading_gap(report)
    temperature = report.get("temperature")
    gap = found.get("gap")
    if not best or gap is None:
        return {}
    is_game = "game_gap" in report
    if is_bound(report["final"]["entropy_method"]) and temperature != 0:
        gap = max(gap, 0)
        text = f"at least {number(gap, 3)}"
    else:
        text = number(gap, 3)
    if temperature and gap:
        text += f", or {in_units(gap, temperature)}"
    percent = percent_of(gap, best, temperature or 0)
    if gap and math.isfinite(percent) and not is_game:
        text += f", or {number(percent, 2)}% of V*"
    name = "Nikaido–Isoda gap" if is_game else "gap to optimum"
    lines: Lines = {name: text + _verdict(report, found)}
    if "gap_lower" in found:
        ends = (in_units(end, temperature) for end in (found["gap_lower"], found["gap_upper"]))
        lines["its interval"] = " to ".join(ends)
    value, interval = with_interval(best)
    return lines | _parts(report, found) | {"V*": f"{value} ({interval})"}


def _metric(report: RunReport, name: str) -> str:
    last = number(by_name(report["final"], name))
    late = report["late"].get("metrics", {}).get(name) if "late" in report else None
    if not (late and late["standard_error"] and report["final"].get("settled")):
        return last
    return with_error(late["mean"], late["standard_error"]) + LATE


def print_run(report: RunReport) -> None:
    figures = figure_lines(report)
    lines: Lines = {"free energy V^σ": figures["free energy V^σ"]}
    lines |= _gap(report) | figures | joint_lines(report)
    seconds = report["seconds"]
    status = report["status"]
    yes = "yes: its loss and its spread have stopped changing"
    if not optimum_of(report):
        yes += ". Whether at the optimum, only --gap can tell"
    lines["settled"] = {True: yes, False: "no", None: None}.get(report["final"].get("settled"))
    if "acceptance_rate" in report:
        lines["acceptance rate"] = f"{report['acceptance_rate']:.0%}"
    lines["interaction"] = "interaction" in report and f"computed by {report['interaction']}"
    lines |= column_lines(report)
    pairs = report.get("pair_evaluations")
    over = f", over {number(pairs, 3)} pairs," if pairs else ""
    lines["cost"] = (
        f"{number(report['gradient_evaluations'], 3)} gradient evaluations{over} in "
        f"{seconds['solve']:.2f} s ({seconds['total']:.1f} s in all)"
    )
    epochs = f"{report['epoch']:,}" + (f" of {report['epochs']:,}" if report["epochs"] else "")
    title = f"{report['name']}: {report['algorithm']}, seed {report['seed']}"
    title += f", {status} at epoch {epochs}"
    *usual, cost = lines.items()
    own = [(name, _metric(report, name)) for name in report.get("metrics", [])]
    print_lines(
        title,
        [*usual, *own, cost],
        "resume" if status == "interrupted" else "plot",
        report["directory"],
    )
