"""A study's table for a paper: LaTeX, Markdown or CSV, with each mean rounded by its error."""

import re
import sys
from collections.abc import Iterable

from tabulate import LATEX_ESCAPE_RULES, tabulate

from efpcli.api.progress import printable
from efpcli.results.numbers import number, rounded_by_error
from efpcli.results.run import by_name
from efpcli.results.study import Summary, digits_of, measures_of
from efpcli.store.files import print_csv

_LATEX = LATEX_ESCAPE_RULES | {"|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_BOUNDS = ("gap_lower", "gap_upper")
"""A gap's standard error leaves out the entropy's bias and the doubt on V*, which these hold."""
_IN_LATEX = {"free_energy": r"$V^\sigma$"}


def _pair(row: Summary, name: str, digits: dict[str, int]) -> tuple[str, str]:
    if name in _BOUNDS:
        end = by_name(row["late"] or {}, name)
        return "" if end is None else number(end, 2), ""
    found = row["averages"].get(name)
    return (
        rounded_by_error(found["mean"], found["standard_error"], digits[name])
        if found
        else ("", "")
    )


def _one_line(text: str) -> str:
    return printable(text).replace("\n", " ")


def _latex_text(text: str) -> str:
    return _one_line(text).translate(str.maketrans(_LATEX))


def _plain_figure(pair: tuple[str, str]) -> str:
    return " ± ".join(filter(None, pair)) or "-"


def _latex_figure(pair: tuple[str, str]) -> str:
    both = r" \pm ".join(filter(None, pair))
    return "$" + re.sub(r"e(-?\d+)", r" \\times 10^{\1}", both) + "$" if both else "--"


def _print(header: list[str], rows: Iterable[list[str]], form: str) -> None:
    sides = ["left", *["right"] * len(header)]
    print(tabulate(rows, ["", *header], form, disable_numparse=True, colalign=sides))


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", _one_line(text))


def print_for_paper(rows: list[Summary], form: str) -> None:
    measures = measures_of(rows)
    if "gap" in measures:
        after = measures.index("gap") + 1
        measures[after:after] = _BOUNDS
    own = {name for row in rows for name in row["metrics"]}
    titles = [name if name in own else name.replace("_", " ") for name in measures]
    digits = digits_of(rows)
    lines = [(row["label"], [_pair(row, name, digits) for name in measures]) for row in rows]
    if form == "csv":
        header = [part for name in measures for part in (name, f"{name}_error")]
        cells = ([label, *(part for pair in pairs for part in pair)] for label, pairs in lines)
        print_csv(sys.stdout, ["label", *header], cells)
    elif form == "markdown":
        header = [*map(_markdown_text, titles)]
        cells = ([_markdown_text(label), *map(_plain_figure, pairs)] for label, pairs in lines)
        _print(header, cells, "pipe")
    else:
        header = [
            _IN_LATEX.get(name) or _latex_text(title)
            for name, title in zip(measures, titles, strict=True)
        ]
        cells = ([_latex_text(label), *map(_latex_figure, pairs)] for label, pairs in lines)
        _print(header, cells, "latex_raw")
