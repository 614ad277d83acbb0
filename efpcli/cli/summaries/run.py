"""The summary of a run."""

import math

from efpcli.cli.summaries.numbers import in_units, interval, method_in_words, number
from efpcli.cli.summaries.page import print_lines
from efpcli.cli.summaries.shared import column_lines, figure_lines
from efpcli.results.optimum import percent_of
from efpcli.results.report import is_bound
from efpcli.results.run import Gap, RunReport, by_name, optimum_of


def _leading(report: RunReport) -> Gap:
    """Return the late gap. While a run still drifts, its last state is the better one to tell."""
    final = report["final"]
    return report["late"] if "late" in report and final.get("settled") else final


def _within_error(gap: Gap) -> bool:
    lower = gap.get("gap_lower")
    upper = gap.get("gap_upper")
    return lower is not None and lower <= 0 <= (math.inf if upper is None else upper)


def _gap(report: RunReport) -> dict[str, str]:
    best = optimum_of(report)
    found = _leading(report)
    temperature = report.get("temperature")
    gap = found.get("gap")
    if not best or gap is None:
        return {}
    bound = is_bound(report["final"]["entropy_method"]) and temperature != 0
    text = f"at least {number(gap, 3)}" if bound else number(gap, 3)
    if temperature:
        text += f", or {in_units(gap, temperature)}"
    percent = percent_of(gap, best, temperature or 0)
    if math.isfinite(percent):
        text += f", or {percent:.1f}% of V*"
    if _within_error(found):
        text += (
            "; the bound on V^σ shows no gap, but there may be one"
            if bound
            else "; the run is within its error of the optimum"
        )
    lines = {"gap to optimum": text}
    if "gap_lower" in found:
        ends = (in_units(end, temperature) for end in (found["gap_lower"], found["gap_upper"]))
        lines["its interval"] = f"{' to '.join(ends)}, with the run's noise and the doubt on V*"
    lines["V*"] = number(best["free_energy"], 5)
    if best.get("lower", 0) is None:
        lines["V*"] = f"at most about {lines['V*']}"
    if "lower" in best:
        lines["V*"] += f", from {interval(best)} ({method_in_words(best['method'])})"
    return lines


def print_run(report: RunReport) -> None:
    lines = figure_lines(report) | _gap(report)
    seconds = report["seconds"]
    status = report["status"]
    yes = "yes: it has stopped changing" + (
        "" if optimum_of(report) else ". Whether at the optimum, only --gap can tell"
    )
    lines["settled"] = {True: yes, False: "no", None: None}.get(report["final"].get("settled"))
    if "acceptance_rate" in report:
        lines["acceptance rate"] = f"{report['acceptance_rate']:.0%}"
    lines["interaction"] = "interaction" in report and f"computed by {report['interaction']}"
    lines |= column_lines(report)
    lines["cost"] = (
        f"{number(report['gradient_evaluations'], 3)} gradient evaluations in "
        f"{seconds['solve']:.2f} s ({seconds['total']:.1f} s in all)"
    )
    epochs = f"{report['epoch']:,}" + (f" of {report['epochs']:,}" if report["epochs"] else "")
    title = f"{report['name']}: {report['algorithm']}, seed {report['seed']}"
    title += f", {status} at epoch {epochs}"
    *usual, cost = lines.items()
    own = [(name, number(by_name(report["final"], name))) for name in report.get("metrics", [])]
    print_lines(
        title,
        [*usual, *own, cost],
        "resume" if status == "interrupted" else "plot",
        report["directory"],
    )
