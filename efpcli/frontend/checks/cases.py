"""The user's functions, held against their formulas at real particles and rows."""

from collections.abc import Iterable, Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.data.sampling import telling_rows
from efpcli.frontend.checks.faithful import OTHER_VALUES, Formula
from efpcli.frontend.formulas import NotTraced
from efpcli.frontend.reference import UserReference
from efpcli.frontend.statement import Part
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.linear import potential_rows
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import padded
from efpcli.results.notices import Notice, warning

_FOR_A_MEAN = 16
"""Particles whose mean feature stands for a prediction."""
_MOST_REPEATS = 32
"""Cases of a function that has only a few rows, or none."""


def _pairs(pair: TracedModel, x: Array) -> tuple[Array, Array]:
    """Pair each point with another, and every fourth with itself unless that is singular."""
    others = np.roll(x, 1, axis=0)
    if pair.stages.singular_self:
        apart = (x != others).any(axis=1)
        return x[apart], others[apart]
    others[3::4] = x[3::4]
    return x, others


def _of_part(part: Part, points: Array, count: int) -> Iterator[tuple[Formula, Array, Array]]:
    train = part.problem.data.train
    rows = train.take(telling_rows(np.hstack(train)))

    def cases(formula: Formula, z: Array, count: int = count) -> tuple[Array, Array]:
        wanted = count or min(formula.cases, len(z) if len(z) >= _FOR_A_MEAN else _MOST_REPEATS)
        turns = np.arange(wanted)
        return points[turns % len(points)].astype(float), z[turns % len(z)]

    for role, (_, model, formula) in part.pieces.items():
        if formula and formula.role == "interaction":
            assert isinstance(model, TracedModel)
            yield formula, *_pairs(model, cases(formula, rows.z, count or formula.cases)[0])
        elif formula and formula.role != "partners":
            yield (
                formula,
                *cases(formula, potential_rows(model, rows) if role == "potential" else rows.z),
            )

    reference = part.problem.reference
    if isinstance(reference, UserReference) and reference.check:
        yield reference.check, *cases(reference.check, rows.z[:, :0])
    if part.loss:
        x, z = cases(part.loss.check, rows.z, 0)
        f = on_every_pair(part.pieces["feature"].model.values, x[:_FOR_A_MEAN], z).mean(axis=0)
        yield part.loss.check, f, cases(part.loss.check, padded(rows.y, f.shape[1]), 0)[1]


def _cases(
    parts: Iterable[Part], points: Array, count: int = 0
) -> Iterator[tuple[Formula, Array, Array]]:
    """Yield each traced function of a measure, with its two arguments for some real cases.

    Without a `count` they are few enough for the function itself to be called on all.
    """
    return (case for part in parts for case in _of_part(part, points, count))


def require_same(parts: Iterable[Part], points: Array) -> None:
    """Refuse a formula whose values or whose gradient are not its function's."""
    for formula, x, z in _cases(parts, points):
        difference = formula.difference(x, z)
        if difference:
            reason = f"cannot be compiled: {difference}. {OTHER_VALUES}"
            raise formula.function.error(reason)
        difference = formula.gradient_difference(x, z)
        if difference:
            remedy = "Write it without that special case or overflow, or start elsewhere"
            raise formula.function.error(f"{difference}. {remedy}")


def ask_where_undefined(parts: Iterable[Part], points: Array) -> None:
    """Refuse a formula that is NaN at some points where its function has a value.

    A search would leave them out, as if F were not defined there.
    """
    for formula, x, z in _cases(parts, points, len(points)):
        with np.errstate(all="ignore"):
            undefined = np.flatnonzero(np.isnan(formula.values(x, z)).any(axis=1))
        asked = undefined[:: 1 + len(undefined) // formula.cases]
        difference = formula.difference(x[asked], z[asked]) if len(asked) else None
        if difference:
            reason = f"cannot be compiled: {difference}. {OTHER_VALUES}"
            raise formula.function.error(reason)


def require_same_at(formula: Formula, points: Array, z: Array) -> None:
    """Refuse a formula that differs from its function on some new rows."""
    z = z[telling_rows(z)][: formula.cases] if len(z) else z
    difference = formula.difference(points[np.arange(len(z)) % len(points)].astype(float), z)
    if difference:
        reason = f"cannot be compiled for these rows: {difference}. {OTHER_VALUES}"
        raise NotTraced(str(formula.function.error(reason)))


def differences(parts: Iterable[Part], points: Array) -> Iterator[Notice]:
    """Warn of formulas that part from their functions at a run's last particles."""
    for formula, x, z in _cases(parts, points):
        difference = formula.difference(x, z)
        if difference:
            error = formula.function.error(f"was not compiled faithfully: {difference}")
            yield warning("formula_differs", f"{error}. {OTHER_VALUES}.")
