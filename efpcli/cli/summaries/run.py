"""The summary of a run."""

import math

from efpcli.cli.summaries.numbers import (
    digits_of,
    in_units,
    interval,
    method_in_words,
    number,
    with_error,
)
from efpcli.cli.summaries.page import Lines, print_lines
from efpcli.cli.summaries.shared import column_lines, figure_lines, joint_lines
from efpcli.results.optimum import percent_of
from efpcli.results.report import is_bound
from efpcli.results.run import Gap, RunReport, by_name, leading_gap, optimum_of

_NARROW = 0.1
"""In λ for each coordinate, and two more: an interval within which a gap would not matter much."""


def _verdict(report: RunReport, gap: Gap) -> str:
    """Say what a gap's interval shows, where it holds 0."""
    lower = gap.get("gap_lower")
    upper = gap.get("gap_upper")
    temperature = report.get("temperature", 0)
    if lower is None or not lower <= 0 <= (math.inf if upper is None else upper):
        return ""
    if upper is None:
        return "; no gap shows, but there may be one"
    is_narrow = not temperature or upper < _NARROW * temperature * (report.get("freedom", 1) + 2)
    if is_narrow and report["final"].get("settled"):
        return "; the run is within its error of the optimum"
    return (
        "; the interval is too wide to tell" if not is_narrow else "; but the run has not settled"
    )


def _parts(report: RunReport) -> dict[str, str]:
    """Tell what the last cloud shows beside the optimum's sample."""
    parts = report.get("gap_parts")
    if not parts:
        return {}
    temperature = report.get("temperature", 0)
    if parts["in_f"] < -_NARROW * temperature:
        return {"at the last epoch": "another phase than the optimum's sample, or its mirror image"}
    texts = (
        [f"{in_units(parts['in_f'], temperature)} lies in F itself"] if parts["in_f"] > 0 else []
    )
    if parts["in_entropy"]:
        texts.append(
            f"at least {in_units(parts['in_entropy'], temperature)} lies in the cloud's shape"
        )
    elif parts["resolution"] and is_bound(report["final"]["entropy_method"]):
        size = in_units(parts["resolution"], temperature)
        texts.append(f"about {size} in the cloud's means, spreads or clusters would have shown")
    return {"at the last epoch": "; ".join(texts)}


def _gap(report: RunReport) -> dict[str, str]:
    best = optimum_of(report)
    found = leading_gap(report)
    temperature = report.get("temperature")
    gap = found.get("gap")
    if not best or gap is None:
        return {}
    bound = is_bound(report["final"]["entropy_method"]) and temperature != 0
    is_game = "game_gap" in report
    text = f"at least {number(gap, 3)}" if bound else number(gap, 3)
    if temperature:
        text += f", or {in_units(gap, temperature)}"
    percent = percent_of(gap, best, temperature or 0)
    if math.isfinite(percent) and not is_game:
        text += f", or {percent:.1f}% of V*"
    text += _verdict(report, found)
    lines = {"Nikaido–Isoda gap" if is_game else "gap to optimum": text}
    if "gap_lower" in found:
        both = (in_units(end, temperature) for end in (found["gap_lower"], found["gap_upper"]))
        lines["its interval"] = f"{' to '.join(both)}, with the run's noise and the doubt on V*"
    lines |= _parts(report)
    lines["V*"] = number(best["free_energy"], digits_of(best))
    if best.get("lower", 0) is None:
        lines["V*"] = f"at most about {lines['V*']}"
    if "lower" in best:
        ends = interval(best, digits_of(best))
        within = "" if len(set(ends.split(" to "))) == 1 else f", from {ends}"
        lines["V*"] += f"{within} ({method_in_words(best['method'])})"
    return lines


def _metric(report: RunReport, name: str) -> str:
    last = number(by_name(report["final"], name))
    late = report["late"].get("metrics", {}).get(name) if "late" in report else None
    if not (late and late["standard_error"] and report["final"].get("settled")):
        return last
    mean = with_error(late["mean"], late["standard_error"])
    return f"{mean} over the late epochs; {last} at the last"


def print_run(report: RunReport) -> None:
    figures = figure_lines(report)
    lines: Lines = {"free energy V^σ": figures["free energy V^σ"]}
    lines |= _gap(report) | figures | joint_lines(report)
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
