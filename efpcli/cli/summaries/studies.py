"""The tables of a study, of a folder, and of the trials of `efp init`."""

import os
import textwrap
from collections.abc import Sequence
from typing import Any, cast

from efpcli.api.progress import display, printable
from efpcli.cli.summaries.page import page_width, print_table
from efpcli.results.numbers import (
    in_units,
    number,
    scores_in_words,
    telling_digits,
    with_error,
)
from efpcli.results.optimum import OptimumReport
from efpcli.results.report import is_bound
from efpcli.results.run import RunReport, by_name
from efpcli.results.study import (
    InitReport,
    Listing,
    Spread,
    StudyReport,
    Summary,
    digits_of,
    measures_of,
)
from efpcli.system import command


def _troubles(row: Summary) -> str:
    statuses = row["statuses"]
    counts = {status: statuses.count(status) for status in statuses if status != "finished"}
    counts |= {"warned": row["warned"], "not converged": row["unsettled"]}
    return "\n".join(f"{count} {what}" for what, count in counts.items() if count) or "none"


def _median(spread: Spread | None) -> float | None:
    return spread["median"] if spread else None


def print_study(report: StudyReport) -> None:
    rows = report["summary"]
    are_optima = "optima" in report
    digits = digits_of(rows)
    shown = [name for name in measures_of(rows) if name not in ("free_energy", "gap")]
    gaps = ["gap to V*"] if any(row["gap"] for row in rows) else []
    methods = (
        ["method"]
        if len({row["method"] for row in rows}) > 1 or report["kind"] == "compare"
        else []
    )
    costs = {"seconds": "seconds"} | ({} if are_optima else {"gradient_evaluations": "gradients"})

    def gap(row: Summary) -> str:
        late = row["late"]
        bounds = (row["gap"], row["gap_lower"], row["gap_upper"])
        figures = [_median(end) for end in bounds]
        if late:
            figures = [late.get("gap"), late.get("gap_lower"), late.get("gap_upper")]
        if figures[0] is None:
            return "-"
        value, lower, upper = (in_units(one, row["temperature"]) for one in figures)
        return f"{value}\n{lower.removesuffix(' λ')}..{upper.removesuffix(' λ')}"

    def average(row: Summary, name: str) -> str:
        found = row["averages"].get(name)
        if not found:
            return "-"
        if name == "duality_gap":
            return in_units(found["mean"], row["temperature"])
        return with_error(found["mean"], found["standard_error"], digits[name]).replace(" ±", "\n±")

    def line(row: Summary) -> list[str]:
        return [
            row["label"].replace(", ", "\n") if row["values"] else row["label"],
            *(row["method"].replace(", ", "\n") for _ in methods),
            average(row, "free_energy"),
            *(gap(row) for _ in gaps),
            *(average(row, name) for name in shown),
            *(number(_median(cast(Spread | None, row.get(key))), 3) for key in costs),
            _troubles(row),
        ]

    seeds = len(rows[0]["statuses"])
    over = f"; over {seeds} seeds" if seeds > 1 else ""
    print(printable(f"{report['name']}: {report['status']}{over}"))
    own = {name for row in rows for name in row["metrics"]}
    titles = (name if name in own else name.replace("_", " ") for name in shown)
    measures = ["V*" if are_optima else "V^σ", *gaps, *titles, *costs.values()]
    print_table(["", *methods, *measures, "warnings"], map(line, rows))
    is_late = any(row["late"] for row in rows)
    is_bounded = not are_optima and any(is_bound(row["entropy_method"]) for row in rows)
    footnotes = {
        "Under V* stands half the width of its interval, where that has both ends.": are_optima,
        "Above the temperature 0, metrics have the noise of 4096 draws.": are_optima and own,
        "Each value was chosen on other seeds, at the same number of gradients.": "tuned" in report,
        "Figures are means over each run's second half, with standard errors.": is_late,
        "The V^σ of a run that has not converged is a lower bound.": is_bounded,
        "Under each gap stands its interval.": gaps,
    }
    for text in filter(footnotes.get, footnotes):
        print(text)
    for row in rows[:10]:
        if row["warning"]:
            display.say(f"Warning: {row['label']}: {row['warning']}")
    files = "Runs, summary.csv and figures" if "figures" in report else "Runs, summary.csv"
    print(printable(f"{files}: {report['directory']}"))
    unfinished = report["status"] == "interrupted" or report["failures"]
    print(printable(f"Next: {command('resume' if unfinished else 'plot', report['directory'])}"))


def _usual(differences: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the settings that most runs share.

    Where many settings differ, the values that most runs share are told only once.
    """
    if len(differences[0]) <= 3:
        return {}
    usual = {}
    for key in differences[0]:
        values = [one[key] for one in differences]
        middle = sorted(values, key=repr)[len(values) // 2]  # a majority always holds the middle
        if 2 * values.count(middle) > len(values):
            usual[key] = middle
    return usual


def _settings(values: dict[str, Any], used: int = 0) -> str:
    text = " ".join(f"{key.removeprefix('problem.')}={value}" for key, value in values.items())
    return textwrap.fill(
        text, max(page_width() - used, 20), break_long_words=False, break_on_hyphens=False
    )


def _list(
    title: str,
    reports: Sequence[RunReport | OptimumReport],
    differences: list[dict[str, Any]],
    folder: str,
) -> None:
    """Print a table of directories, with the settings in which they differ."""
    usual = _usual(differences)
    keys = ("validation_loss", "free_energy")
    digits = {
        key: telling_digits((by_name(one["final"], key) for one in reports), 3) for key in keys
    }
    rows = []
    for report, values in zip(reports, differences, strict=True):
        own = {k: v for k, v in values.items() if v not in (None, [], usual.get(k))}
        rows.append(
            [
                os.path.relpath(report["directory"], folder),
                report["status"],
                *(number(by_name(report["final"], key), digits[key]) for key in keys),
                _settings(own, used=page_width() // 2),
            ]
        )
    energy = "V^σ" if title == "run" else "V*"
    print_table([title, "status", "validation", energy, "settings that differ"], rows)
    shared = _settings({key: value for key, value in usual.items() if value is not None})
    if shared:
        print(printable(textwrap.fill(f"Unless stated: {shared}", 79)))


def print_listing(report: Listing) -> None:
    folder = report["directory"]
    for problem in report["unreadable"]:
        display.say(f"Warning: {problem}")
    if report["runs"]:
        _list("run", report["runs"], report["differences"], folder)
    if report["optima"]:
        _list("optimum", report["optima"], report["optima_differences"], folder)
    if not (report["runs"] or report["optima"]):
        print(printable(f"There are no runs under {folder}. Try: efp run sine"))


def print_trials(record: InitReport) -> None:
    print("Trial runs, scored on training rows that each held out:")
    print_table(
        ["temperature", "loss", "score", ""],
        (
            [
                number(one["temperature"]),
                number(one["loss"], 3),
                scores_in_words(one["scores"]),
                "chosen" if one["temperature"] == record["temperature"] else "",
            ]
            for one in record["trials"]
        ),
    )
    print(printable(f"Wrote {record['spec']}: {record['description']}."))
    print(printable(f"Next: {command('run', record['spec'])}"))
