"""The user's functions, held against their formulas at real particles and rows."""

from collections.abc import Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.data.sampling import telling_rows
from efpcli.frontend.checks.faithful import OTHER_VALUES, Formula
from efpcli.frontend.formulas import NotTraced
from efpcli.frontend.statement import Statement
from efpcli.numerics.points import on_every_pair
from efpcli.problem.terms.models.traced import TracedModel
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


def _cases(
    stated: Statement, points: Array, count: int = 0
) -> Iterator[tuple[Formula, Array, Array]]:
    """Yield each traced function, with its first and second arguments for some real cases.

    Without a `count` they are few enough for the function itself to be called on all.
    """
    code = stated.code
    if code is None:
        return
    for part in stated.further:
        yield from _cases(part, points, count)
    train = stated.problem.data.as_read.train
    rows = train.take(telling_rows(np.hstack(train)))
    for name, formula in code.file.formulas.items():
        x = points[np.arange(count or formula.cases) % len(points)].astype(float)
        if name == "interaction" and isinstance(code.interaction, TracedModel):
            yield formula, *_pairs(code.interaction, x)
            continue
        tables = {"feature": rows.z, "loss": rows.y, "reference": rows.z[:, :0]}
        z = code.potential_rows(rows) if name == "potential" else tables[name]
        few = min(len(x), len(z) if len(z) >= _FOR_A_MEAN else _MOST_REPEATS)
        turns = np.arange(few if name == "loss" else count or few) % len(z)
        if name == "loss" and code.feature:
            x = on_every_pair(code.feature.values, x[:_FOR_A_MEAN], rows.z[turns]).mean(axis=0)
        yield formula, x[: len(turns)], z[turns]


def require_same(stated: Statement, points: Array) -> None:
    """Refuse a formula whose values or whose gradient are not its function's."""
    for formula, x, z in _cases(stated, points):
        difference = formula.difference(x, z)
        if difference:
            reason = f"cannot be compiled: {difference}. {OTHER_VALUES}"
            raise formula.file.error(formula.name, reason)
        difference = formula.slope_difference(x, z)
        if difference:
            remedy = "Write it without that special case or overflow, or start elsewhere"
            raise formula.file.error(formula.name, f"{difference}. {remedy}")


def ask_where_undefined(stated: Statement, points: Array) -> None:
    """Refuse a formula that is NaN at some points where its function has a value.

    A search would leave them out, as if F were not defined there.
    """
    for formula, x, z in _cases(stated, points, len(points)):
        with np.errstate(all="ignore"):
            undefined = np.flatnonzero(np.isnan(formula.values(x, z)).any(axis=1))
        asked = undefined[:: 1 + len(undefined) // formula.cases]
        difference = formula.difference(x[asked], z[asked]) if len(asked) else None
        if difference:
            reason = f"cannot be compiled: {difference}. {OTHER_VALUES}"
            raise formula.file.error(formula.name, reason)


def require_same_at(formula: Formula, points: Array, z: Array) -> None:
    """Refuse a formula that differs from its function on some new rows."""
    z = z[telling_rows(z)][: formula.cases] if len(z) else z
    difference = formula.difference(points[np.arange(len(z)) % len(points)].astype(float), z)
    if difference:
        reason = f"cannot be compiled for these rows: {difference}. {OTHER_VALUES}"
        raise NotTraced(str(formula.file.error(formula.name, reason)))


def differences(stated: Statement, points: Array) -> Iterator[Notice]:
    """Warn of formulas that part from their functions at a run's last particles."""
    for formula, x, z in _cases(stated, points):
        difference = formula.difference(x, z)
        if difference:
            error = formula.file.error(formula.name, f"was not compiled faithfully: {difference}")
            yield warning("formula_differs", f"{error}. {OTHER_VALUES}.")
