"""From the user's table to a data set: choosing columns, holding out rows, fitting the scaling."""

import copy
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data, Dataset, Places, weighted
from efpcli.data.encoding import Column, Encoding
from efpcli.data.groups import numbered_anew, read_groups
from efpcli.data.needs import Needs
from efpcli.data.remarks import absent_classes, columns_note
from efpcli.data.tables.cells import MOST_LEVELS, ColumnReader
from efpcli.data.tables.doubts import far_values, table_notices, twin_labels
from efpcli.data.tables.formats import read_table
from efpcli.data.tables.table import SEPARATOR, Reading, Table, TextColumn, counted, texts_of
from efpcli.errors import InputError, SettingError
from efpcli.jit.kernels.machine import require_memory
from efpcli.results.notices import Notice, note, noticed
from efpcli.spec.schema import TableData

_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.I)
_AS_WRITTEN = "problem.data.categorical"
_USUAL_HELD_OUT = 0.2
"""The share of rows on which a built-in model is scored."""


def _refuse_totals(table: Table) -> None:
    """Refuse a table that ends in a total.

    A spreadsheet's last row of sums would be learnt as one more case.
    """
    for index, column in enumerate(table.columns):
        if isinstance(column, TextColumn) and column.pieces:
            last = column.pieces[-1].rpartition(SEPARATOR)[2].strip()
            if _TOTAL.fullmatch(last) and sum(text == last for text in texts_of(column)) == 1:
                reason = f"'{last}' marks a row of sums. Remove it, or move it up if it is a case"
                raise table.error(len(table) - 1, index, reason)


def _positions(table: Table, settings: TableData, key: str) -> list[int]:
    try:
        names = getattr(settings, key) or []
        return list(dict.fromkeys(map(table.find, [names] if isinstance(names, str) else names)))
    except InputError as error:
        raise SettingError(f"problem.data.{key}", str(error)) from None


def _weights(cells: ColumnReader, settings: TableData, fills: bool) -> Array:
    """Read the weight of each row, which is 1 where the spec names no column."""
    table = cells.table
    if not settings.weight:
        return np.ones(len(table))
    index = _positions(table, settings, "weight")[0]
    weights = cells.numbers(index)
    if not fills and np.isnan(weights).any():  # a row of nothing but gaps needs no weight
        gaps = [cells.labels(column)[1] < 0 for column in range(len(table.names))]
        weights[np.all(gaps, axis=0)] = 0
    bad = ~((weights >= 0) & (weights < np.inf))
    if bad.any():
        row = int(bad.argmax())
        sign = "negative" if weights[row] < 0 else "infinite"
        fault = "is missing" if np.isnan(weights[row]) else f"{weights[row]:g} is {sign}"
        raise table.error(row, index, f"the weight {fault}. A weight of 0 leaves a row out")
    if len(table) and not weights.any():
        raise table.error(0, index, "the weight is 0, as is that of every other row")
    return weights


def _target(cells: ColumnReader, index: int, task: str) -> Column:
    name = cells.table.names[index]
    kind = cells.kind(index)
    if task == "regression":
        if kind != "number":
            reason = f"column '{name}' holds no numbers; for classes, use the loss cross_entropy"
            raise SettingError("problem.data.target", reason)
        return Column(name)
    levels, codes = cells.labels(index)
    if not 2 <= len(levels) <= MOST_LEVELS:
        reason = f"'{name}' has {counted(len(levels), 'label')}; classes number 2 to {MOST_LEVELS}"
        raise SettingError("problem.data.target", reason)
    if kind == "number" and np.bincount(codes[codes >= 0]).min() == 1:
        _refuse_stray_word(cells, index, levels, codes)
    return Column(name, levels, originals=_originals(cells.table, index, codes))


def _originals(table: Table, index: int, codes: Array) -> list[Any] | None:
    """Return each level as it went in, if the column came from an array."""
    kind = table.types.get(table.names[index], "").removeprefix("category of ")
    if not kind:
        return None
    texts = list(texts_of(table.columns[index]))
    found, rows = np.unique(codes, return_index=True)
    read: dict[str, Callable[[str], Any]] = {
        "bool": lambda text: text == "True",
        "int": lambda text: int(text.removesuffix(".0")) if "e" not in text else int(float(text)),
        "float": float,
        "text": str,
    }
    return [read[kind](texts[row]) for row in rows[found >= 0]]


def _refuse_stray_word(cells: ColumnReader, index: int, levels: list[str], codes: Array) -> None:
    """Refuse a lone word in a column of numbered classes.

    Among numbered classes, a word that occurs once is a slip, not a class.
    """
    for place, label in enumerate(levels):
        rows = np.flatnonzero(codes == place)
        if label[0].isalpha() and len(rows) == 1:
            raise cells.table.error(int(rows[0]), index, f"'{label}' is not a number like the rest")


def _feature(cells: ColumnReader, index: int, categorical: bool, chosen: bool) -> Column | str:
    """Return the column, or why it is left out. One that the user chose is never left out."""
    name = cells.table.names[index]
    kind = cells.kind(index)
    if not chosen and not categorical:
        if kind in ("empty", "date"):
            return "empty" if kind == "empty" else "dates"
        if cells.is_identifier(index):
            return "identifiers"
    if kind == "number" and not categorical:
        return Column(name)
    if kind == "date" and not categorical:
        return Column(name, is_date=not cells.counts_days(index))
    levels, codes = cells.labels(index)
    filled = int((codes >= 0).sum())
    if chosen or categorical:
        return Column(name, levels)
    if len(levels) > min(MOST_LEVELS, max(10, filled / 2)) or len(levels) == filled > 3:
        return "identifiers or free text"
    return Column(name, levels)


def _hold_out(
    rows: Array, settings: TableData, classes: Array | None, unit: str = "row"
) -> tuple[Array, Array]:
    """Return training and validation rows, each in the file's order."""
    fraction = settings.validation if isinstance(settings.validation, float) else 0
    held = max(1, round(fraction * len(rows))) if fraction else 0
    if len(rows) - held < 2:
        reason = f"{counted(len(rows) - held, unit)} would be left for training; 2 is the least"
        raise SettingError("problem.data.validation" if held else "problem.data.path", reason)
    order = np.random.default_rng(settings.seed).permutation(rows)
    if not (settings.stratify and held):
        return np.sort(order[held:]), np.sort(order[:held])
    if classes is None:
        raise SettingError("problem.data.stratify", "only classes can keep their shares")
    # Each class has a row on each side, if it has two.
    members = [order[classes[order] == code] for code in np.unique(classes[rows])]
    taken = [one[: min(max(1, round(fraction * len(one))), len(one) - 1)] for one in members]
    validation = np.sort(np.concatenate(taken))
    return np.setdiff1d(rows, validation), validation


def _hold_out_groups(rows: Array, groups: Array, settings: TableData) -> tuple[Array, Array]:
    """Return training and validation rows, where each group lies wholly on one side."""
    is_held = np.isin(groups[rows], _hold_out(np.unique(groups[rows]), settings, None, "group")[1])
    return rows[~is_held], rows[is_held]


def _groups(
    cells: ColumnReader, settings: TableData, weights: Array, rows: Array, notes: list[Notice]
) -> Array | None:
    """Return each row's group, if the spec names a column for that. A group has one weight."""
    if not settings.group:
        return None
    table = cells.table
    index = _positions(table, settings, "group")[0]
    labels, groups = read_groups(cells, index, rows)
    if index not in _categorical(table, settings):
        notes += twin_labels(settings.group, labels, _AS_WRITTEN)
    uneven = np.flatnonzero(weights != weights[groups])
    uneven = uneven[np.isin(groups[uneven], groups[rows])]
    if len(uneven):
        reason = (
            "a weight counts a whole group, but this differs from that of the group's first row"
        )
        raise table.error(int(uneven[0]), _positions(table, settings, "weight")[0], reason)
    return groups


def _varies(values: Array) -> bool:
    """Whether the values vary by more than rounding, in the precision that the values seem to have
    had.
    """
    low = float(values.min())
    high = float(values.max())
    if low == high or (low.is_integer() and high.is_integer()):
        return low < high
    single = abs(high) < 1e30 and float(np.float32(low)) == low and float(np.float32(high)) == high
    return high - low > (3e-7 if single else 4e-15) * max(abs(low), abs(high))


def _fit(column: Column, values: Array, weights: Array, settings: TableData) -> bool:
    """Set the scaling from the training rows, and say whether the column varies there."""
    known = np.isfinite(values)
    present = values[known]
    weights = weights[known]
    varies = bool(len(present)) and _varies(present)
    if column.levels is None and len(present):
        column.filler = float(np.average(present, weights=weights))
        if settings.standardize:
            spread = math.sqrt(np.average((present - column.filler) ** 2, weights=weights))
            column.centre = column.filler
            column.scale = (varies and spread) or 1.0
    return varies or bool(np.isinf(values).any())


def _complete(
    table: Table, targets: list[Array], weights: Array, needs: Needs, notes: list[Notice]
) -> Array:
    """Return the rows that have their targets and some weight, and that the model can take."""
    rows = np.flatnonzero(weights > 0)
    gaps = np.asarray(np.isnan(np.reshape(targets, (len(targets), len(weights)))).any(axis=0))
    if gaps.any():
        places = Places.of(table, np.flatnonzero(gaps))
        text = f"{counted(int(gaps.sum()), 'row')} left out: missing target, on {places}"
        notes.append(note("missing_target", text))
    rows = rows[~gaps[rows]]
    places = Places.of(table, rows)
    skipped = np.isin(places.numbers, [n for origin, n in needs.skipped if origin == table.origin])
    if skipped.any():
        text = f"{counted(int(skipped.sum()), 'row')} left out, as a gap leaves the model"
        notes.append(note("rows_left_out", f"{text} without a value: {places.take(skipped)}"))
    return np.asarray(rows[~skipped])


def _rows(
    encoding: Encoding, features: list[Array], targets: list[Array], weights: Array, rows: Array
) -> Data:
    require_memory(24 * len(rows) * encoding.inputs, "problem.data.features", "the encoded rows")
    z = encoding.z([values[rows] for values in features])
    return weighted(z, encoding.y([values[rows] for values in targets], len(rows)), weights[rows])


def _reader(
    table: Table, settings: TableData, infinite: bool, habit: str | None = None
) -> ColumnReader:
    return ColumnReader(table, settings.decimal, habit, settings.missing or (), infinite)


def _read_targets(cells: ColumnReader, encoding: Encoding, needs: Needs) -> list[Array]:
    strict = copy.copy(cells)
    strict.infinite = needs.infinite_targets
    return [column.read(strict) for column in encoding.targets]


def _categorical(table: Table, settings: TableData) -> list[int]:
    declared = (
        index
        for index, name in enumerate(table.names)
        if table.types.get(name, "").startswith("category")
    )
    return [*_positions(table, settings, "categorical"), *declared]


def _doubts(
    table: Table, settings: TableData, columns: list[Column], values: list[Array]
) -> list[Notice]:
    """Return what was assumed of a table, and what its columns leave in doubt."""
    categorical = _categorical(table, settings)
    found = table_notices(table, categorical)
    for column in columns:
        if column.levels and table.find(column.name) not in categorical:
            found += twin_labels(column.name, column.levels, _AS_WRITTEN)
    if settings.missing is None:
        pairs = zip(columns, values, strict=True)
        found += far_values(table, [(one.name, read) for one, read in pairs if one.levels is None])
    return found


def _second_file(
    path: Path, encoding: Encoding, settings: TableData, needs: Needs, notes: list[Notice]
) -> tuple[Data, Places, Array | None]:
    names = [column.name for column in (*encoding.features, *encoding.targets)]
    names += settings.bookkeeping
    table = read_table(path, Reading(names, getattr(settings, "header", None)))
    cells = _reader(table, settings, encoding.infinite, encoding.decimal)
    _refuse_totals(table)
    features = [column.read(cells) for column in encoding.features]
    targets = _read_targets(cells, encoding, needs)
    doubts = _doubts(table, settings, encoding.targets + encoding.features, targets + features)
    notes += [one for one in doubts if one not in notes]
    if encoding.classes and (targets[0] < 0).any():
        unknown = targets[0] < 0
        index = table.find(encoding.targets[0].name)
        raise table.error(int(unknown.argmax()), index, "the training file lacks this class")
    weights = _weights(cells, settings, encoding.fills)
    rows = _complete(table, targets, weights, needs, notes)
    notes += encoding.gaps([values[rows] for values in features], "validation file, ")
    groups = _groups(cells, settings, weights, rows, notes)
    data = _rows(encoding, features, targets, weights, rows)
    return data, Places.of(table, rows), None if groups is None else groups[rows]


def _roles(
    cells: ColumnReader, settings: TableData, task: str | None
) -> tuple[str, list[int], list[int]]:
    """Return the task, the target columns, and the feature columns if the spec names them."""
    table = cells.table
    targets = _positions(table, settings, "target")
    chosen = _positions(table, settings, "features")
    if set(targets) & set(chosen):
        raise SettingError("problem.data.features", "the target cannot be a feature too")
    for key in ("weight", "group"):
        if set(_positions(table, settings, key)) & {*targets, *chosen}:
            reason = f"the {key} cannot be a feature or a target too"
            raise SettingError(f"problem.data.{key}", reason)
    if task == "density" or (task is None and not targets):
        if targets and chosen:
            raise SettingError("problem.data.target", "a density has features, and no target")
        return "density", [], chosen or targets
    if not targets:
        reason = f"name the column to predict, from: {', '.join(table.names[:20])}"
        raise SettingError("problem.data.target", reason)
    labels = cells.kind(targets[0]) == "text" or targets[0] in _categorical(table, settings)
    task = task or ("classification" if labels else "regression")
    if task == "classification" and len(targets) > 1:
        raise SettingError("problem.data.target", "classes come from one column")
    return task, targets, chosen


def _add_features(
    cells: ColumnReader,
    settings: TableData,
    encoding: Encoding,
    places: list[int],
    fit: Callable[[Column, Array], bool],
    needs: Needs,
    notes: list[Notice],
) -> list[Array]:
    """Add to the encoding those of some columns that serve as features, and return their values."""
    table = cells.table
    categorical = _categorical(table, settings)
    chosen = bool(settings.features) or (encoding.task == "density" and bool(settings.target))
    features = []
    constants = []
    for index in places:
        name = table.names[index]
        found = _feature(cells, index, index in categorical, chosen)
        if found == "empty" and needs.is_formula and not cells.is_identifier(index):
            found = Column(name)
        if isinstance(found, Column) and encoding.task == "density" and found.levels is not None:
            found = "text, in a density"
        if isinstance(found, Column):
            values = found.read(cells)
            varies = fit(found, values)
            if not varies and chosen and found.levels is None:
                constants.append(found.name)
            found.is_constant = not (varies or chosen)
            if needs.is_formula or not found.is_constant:
                encoding.features.append(found)
                features.append(values)
                continue
            found = "constant"
        encoding.left_out.setdefault(found, []).append(name or f"column {index + 1}")
    if constants:
        notes.append(note("constant_column", columns_note(constants, "constant")))
    for why, names in encoding.left_out.items():
        notes.append(note("columns_left_out", columns_note(names, f"left out ({why})")))
    if not encoding.inputs:
        reasons = ["no column serves as a feature", *noticed(notes)["notes"]]
        raise SettingError("problem.data.path", "; ".join(reasons))
    return features


def _share_scale(encoding: Encoding, one_scale: bool) -> None:
    """Fit the features' scales to each other, once each has its own spread as its scale."""
    columns = encoding.features
    if one_scale:
        spread = math.sqrt(np.mean([column.scale**2 for column in columns]))
        for column in columns:
            column.scale = spread
    if encoding.task != "density":
        # Then |z|² is about 1 however many columns there are, and one set of defaults serves.
        count = sum(not column.is_constant for column in columns)
        for column in columns:
            column.scale *= math.sqrt(count or 1)


def _chosen(settings: TableData, needs: Needs, task: str) -> dict[str, float | bool]:
    """Return the value of each setting that is `auto`. Nothing is done to a formula's rows."""
    is_scored = not (needs.is_formula or task == "density" or settings.weight)
    usual: dict[str, float | bool] = {
        "validation": _USUAL_HELD_OUT if is_scored else 0.0,
        "stratify": task == "classification" and not settings.group,
        "standardize": needs.scales and not settings.group,
    }
    return {key: value for key, value in usual.items() if getattr(settings, key) == "auto"}


def from_table(table: Table, settings: TableData, needs: Needs) -> Dataset:
    """Make a data set of a table, as a model needs it."""
    _refuse_totals(table)
    cells = _reader(table, settings, needs.is_formula)
    task, target_places, named = _roles(cells, settings, needs.task)
    chosen = _chosen(settings, needs, task)
    settings = settings.model_copy(update=chosen)
    if settings.group:
        settings = settings.model_copy(update={"standardize": False})
    encoding = Encoding(
        task=task,
        features=[],
        targets=[_target(cells, index, task) for index in target_places],
        decimal=cells.decimal,
        missing=settings.missing or [],
        offered=[name for i, name in enumerate(table.names) if i not in target_places],
        by_position=not table.named,
        fills=not (task == "density" or needs.is_formula),
        infinite=needs.is_formula,
        group=settings.group,
    )
    notes: list[Notice] = []
    targets = _read_targets(cells, encoding, needs)
    weights = _weights(cells, settings, encoding.fills)
    complete = _complete(table, targets, weights, needs, notes)
    groups = _groups(cells, settings, weights, complete, notes)
    if groups is None:
        train, held = _hold_out(complete, settings, targets[0] if encoding.classes else None)
    else:
        train, held = _hold_out_groups(complete, groups, settings)

    def fit(column: Column, values: Array) -> bool:
        used = values[complete]
        column.is_finite = not (np.isinf(used) if encoding.fills else ~np.isfinite(used)).any()
        return _fit(column, values[train], weights[train], settings)

    for column, values in zip(encoding.targets, targets, strict=True):
        fit(column, values)
    taken = [*target_places, *map(table.find, settings.bookkeeping)]
    places = named or [i for i in range(len(table.names)) if i not in taken]
    features = _add_features(cells, settings, encoding, places, fit, needs, notes)
    if settings.standardize:
        _share_scale(encoding, needs.one_scale)
    notes[:0] = _doubts(table, settings, encoding.targets + encoding.features, targets + features)
    notes += encoding.gaps([values[complete] for values in features])
    rows = _rows(encoding, features, targets, weights, train)
    if isinstance(settings.validation, Path):
        validation, others, held_groups = _second_file(
            settings.validation, encoding, settings, needs, notes
        )
    else:
        validation = _rows(encoding, features, targets, weights, held)
        others = Places.of(table, held)
        held_groups = None if groups is None else groups[held]
    notes += absent_classes(encoding, rows, validation)
    data = Dataset(rows, validation, encoding, notes, chosen=chosen)
    data.places = Places.of(table, train), others
    if groups is not None and held_groups is not None:
        data.groups = numbered_anew(groups[train]), numbered_anew(held_groups)
    return data
