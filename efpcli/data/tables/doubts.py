"""What a table may mean in two ways. Each doubt is a warning, on which new work is refused."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.table import Table, listed
from efpcli.results.notices import Notice, note, warning

_NINES = re.compile(r"-?9{2,}8?(\.9+)?")
_CODES, _HUGE = (0, 1, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31), 1e20
"""What else instruments and programs write for a gap: the ends of their types."""
_FEWEST_VALUES = 10
"""Fewer do not show how far the values usually reach."""


def table_notices(table: Table, categorical: Collection[int]) -> list[Notice]:
    """Return what was assumed of a file. Labels that are taken as written begin no comment."""
    settled = ("comments_read",) if 0 in categorical else ()
    return [one for one in table.notices if one["code"] not in settled]


def twin_labels(name: str, labels: Iterable[str], key: str) -> Iterator[Notice]:
    """Ask about labels that differ only in case or form, as a slip does, and as aa and AA do."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().strip("."), label)
        if twin != label:
            text = (
                f"'{name}' has the labels '{twin:.60}' and '{label:.60}'. If they are one, spell "
                f"them alike. If they are two, list the column under {key}"
            )
            yield warning("similar_labels", text)
            return


def _far_value(values: Array) -> float | None:
    """Return an extreme that lies far from all other values. Nines need not lie so far."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_VALUES or len(np.unique(values[:1000])) <= 3:
        return None
    for extreme in (values.min(), values.max()):
        rest = values[values != extreme]
        low = rest.min()
        high = rest.max()
        # What is mostly 0, as rain or a pixel's ink is, has a long tail upward by its nature.
        is_tail = extreme > 0 and 2 * np.count_nonzero(rest) < len(rest)
        once, repeated = (3, 1) if _NINES.fullmatch(f"{extreme:.10g}") else (100, 5)
        factor = once if len(rest) == len(values) - 1 else repeated
        if max(low - extreme, extreme - high) > factor * (high - low) and not is_tail:
            return float(extreme)
    return None


def far_values(table: Table, columns: Iterable[tuple[str, Array]]) -> list[Notice]:
    """Ask about a far value of some named columns that looks like a code, or else tell of any."""
    told = []
    for name, values in columns:
        far = _far_value(values)
        if far is None:
            continue
        if _NINES.fullmatch(f"{far:.10g}") or abs(far) in _CODES or abs(far) >= _HUGE:
            reason = (
                f"{far:.10g} lies far from all other values, as a code for a gap does. If it is "
                f"one, set problem.data.missing to [{far:.10g}]; if it is a value, to []"
            )
            place = table.error(int(np.argmax(values == far)), table.find(name), reason)
            return [warning("suspect_value", str(place))]
        told.append(f"{far:.10g} in '{name:.60}'")
    text = f"far from all other values, and taken as written: {listed(told)}"
    return [note("suspect_value", text)] if told else []
