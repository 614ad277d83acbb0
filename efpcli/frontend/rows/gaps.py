"""The rows on which a gap leaves a formula without a value.

A formula sees a gap as NaN. One that tests for it can still use the row's other entries.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import SettingError
from efpcli.frontend.files.function import UserFunction
from efpcli.frontend.statement import Part
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.likelihood import LogLikelihood
from efpcli.problem.terms.linear import potential_rows

Formula = Callable[[Array, Array], Array]
"""Takes a row of x and a row of data for each case, and gives a row of values for each."""
_PROBES, _NAN_PROBES = 1024, 8
"""Points at which a row may show a value: enough to meet a support that fills a hundredth of the
domain. A NaN that comes from a gap shows at almost any, so a few are asked for that."""


def spoilt_by_gaps(formula: Formula, rows: Array, points: Array) -> Array:
    """Tell of each row whether it has a gap, and the formula no value because of it.

    That is so if the formula is finite at none of the points, or if at one of them it is NaN with
    the gap but not without. A row of nothing but gaps tells nothing, whatever the formula gives.
    """
    gaps = np.isnan(rows)
    spoilt = np.asarray(gaps.all(axis=1) & gaps.any(axis=1))
    doubtful = np.flatnonzero(gaps.any(axis=1) & ~spoilt)
    known = np.isfinite(rows)
    usual = np.where(known, rows, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    has_value = np.zeros(len(rows), bool)
    for number, point in enumerate(points):
        if not len(doubtful):
            break
        x = np.tile(point, (len(doubtful), 1))
        with np.errstate(all="ignore"):
            values = formula(x, rows[doubtful])
            filled = formula(x, np.where(gaps[doubtful], usual, rows[doubtful]))
        has_value[doubtful] |= np.isfinite(values).all(axis=1)
        spoilt[doubtful] |= (np.isnan(values) & ~np.isnan(filled)).any(axis=1)
        is_settled = spoilt[doubtful] | (has_value[doubtful] & (number >= _NAN_PROBES))
        doubtful = doubtful[~is_settled]
    return np.asarray(spoilt | (gaps.any(axis=1) & ~has_value))


def log_of(likelihood: LogLikelihood) -> Formula:
    """Return a likelihood as a formula that is finite where it is positive, however small."""
    return lambda x, z: likelihood.raw(x, z)[:, None]


def probe_points(problem: MeasureProblem) -> Array:
    return problem.domain.far_and_near(np.random.default_rng(0), _PROBES, problem.reference.std)


class Reader(NamedTuple):
    """A function that reads the rows one at a time."""

    function: UserFunction | None
    """None for a built-in model."""
    formula: Formula
    """Finite where the function can be used: for a likelihood, it is the logarithm."""
    table: Callable[[Data], Array]
    """Gives some rows as it reads them."""


def is_mixture(part: Part) -> bool:
    return any(term.is_likelihood for term in part.problem.means.terms)


def readers_of(part: Part) -> Iterator[Reader]:
    piece = part.pieces.get("feature")
    feature = piece.model if piece else part.problem.feature
    if feature:
        formula = log_of(LogLikelihood(feature)) if is_mixture(part) else feature.values
        yield Reader(piece and piece.function, formula, lambda rows: rows.z)
    if "potential" in part.pieces:
        function, model, _ = part.pieces["potential"]
        yield Reader(function, model.values, functools.partial(potential_rows, model))


def _spoilt(part: Part, rows: Data) -> Array:
    """Tell of each row whether a gap spoils any term of F."""
    gaps = np.asarray(np.isnan(rows.z).any(axis=1))
    spoilt = np.zeros(len(gaps), bool)
    if not gaps.any():
        return spoilt
    points = probe_points(part.problem)
    for reader in readers_of(part):
        spoilt |= spoilt_by_gaps(reader.formula, reader.table(rows), points)
    functional = part.functional
    if functional:  # it is given all rows at once, so it takes all gaps or none
        x = points[:_NAN_PROBES]
        if not np.isfinite(functional.value(x, np.full(len(x), 1 / len(x)), Data(*rows))):
            spoilt |= gaps
    return spoilt


def unusable_rows(part: Part) -> frozenset[tuple[str, int]]:
    """Return the rows that gaps spoil, each by its table's origin and its number there."""
    data = part.problem.data
    if data.encoding.fills or not data.places:
        return frozenset()
    sides = [_spoilt(part, rows) for rows in (data.train, data.validation)]
    if sides[0].all():
        gaps = np.isnan(data.train.z).sum(axis=0)
        worst = data.encoding.input_names[int(gaps.argmax())]
        reason = (
            f"every row has a gap that leaves the model without a value, most often in "
            f"'{worst}'. Test for it with np.isnan, or list the columns that the model needs"
        )
        raise SettingError("problem.data.features", reason)
    return frozenset(
        (places.origin, number)
        for places, spoilt in zip(data.places, sides, strict=True)
        for number in places.numbers[spoilt].tolist()
    )
