"""Why F is not finite. Each cause is checked before it is named."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import InputError, NotFinite, SettingError
from efpcli.problems.gaps import Formula, log_of, probe_points
from efpcli.problems.likelihood import LogLikelihood, is_mixture
from efpcli.problems.problem import Problem
from efpcli.results.notices import shown_beside_errors

_SAMPLE_ROWS, _SAMPLE_POINTS = 16, 64
"""Of the cases that tell a formula's sign, and where it is defined."""
_NEARLY_ALWAYS = 0.9
"""A likelihood that is negative so often is a logarithm. A wrong domain makes it so less often."""
_MOST_CASES = 10**7
"""Of a row and a point, in the search for a row's value: about a second."""
_DIGITS = 9
"""To which values are rounded when their scaling is undone, so that counts are whole again."""


class Reader(NamedTuple):
    """A function of the user's, with the training rows as it reads them."""

    name: str
    formula: Formula
    """Finite where the function can be used: for a likelihood, it is the logarithm."""
    rows: Array
    unscaled: Array


def _readers(problem: Problem) -> Iterator[Reader]:
    train = problem.data.train
    encoding = problem.data.encoding
    z = np.round(encoding.inputs_in_units(train.z), _DIGITS)
    if problem.model.predicts:
        formula = (
            log_of(LogLikelihood(problem.model)) if is_mixture(problem) else problem.model.values
        )
        yield Reader("feature", formula, train.z, z)
    if problem.potential:
        unscaled = Data(z, np.round(encoding.truth_in_units(train.y), _DIGITS))
        rows = problem.potential_rows(train)
        yield Reader("potential", problem.potential.values, rows, problem.potential_rows(unscaled))


def _without_value(formula: Formula, rows: Array, points: Array) -> Array:
    """Return the indices of the rows on which the formula is finite at none of the points."""
    lost = np.arange(len(rows))
    cases = 0
    for point in points:
        if not len(lost) or cases > _MOST_CASES:
            break
        cases += len(lost)
        values = formula(np.tile(point, (len(lost), 1)), rows[lost])
        lost = lost[~np.isfinite(values).all(axis=1)]
    return lost


def _on_a_sample(formula: Formula, rows: Array, points: Array) -> Array:
    """Return the first value of a formula at a few points, with a column for each of a few rows."""
    rows = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
    points = points[:_SAMPLE_POINTS]
    values = formula(np.repeat(points, len(rows), axis=0), np.tile(rows, (len(points), 1)))
    return values[:, 0].reshape(len(points), len(rows))


def _shown(values: Array) -> str:
    return f"({', '.join(f'{value:g}' for value in values[:8])})"


def _rows_at_fault(problem: Problem, reader: Reader, points: Array) -> InputError | None:
    """Blame the rows on which a function has no value anywhere, or else their scaling."""
    assert problem.code
    lost = _without_value(reader.formula, reader.rows, points)
    if not (len(lost) and reader.rows.size and problem.data.places):
        return None
    places = problem.data.places[0].take(lost)
    if not len(_without_value(reader.formula, reader.unscaled[lost], points)):
        reason = (
            f"centred and scaled, {places} leave {reader.name} without a value, although it has "
            "one for them as they stand in the table. Set this key to false"
        )
        return SettingError("problem.data.standardize", reason)
    first = reader.unscaled[lost[0]]
    values = _on_a_sample(reader.formula, reader.rows[lost[:1]], points)
    if (values == -np.inf).any() and is_mixture(problem):
        reason = (
            f"no point was found at which the row {_shown(first)} has any likelihood, on {places}. "
            "Widen the domain or problem.reference_std, or mend or remove such rows"
        )
        return SettingError("problem.domain", reason)
    reason = (
        f"is not finite at any x that was tried, on {places}, such as {_shown(first)}. Mend or "
        "remove such rows"
    )
    return problem.code.file.error(reader.name, reason)


def _domain_at_fault(reader: Reader, points: Array) -> InputError | None:
    """Blame the domain, if a function is NaN in a part of it only."""
    undefined = np.isnan(_on_a_sample(reader.formula, reader.rows, points)).any(axis=1)
    if undefined.all() or not undefined.any():
        return None
    reason = (
        f"{reader.name} is NaN at x = {_shown(points[undefined.argmax()])}, so F is not finite. "
        "Keep to where it is defined with a box, such as {kind: box, low: 0, high: 10}, or start "
        "there with initial(rng, count)"
    )
    return SettingError("problem.domain", reason)


def require_sign(problem: Problem, share: float = _NEARLY_ALWAYS) -> None:
    """Refuse a likelihood that is negative in over a share of the cases."""
    if not (problem.code and is_mixture(problem)):
        return
    points = probe_points(problem.domain, problem.reference.std)
    with np.errstate(all="ignore"):
        values = _on_a_sample(problem.model.values, problem.data.train.z, points)
    if (values < 0).sum() > share * max(np.isfinite(values).sum(), 1):
        reason = (
            f"is negative, such as {values[values < 0].max():.3g}, and problem.loss negative_log "
            "takes its logarithm. Return the likelihood itself: pdf or pmf, not logpdf or logpmf"
        )
        raise problem.code.file.error("feature", reason)


def require_every_row(problem: Problem) -> None:
    """Refuse a feature that is NaN everywhere on some row, before a search spends its time."""
    if not (problem.code and problem.model.predicts):
        return
    points = probe_points(problem.domain, problem.reference.std)
    with np.errstate(all="ignore"):
        lost = _without_value(problem.model.values, problem.data.train.z, points)
    if len(lost):
        raise NotFinite("the feature is not finite at any x that was tried")


def _raise_the_cause(problem: Problem) -> None:
    points = probe_points(problem.domain, problem.reference.std)
    readers = list(_readers(problem))
    with np.errstate(all="ignore"):
        causes = [_rows_at_fault(problem, reader, points) for reader in readers]
        causes += [_domain_at_fault(reader, points) for reader in readers]
    for cause in filter(None, causes):
        raise cause from None
    require_sign(problem, share=0.5)


@contextlib.contextmanager
def explained(problem: Problem) -> Iterator[None]:
    """Give an error that is raised inside the problem's notices and, for `NotFinite`, its cause."""
    with shown_beside_errors(problem.notices):
        try:
            yield
        except NotFinite:
            if problem.code:
                _raise_the_cause(problem.as_written)
            raise
