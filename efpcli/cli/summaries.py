"""Results, in words, on standard output. Warnings and notes go to standard error."""

import os
import shlex
import sys
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from efpcli.cli.progress import display, printable

Record = dict[str, Any]
_SCORES = {
    "r2": "R²",
    "rmse": "RMSE",
    "accuracy": "accuracy",
    "log_likelihood": "mean log-likelihood",
}
_BOUND = "gaussian_lower_bound"


def command(*words: object) -> str:
    return shlex.join(["efp", *map(str, words)])


def emit(record: Record, as_json: bool, in_words: Callable[[Record], None]) -> None:
    display.close()
    for kind in ("note", "warning"):
        for text in record.get(f"{kind}s", []):
            display.say(f"{kind.capitalize()}: {text}")
    if as_json:
        from efpcli.store.files import to_json

        print(to_json(record))
    else:
        in_words(record)


def _number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e")


def _figures(report: Record) -> Record:
    final = report["final"]
    least = "at least " if final["entropy_method"] == _BOUND else ""
    energy = least + _number(final["free_energy"], 5)
    if final.get("standard_error") is not None:
        energy += f" ± {_number(final['standard_error'], 2)} (standard error)"
    method = final["entropy_method"].replace("_", " ")
    scores = (f"{_SCORES[key]} {_number(value)}" for key, value in report["scores"].items())
    return {
        "train loss": _number(final["train_loss"]),
        "validation loss": final["validation_loss"] is not None
        and _number(final["validation_loss"]),
        f"{report['scored_on']} score": ", ".join(scores),
        "entropy H(m|g)": f"{least}{_number(final['entropy'])} ({method})",
        "free energy V^σ": energy,
    }


def _print(title: str, lines: Record, *next_command: object) -> None:
    print(printable(title))
    for name, text in lines.items():
        if text:
            print(f"  {name:<18}{text}")
    print(printable(f"Next: {command(*next_command)}"))


def run(report: Record) -> None:
    lines, seconds, status = _figures(report), report["seconds"], report["status"]
    if (gap := report["final"].get("gap")) is not None:
        best = report["exact"]["free_energy"]
        lines["gap to optimum"] = (
            f"{_number(gap, 3)}, {gap / abs(best or 1):.1%} of V* = {_number(best, 5)}"
        )
    if "acceptance_rate" in report:
        lines["acceptance rate"] = f"{report['acceptance_rate']:.0%}"
    lines["cost"] = (
        f"{_number(report['gradient_evaluations'], 3)} gradient evaluations in "
        f"{seconds['solve']:.2f} s ({seconds['total']:.1f} s in all)"
    )
    epochs = f"{report['epoch']:,}" + (f" of {report['epochs']:,}" if report["epochs"] else "")
    title = f"{report['name']}: {report['algorithm']}, seed {report['seed']}"
    title += f", {status} at epoch {epochs}"
    _print(title, lines, "resume" if status == "interrupted" else "plot", report["directory"])


def exact(report: Record) -> None:
    lines = _figures(report) | {
        "error in V*": f"{_number(report['final']['error_estimate'], 2)} (estimate)"
    }
    if flow := report.get("flow"):
        lines["the flow's gap"] = (
            f"falls at rate {flow['fitted_rate']:.3g} (α is {flow['learning_rate']:g}), and "
            f"{'stays under' if flow['bound_holds'] else 'exceeds'} the theorem's bound"
        )
    lines["figures"] = ", ".join(report.get("figures", [])[-1:])
    _print(f"{report['name']}: the exact optimum", lines, "plot", report["directory"])


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(
        box=SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, padding=0
    )
    for name in header:
        table.add_column(Text(printable(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def _spread(spread: Record | None) -> str:
    if spread is None:
        return "-"
    low, high = (_number(spread[key], 3) for key in ("min", "max"))
    return _number(spread["median"], 3) + (
        "" if spread["min"] == spread["max"] else f"\n{low}..{high}"
    )


def _troubles(row: Record) -> str:
    statuses = row["statuses"]
    counts = {status: statuses.count(status) for status in statuses if status != "finished"}
    counts["warned"] = row["warned"]
    return "\n".join(f"{count} {what}" for what, count in counts.items() if count) or "none"


def study(report: Record) -> None:
    rows = report["summary"]
    loss = "validation_loss" if any(row["validation_loss"] for row in rows) else "train_loss"
    measures = {loss.replace("_", " "): loss, "V^σ": "free_energy"}
    gaps = ["gap to V*"] * any(row["gap"] for row in rows)

    def line(row: Record) -> list[str]:
        medians = ["gap"] * len(gaps) + ["seconds", "gradient_evaluations"]
        return [
            row["label"].replace(", ", "\n") if row["values"] else row["label"],
            *(_spread(row[key]) for key in measures.values()),
            *(_number(row[key] and row[key]["median"], 3) for key in medians),
            _troubles(row),
        ]

    seeds = len(rows[0]["statuses"])
    over = f"; median and range over {seeds} seeds" if seeds > 1 else ""
    print(printable(f"{report['name']}: {report['status']}{over}"))
    _table(["", *measures, *gaps, "seconds", "gradients", "warnings"], map(line, rows))
    if any(row["entropy_method"] == _BOUND for row in rows):
        print("V^σ is a lower bound, except for newton: there are too many dimensions for more.")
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


def _usual(differences: list[Record]) -> Record:
    """Where many settings differ, the values that most runs share are told only once."""
    if len(differences[0]) <= 3:
        return {}
    usual = {}
    for key in differences[0]:
        values = [one[key] for one in differences]
        middle = sorted(values, key=repr)[len(values) // 2]  # a majority always holds the middle
        if 2 * values.count(middle) > len(values):
            usual[key] = middle
    return usual


def _settings(values: Record) -> str:
    return " ".join(f"{key.removeprefix('problem.')}={value}" for key, value in values.items())


def listing(report: Record) -> None:
    for problem in report["unreadable"]:
        display.say(f"Warning: {problem}")
    if not report["runs"]:
        print(printable(f"There are no runs under {report['directory']}. Try: efp run sine"))
        return
    usual = _usual(report["differences"])

    def line(one: Record, values: Record) -> list[str]:
        return [
            os.path.relpath(one["directory"], report["directory"]),
            one["status"],
            *(_number(one["final"][key], 3) for key in ("validation_loss", "free_energy")),
            _settings(
                {key: value for key, value in values.items() if value not in (None, usual.get(key))}
            ),
        ]

    header = ["run", "status", "validation", "V^σ", "settings that differ"]
    _table(header, map(line, report["runs"], report["differences"]))
    if shared := _settings({key: value for key, value in usual.items() if value is not None}):
        print(printable(textwrap.fill(f"Unless stated: {shared}", 79)))
