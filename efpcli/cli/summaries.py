"""Results, in words, on standard output. Warnings and notes go to standard error."""

import operator
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from efpcli.api.progress import display, printable
from efpcli.results.optimum import OptimumFinal, OptimumReport
from efpcli.results.report import is_bound
from efpcli.results.run import RunReport, by_name, optimum_of
from efpcli.results.study import InitReport, Listing, Spread, StudyReport, Summary, spread_of
from efpcli.system import command

Record = TypeVar("Record", bound=Mapping[str, Any])
Lines = dict[str, str | bool | None]
"""By name. A line without a text is left out."""
_SCORES = {
    "r2": "R²",
    "rmse": "RMSE",
    "accuracy": "accuracy",
    "log_likelihood": "mean log-likelihood",
}
_METHODS = {
    "donsker_varadhan_lower_bound": "Donsker–Varadhan lower bound",
    "gaussian_lower_bound": "Gaussian lower bound",
    "cooling_and_dual": "cooling, and the dual",
}
_NAME_WIDTH = 18


def emit(record: Record, as_json: bool, in_words: Callable[[Record], None]) -> None:
    display.close()
    for one in sorted(record.get("notices", []), key=operator.itemgetter("level")):
        display.say(f"{one['level'].capitalize()}: {one['text']}")
    if as_json:
        from efpcli.store.files import to_json

        print(to_json(record))
    else:
        in_words(record)


def page_width() -> int:
    """Return the width of standard output. A pipe has no edge, unless COLUMNS gives it one."""
    bounded = sys.stdout.isatty() or os.environ.get("COLUMNS", "").isdecimal()
    return shutil.get_terminal_size().columns if bounded else 10**6


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table with Rich. No figure is cut: what is too wide goes on in a table below."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    console, cells = (
        Console(width=page_width()),
        [[Text(printable(c)) for c in row] for row in rows],
    )

    def table(places: list[int]) -> Table:
        columns = (
            Column(Text(printable(header[j])), overflow="fold", no_wrap=j > 0) for j in places
        )
        made = Table(
            *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
        )
        for row in cells:
            made.add_row(*(row[j] for j in places))
        return made

    unbounded, places = console.options.update_width(10**6), [0, 1]
    for j in range(2, len(header)):
        if console.measure(table([*places, j]), options=unbounded).maximum > console.width:
            console.print(table(places), "")
            places = [0]
        places.append(j)
    console.print(table(places))


def _number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e")


def _method(name: str) -> str:
    return _METHODS.get(name, name.replace("_", " "))


def _scores(scores: dict[str, float]) -> str:
    return ", ".join(f"{_SCORES[key]} {_number(value)}" for key, value in scores.items())


def _figures(report: RunReport | OptimumReport) -> Lines:
    final = report["final"]
    least = "at least " if is_bound(final["entropy_method"]) else ""
    method = _method(final["entropy_method"])
    # At the temperature 0, V^σ is F itself.
    energy = least * (final["free_energy"] != final["train_loss"]) + _number(
        final["free_energy"], 5
    )
    if (error := by_name(final, "standard_error")) is not None:
        energy += f" ± {_number(error, 2)} (standard error)"
    return {
        "train loss": _number(final["train_loss"]),
        "validation loss": final["validation_loss"] is not None
        and _number(final["validation_loss"]),
        f"{report['scored_on']} score": _scores(report["scores"]),
        "trivial predictor": _scores(report.get("trivial_scores", {})),
        "entropy H(m|g)": f"{least}{_number(final['entropy'])} ({method})",
        "free energy V^σ": energy,
    }


def _print(title: str, lines: Iterable[tuple[str, Any]], *next_command: object) -> None:
    print(printable(title))
    for name, text in lines:
        if text:
            first, rest = f"  {printable(name):<{_NAME_WIDTH - 1}} ", " " * (_NAME_WIDTH + 2)
            wrapper = textwrap.TextWrapper(
                min(page_width(), 100), first, rest, break_long_words=False, break_on_hyphens=False
            )
            print(wrapper.fill(printable(text)))
    print(printable(f"Next: {command(*next_command)}"))


def _percent(gap: float | None, best: OptimumFinal) -> str:
    return "unknown" if gap is None else f"{gap / abs(best['free_energy'] or 1):.1%}"


def _interval(best: OptimumFinal) -> str:
    ends = best["lower"], best["upper"]
    return " to ".join("unknown" if end is None else _number(end, 5) for end in ends)


def _gap(report: RunReport) -> dict[str, str]:
    final, best = report["final"], optimum_of(report)
    if not best or final.get("gap") is None:
        return {}
    least = "at least " * is_bound(final["entropy_method"])
    lines = {
        "gap to optimum": f"{least}{_number(final['gap'], 3)}, {_percent(final['gap'], best)} "
        f"of V* = {_number(best['free_energy'], 5)}"
    }
    if least and final["gap"] < -0.02 * abs(best["free_energy"]):
        lines["gap to optimum"] += "; the bound on V^σ lies below V*, so it says nothing here"
    if "lower" in best:
        ends = " to ".join(_percent(end, best) for end in (final["gap_lower"], final["gap_upper"]))
        lines["its interval"] = (
            f"{ends}, as V* lies from {_interval(best)} ({_method(best['method'])})"
        )
    return lines


def run(report: RunReport) -> None:
    lines, seconds, status = _figures(report) | _gap(report), report["seconds"], report["status"]
    lines["settled"] = {True: "yes", False: "no", None: None}.get(report["final"].get("settled"))
    if "acceptance_rate" in report:
        lines["acceptance rate"] = f"{report['acceptance_rate']:.0%}"
    lines["cost"] = (
        f"{_number(report['gradient_evaluations'], 3)} gradient evaluations in "
        f"{seconds['solve']:.2f} s ({seconds['total']:.1f} s in all)"
    )
    epochs = f"{report['epoch']:,}" + (f" of {report['epochs']:,}" if report["epochs"] else "")
    title = f"{report['name']}: {report['algorithm']}, seed {report['seed']}"
    title += f", {status} at epoch {epochs}"
    *usual, cost = lines.items()
    own = [(name, _number(by_name(report["final"], name))) for name in report.get("metrics", [])]
    _print(
        title,
        [*usual, *own, cost],
        "resume" if status == "interrupted" else "plot",
        report["directory"],
    )


def optimum(report: OptimumReport) -> None:
    final, figures = report["final"], _figures(report)
    lines = {
        "V*": f"{_number(final['free_energy'], 5)} (estimate, by {_method(final['method'])})",
        "interval": _interval(final),
        "lower end": final["lower_basis"],
        "upper end": final["upper_basis"],
    } | {key: text for key, text in figures.items() if key.endswith(("loss", "score"))}
    lines["cost"] = f"{report['seconds']['total']:.1f} s"
    _print(f"{report['name']}: the optimum", lines.items(), "plot", report["directory"])


def exact(report: OptimumReport) -> None:
    lines = _figures(report) | {
        "error in V*": f"{_number(report['final']['error_estimate'], 2)} (estimate)"
    }
    if flow := report.get("flow"):
        lines["the flow's gap"] = (
            f"falls at rate {flow['fitted_rate']:.3g} (α is {flow['learning_rate']:g}), and "
            f"{'stays under' if flow['bound_holds'] else 'exceeds'} the theorem's bound"
        )
    lines["figures"] = ", ".join(report.get("figures", [])[-1:])
    _print(f"{report['name']}: the exact optimum", lines.items(), "plot", report["directory"])


def _spread(spread: Spread | None) -> str:
    if spread is None:
        return "-"
    low, high = _number(spread["min"], 3), _number(spread["max"], 3)
    return _number(spread["median"], 3) + (
        "" if spread["min"] == spread["max"] else f"\n{low}..{high}"
    )


def _troubles(row: Summary) -> str:
    statuses = row["statuses"]
    counts = {status: statuses.count(status) for status in statuses if status != "finished"}
    counts |= {"warned": row["warned"], "unsettled": row["unsettled"]}
    return "\n".join(f"{count} {what}" for what, count in counts.items() if count) or "none"


def _median(spread: Spread | None) -> float | None:
    return spread["median"] if spread else None


def study(report: StudyReport) -> None:
    rows = report["summary"]
    loss = "validation_loss" if any(row["validation_loss"] for row in rows) else "train_loss"
    measures = {loss.replace("_", " "): loss, "V^σ": "free_energy"}
    gaps = ["gap to V*"] * any(row["gap"] for row in rows)
    metrics = list(dict.fromkeys(name for row in rows for name in row["metrics"]))

    def gap(row: Summary) -> str:
        if not (row["gap"] and (best := row["optimum"])):
            return "-"
        text = _percent(row["gap"]["median"], best)
        ends = (_percent(_median(end), best) for end in (row["gap_lower"], row["gap_upper"]))
        return (
            f"{text}\n{'..'.join(ends)}"
            if "lower" in best
            else f"{_number(row['gap']['median'], 3)}\n{text}"
        )

    def line(row: Summary) -> list[str]:
        return [
            row["label"].replace(", ", "\n") if row["values"] else row["label"],
            *(_spread(spread_of(row, key)) for key in measures.values()),
            *(gap(row) for _ in gaps),
            *(_spread(row["metrics"].get(name)) for name in metrics),
            _number(_median(row["seconds"]), 3),
            _number(_median(row["gradient_evaluations"]), 3),
            _troubles(row),
        ]

    seeds = len(rows[0]["statuses"])
    over = f"; median and range over {seeds} seeds" if seeds > 1 else ""
    print(printable(f"{report['name']}: {report['status']}{over}"))
    print_table(
        ["", *measures, *gaps, *metrics, "seconds", "gradients", "warnings"], map(line, rows)
    )
    if any(is_bound(row["entropy_method"]) for row in rows):
        print("Past 6 coordinates V^σ is a lower bound, except for newton.")
    if any("lower" in (row["optimum"] or {}) for row in rows):
        print("Under each gap stands its interval, which comes from that of V*.")
    for row in rows[:10]:
        if row["warning"]:
            display.say(f"Warning: {row['label']}: {row['warning']}")
    print(
        printable(
            f"Runs, summary.csv{' and figures' * ('figures' in report)}: {report['directory']}"
        )
    )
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


def listing(report: Listing) -> None:
    for problem in report["unreadable"]:
        display.say(f"Warning: {problem}")
    if not report["runs"]:
        print(printable(f"There are no runs under {report['directory']}. Try: efp run sine"))
        return
    usual = _usual(report["differences"])

    def line(one: RunReport, values: dict[str, Any]) -> list[str]:
        return [
            os.path.relpath(one["directory"], report["directory"]),
            one["status"],
            _number(one["final"]["validation_loss"], 3),
            _number(one["final"]["free_energy"], 3),
            _settings(
                {
                    key: value
                    for key, value in values.items()
                    if value not in (None, [], usual.get(key))
                },
                used=page_width() // 2,
            ),
        ]

    header = ["run", "status", "validation", "V^σ", "settings that differ"]
    print_table(header, map(line, report["runs"], report["differences"]))
    if shared := _settings({key: value for key, value in usual.items() if value is not None}):
        print(printable(textwrap.fill(f"Unless stated: {shared}", 79)))


def init(record: InitReport) -> None:
    print("Trial runs, scored on training rows that each held out:")
    print_table(
        ["temperature", "loss", "score", ""],
        (
            [
                _number(one["temperature"]),
                _number(one["loss"], 3),
                _scores(one["scores"]),
                "chosen" * (one["temperature"] == record["temperature"]),
            ]
            for one in record["trials"]
        ),
    )
    print(printable(f"Wrote {record['spec']}: {record['description']}."))
    print(printable(f"Next: {command('run', record['spec'])}"))
