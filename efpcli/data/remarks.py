"""What the user should know of a table that could be read."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.data.encoding import Column, Encoding
from efpcli.results.notices import Notice, note, warning
from efpcli.tables.table import counted

_MOST_NOTES, _LONGEST_NOTE = 20, 300
"""About a screenful."""


def near_twins(encoding: Encoding) -> Iterator[Notice]:
    """Tell of labels that differ only in case or form.

    Labels such as a and A may be meant to differ, so they are kept apart, and pointed out.
    """
    for column in (*encoding.features, *encoding.targets):
        seen: dict[str, str] = {}
        for label in column.levels or []:
            loose = unicodedata.normalize("NFKC", label).casefold().strip(".")
            twin = seen.setdefault(loose, label)
            if twin != label:
                text = f"'{column.name}': '{twin}' and '{label}' are different labels"
                yield note("similar_labels", text)


def suspects(column: Column, values: Array) -> Iterator[Notice]:
    """Tell of extreme values that may stand for gaps.

    A value that lies alone, far beyond the rest, is often a code for a gap.
    """
    if column.levels is not None or len(values) < 10 or np.isnan(values).all():
        return
    for extreme in (np.nanmin(values), np.nanmax(values)):
        same = values == extreme
        count = int(np.count_nonzero(same))
        low, high = (
            pick.reduce(values, where=~same, initial=start)
            for pick, start in ((np.fmin, np.inf), (np.fmax, -np.inf))
        )
        nines = re.fullmatch(r"-?9{2,}8?(\.9+)?", f"{extreme:.10g}")
        once, repeated = (3, 1) if nines else (100, 5)
        factor = repeated if count > 1 else once
        far = low < high and max(low - extreme, extreme - high) > factor * (high - low)
        if far and len(np.unique(values[:1000])) > 3:
            yield note(
                "suspect_value",
                f"'{column.name}': {extreme:g} occurs {counted(count, 'time')}, far from the other "
                f"values ({low:.4g} to {high:.4g}). If it marks a gap, list it under "
                f"problem.data.missing",
            )


def absent_classes(
    encoding: Encoding, train: Data, validation: Data, stratified: bool
) -> Iterator[Notice]:
    for side, rows, effect in (
        ("training", train, "so it cannot be learnt"),
        ("validation", validation, "so the score says nothing of it"),
    ):
        if encoding.classes and len(rows.y):
            seen = encoding.truth_in_units(rows.y).sum(axis=0)
            absent = [
                f"'{label}'"
                for label, found in zip(encoding.classes, seen, strict=True)
                if not found
            ]
            if absent:
                advice = (
                    "" if stratified else " problem.data.stratify: true keeps each class's share."
                )
                text = f"No {side} row has the class {listed(absent, ' or ')}, {effect}.{advice}"
                yield warning("absent_class", text)


def listed(names: list[str], parting: str = ", ", most: int = 8) -> str:
    return parting.join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )


def shortened(notes: list[Notice]) -> list[Notice]:
    """Return the first notes, each cut to a length that is still read, and a count of the rest."""
    kept = notes[:_MOST_NOTES]
    for one in kept:
        if len(one["text"]) > _LONGEST_NOTE:
            one["text"] = f"{one['text'][: _LONGEST_NOTE - 1]}…"
    more = len(notes) - len(kept)
    if more:
        kept.append(note("more_notes", f"… and {counted(more, 'more note')} of these kinds"))
    return kept


def scaling(encoding: Encoding, rows: Data, reader: str, is_likelihood: bool) -> list[Notice]:
    """Tell that the user's function `reader` gets scaled values.

    That is a warning for a likelihood, whose meaning it changes, and for counts.
    """
    columns = [*encoding.features, *encoding.targets]
    if all(one.centre == 0 and one.scale == 1 for one in columns):
        return []
    remedy = "For the table's own values, set problem.data.standardize: false"
    # Whole numbers among the inputs of a regression are mostly ages or years, and scale harmlessly.
    outcomes = encoding.targets or encoding.features
    values = rows.y if encoding.targets else rows.z
    for column, scaled in zip(outcomes, values.T, strict=False):
        own = scaled[np.isfinite(scaled)] * column.scale + column.centre
        are_counts = (own > -0.5).all() and np.allclose(own, np.rint(own), 0, 1e-6)
        if column.centre and are_counts and not column.is_constant:
            text = (
                f"'{column.name}' holds counts, which reach {reader} centred, so many are negative"
            )
            return [warning("scaled_counts", f"{text}. {remedy}.")]
    make = warning if is_likelihood else note
    return [make("scaled_data", f"{reader} gets the data centred and scaled. {remedy}.")]
