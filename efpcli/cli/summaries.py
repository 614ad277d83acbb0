"""Results, in words, on standard output. Warnings and notes go to standard error."""

import math
import operator
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from efpcli.api.progress import display, printable
from efpcli.results.optimum import OptimumFinal, OptimumReport, percent_of
from efpcli.results.report import Report, is_bound
from efpcli.results.run import Gap, RunReport, by_name, optimum_of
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
    "cooling_and_dual": "cooling, and the tangent",
}
_NAME_WIDTH, _MOST_ATOMS, _MOST_COLUMNS = 18, 16, 24


def emit(record: Record, as_json: bool, in_words: Callable[[Record], None]) -> None:
    display.close()
    for one in sorted(record.get("notices", []), key=operator.itemgetter("level")):
        display.tell(one)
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


def _with_error(value: float | None, error: float | None) -> str:
    """Return a figure and its error, with no more digits than the error leaves a meaning to."""
    if value is None or not error:
        return _number(value, 5)
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{_number(value, min(digits, 9))} ± {_number(error, 2)}"


def _figures(report: RunReport | OptimumReport) -> Lines:
    final = report["final"]
    least = "at least " if is_bound(final["entropy_method"]) else ""
    method = _method(final["entropy_method"])
    # At the temperature 0, V^σ is F itself.
    energy = least * (final["free_energy"] != final["train_loss"])
    last = _with_error(final["free_energy"], by_name(final, "standard_error"))
    late = cast(RunReport, report).get("late")
    if late and late["free_energy"] != final["free_energy"] and final.get("settled"):
        mean = _with_error(late["free_energy"], late["standard_error"])
        energy += f"{mean} over the late epochs; {last} at the last"
    else:
        energy += last + " (standard error)" * ("±" in last)
    return {
        "train loss": _number(final["train_loss"]),
        "validation loss": final["validation_loss"] is not None
        and _number(final["validation_loss"]),
        f"{report['scored_on']} score": _scores(report["scores"]),
        "trivial predictor": _scores(report.get("trivial_scores", {})),
        "entropy H(m|g)": f"{least}{_number(final['entropy'])} ({method})",
        "free energy V^σ": energy,
    }


def _columns(report: Report) -> Lines:
    """Say which column of the table is which entry of z."""
    columns = report.get("columns")
    if not columns:
        return {}
    entries = [f"z[{place}] {name}" for place, name in enumerate(columns["z"])]
    if len(entries) > _MOST_COLUMNS:
        entries[_MOST_COLUMNS - 2 : -1] = ["…"]
    return {
        "columns": ", ".join(entries),
        "left out": ", ".join(columns["left_out"][:_MOST_COLUMNS]),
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


def _in_units(gap: float | None, temperature: float | None) -> str:
    if gap is None:
        return "unknown"
    return f"{_number(gap / temperature, 2)} λ" if temperature else _number(gap, 3)


def _leading(report: RunReport) -> Gap:
    """Return the late gap. While a run still drifts, its last state is the better one to tell."""
    final = report["final"]
    return report["late"] if "late" in report and final.get("settled") else final


def _within_error(gap: Gap) -> bool:
    lower, upper = gap.get("gap_lower"), gap.get("gap_upper")
    return lower is not None and lower <= 0 <= (math.inf if upper is None else upper)


def _interval(best: OptimumFinal, digits: int = 5) -> str:
    ends = best["lower"], best["upper"]
    return " to ".join("unknown" if end is None else _number(end, digits) for end in ends)


def _gap(report: RunReport) -> dict[str, str]:
    best, found, temperature = optimum_of(report), _leading(report), report.get("temperature")
    if not best or (gap := found.get("gap")) is None:
        return {}
    bound = is_bound(report["final"]["entropy_method"]) and temperature != 0
    text = "at least " * bound + _number(gap, 3)
    if temperature:
        text += f", or {_in_units(gap, temperature)}"
    if math.isfinite(percent := percent_of(gap, best, temperature or 0)):
        text += f", or {percent:.1f}% of V*"
    if _within_error(found):
        text += (
            "; the bound on V^σ shows no gap, but there may be one"
            if bound
            else "; the run is within its error of the optimum"
        )
    lines = {"gap to optimum": text}
    if "gap_lower" in found:
        ends = (_in_units(end, temperature) for end in (found["gap_lower"], found["gap_upper"]))
        lines["its interval"] = f"{' to '.join(ends)}, with the run's noise and the doubt on V*"
    lines["V*"] = "at most about " * (best.get("lower", 0) is None) + _number(
        best["free_energy"], 5
    )
    if "lower" in best:
        lines["V*"] += f", from {_interval(best)} ({_method(best['method'])})"
    return lines


def run(report: RunReport) -> None:
    lines, seconds, status = _figures(report) | _gap(report), report["seconds"], report["status"]
    yes = "yes: it has stopped changing" + (
        "" if optimum_of(report) else ". Whether at the optimum, only --gap can tell"
    )
    lines["settled"] = {True: yes, False: "no", None: None}.get(report["final"].get("settled"))
    if "acceptance_rate" in report:
        lines["acceptance rate"] = f"{report['acceptance_rate']:.0%}"
    lines["interaction"] = "interaction" in report and f"computed by {report['interaction']}"
    lines |= _columns(report)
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


def _vector(values: list[float], digits: int = 4) -> str:
    shown = ", ".join(_number(value, digits) for value in values[:6]) + ", …" * (len(values) > 6)
    return shown if len(values) == 1 else f"({shown})"


def _phases(report: OptimumReport) -> dict[str, str]:
    phases = report.get("phases", [])
    return {
        f"phase {number}": f"V^σ {_number(one['free_energy'], 6)}, mean {_vector(one['mean'])}"
        for number, one in enumerate(phases if len(phases) > 1 else (), 1)
    }


def _atoms(report: OptimumReport) -> Lines:
    """List the heaviest atoms, in the order of their coordinates."""
    atoms = report.get("atoms", [])
    shown = sorted(sorted(range(len(atoms)), key=lambda i: -atoms[i][0])[:_MOST_ATOMS])
    lines: Lines = {"atoms": bool(atoms) and f"{len(atoms)}, in atoms.csv"}
    if len(shown) < len(atoms):
        lines["atoms"] = f"{lines['atoms']}; the {len(shown)} heaviest are"
    return lines | {
        f"  {i + 1}": f"weight {atoms[i][0]:<9.4g} at {_vector(atoms[i][1:], 5)}" for i in shown
    }


def optimum(report: OptimumReport) -> None:
    final, figures = report["final"], _figures(report)
    lines: Lines = {
        "V*": f"{_number(final['free_energy'], 5)} (estimate, by {_method(final['method'])})",
        "interval": _interval(final),
        "lower end": final["lower_basis"],
        "upper end": final["upper_basis"],
    } | {key: text for key, text in figures.items() if key.endswith(("loss", "score"))}
    if "atoms" in report:
        lines["V*"] = f"{_number(final['free_energy'], 7)} (F at the atoms)"
        lines["train loss"] = lines["upper end"] = None
        if (lower := final["lower"]) is not None:
            width = _number(final["free_energy"] - lower, 2)
            lines["interval"] = f"{_interval(final, 8)}, so the gap is at most {width}"
    if "log_likelihood" in final:
        total = _number(final["log_likelihood"], 9 if "atoms" in report else 6)
        lines["log-likelihood"] = f"{total}, over the training rows"
    lines |= _phases(report) | _atoms(report) | _columns(report)
    lines["cost"] = f"{report['seconds']['total']:.1f} s"
    _print(f"{report['name']}: the optimum", lines.items(), "plot", report["directory"])


def exact(report: OptimumReport) -> None:
    lines = _figures(report) | {
        "error in V*": f"{_number(report['final']['error_estimate'], 2)} (estimate)"
    }
    lines |= _phases(report) | _columns(report)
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
    gaps = ["gap to V*"] * any(row["gap"] for row in rows)
    metrics = list(dict.fromkeys(name for row in rows for name in row["metrics"]))

    def gap(row: Summary) -> str:
        late, ends = row["late"], (row["gap"], row["gap_lower"], row["gap_upper"])
        figures = [_median(end) for end in ends]
        if late:
            figures = [late.get("gap"), late.get("gap_lower"), late.get("gap_upper")]
        if figures[0] is None:
            return "-"
        value, lower, upper = (_in_units(one, row["temperature"]) for one in figures)
        return f"{value}\n{lower.removesuffix(' λ')}..{upper.removesuffix(' λ')}"

    def energy(row: Summary) -> str:
        if late := row["late"]:
            return _with_error(late["free_energy"], late["standard_error"]).replace(" ±", "\n±")
        return _spread(row["free_energy"])

    def line(row: Summary) -> list[str]:
        return [
            row["label"].replace(", ", "\n") if row["values"] else row["label"],
            energy(row),
            *(gap(row) for _ in gaps),
            _spread(spread_of(row, loss)),
            *(_spread(row["metrics"].get(name)) for name in metrics),
            _number(_median(row["seconds"]), 3),
            _number(_median(row["gradient_evaluations"]), 3),
            _troubles(row),
        ]

    seeds = len(rows[0]["statuses"])
    over = f"; median and range over {seeds} seeds" if seeds > 1 else ""
    print(printable(f"{report['name']}: {report['status']}{over}"))
    measures = ["V^σ", *gaps, loss.replace("_", " "), *metrics]
    print_table(["", *measures, "seconds", "gradients", "warnings"], map(line, rows))
    if any(row["late"] for row in rows):
        pooled = " and the seeds" * (seeds > 1)
        print(f"V^σ is the mean over the late epochs{pooled}, with its standard error.")
    if any(is_bound(row["entropy_method"]) for row in rows):
        print("Past 6 coordinates V^σ is a lower bound, except for newton.")
    if gaps:
        print("Under each gap stands its interval. One that holds 0 is within its error of V*.")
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


def _list(
    title: str,
    reports: Sequence[RunReport | OptimumReport],
    differences: list[dict[str, Any]],
    folder: str,
) -> None:
    """Print a table of directories, with the settings in which they differ."""
    usual = _usual(differences)
    rows = []
    for report, values in zip(reports, differences, strict=True):
        own = {k: v for k, v in values.items() if v not in (None, [], usual.get(k))}
        rows.append(
            [
                os.path.relpath(report["directory"], folder),
                report["status"],
                _number(report["final"].get("validation_loss"), 3),
                _number(report["final"]["free_energy"], 3),
                _settings(own, used=page_width() // 2),
            ]
        )
    energy = "V^σ" if title == "run" else "V*"
    print_table([title, "status", "validation", energy, "settings that differ"], rows)
    shared = _settings({key: value for key, value in usual.items() if value is not None})
    if shared:
        print(printable(textwrap.fill(f"Unless stated: {shared}", 79)))


def listing(report: Listing) -> None:
    folder = report["directory"]
    for problem in report["unreadable"]:
        display.say(f"Warning: {problem}")
    if report["runs"]:
        _list("run", report["runs"], report["differences"], folder)
    if report["optima"]:
        _list("optimum", report["optima"], report["optima_differences"], folder)
    if not (report["runs"] or report["optima"]):
        print(printable(f"There are no runs under {folder}. Try: efp run sine"))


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
