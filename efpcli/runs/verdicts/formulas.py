"""The user's functions, held against their formulas and their kernels, before and after a run."""

from collections.abc import Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import InputError, SettingError
from efpcli.estimates.compiled import kernel_fault
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.problem import Problem
from efpcli.problems.separated import is_accurate
from efpcli.problems.user.faithful import OTHER_VALUES, Formula, telling_rows
from efpcli.results.notices import Notice, note, warning

_FOR_A_MEAN = 16
"""Particles whose mean feature stands for a prediction."""


def _cases(problem: Problem, points: Array) -> Iterator[tuple[Formula, Array, Array]]:
    """Yield each traced function, with its first and second arguments for some real cases."""
    assert problem.code
    train = problem.data.train
    rows = train.take(telling_rows(np.hstack(train)))
    for name, formula in problem.code.file.formulas.items():
        model, count = problem.model, formula.cases
        x = points[np.arange(count) % len(points)].astype(float)
        if name == "interaction":
            assert problem.interaction
            own = (np.arange(count) % 4 == 3) & (not problem.interaction.stages.singular_self)
            z = np.where(own[:, None], x, np.roll(x, 1, axis=0))
            if problem.interaction.stages.singular_self:
                x, z = (one[(x != z).any(axis=1)] for one in (x, z))
            yield formula, x, z
            continue
        z = {"feature": rows.z, "loss": rows.y, "reference": rows.z[:, :0]}.get(name)
        z = problem.potential_rows(rows) if z is None else z
        z = z[:count] if len(z) >= _FOR_A_MEAN else z[np.arange(count := min(count, 32)) % len(z)]
        if name == "loss":
            assert isinstance(model, TracedModel)
            some, inputs = x[:_FOR_A_MEAN], rows.z[np.arange(len(z)) % len(rows.z)]
            f = model.values(np.tile(some, (len(z), 1)), np.repeat(inputs, len(some), axis=0))
            x = f.reshape(len(z), len(some), -1).mean(axis=1)
        yield formula, x[: len(z)], z


def require_same(problem: Problem, points: Array) -> None:
    """Refuse a formula whose values are not its function's, and warn of one whose slope is not."""
    if not problem.code:
        return
    for formula, x, z in _cases(problem, points):
        if difference := formula.difference(x, z):
            raise formula.file.error(
                formula.name, f"cannot be compiled: {difference}. {OTHER_VALUES}"
            )
        if difference := formula.slope_difference(x, z):
            text = (
                f"{formula.file.error(formula.name, difference)}. Write it without that special "
                "case or overflow, or start elsewhere."
            )
            problem.code.notices.append(warning("formula_differs", text))


def _too_coarse(fault: str) -> str:
    return f"float32 is not enough for this formula: F or its gradient comes out {fault}."


def needs_float64(
    problem: Problem, points: Array, precision: str, free: bool, team: ThreadTeam
) -> bool:
    """Whether float32 fails at these points, and the spec leaves us `free` to change it."""
    if not (problem.code and (fault := kernel_fault(problem, points, precision, team))):
        return False
    if precision == "float64":
        raise InputError(
            f"{problem.code.file.path}: compiled, F or its gradient comes out {fault} at the "
            "starting particles. Write the formula so that it does not underflow or cancel"
        )
    if fault == "not finite" and not free:
        raise SettingError("precision", f"{_too_coarse(fault)} Use float64, or auto")
    make, remedy = (note, "So float64 is used.") if free else (warning, "Set precision to float64.")
    problem.code.notices.append(make("rounding", f"{_too_coarse(fault)} {remedy}"))
    return free


def check_again(problem: Problem, points: Array, precision: str, team: ThreadTeam) -> list[Notice]:
    """Return the warnings that a run's last particles call for."""
    if not problem.code:
        return []
    if not is_accurate(problem, points, precision):
        text = "The cloud has gone so far that the means of its interaction have lost their digits."
        remedy = "Set precision to float64." if precision == "float32" else "Start it nearer."
        return [warning("rounding", f"{text} {remedy}")]
    for formula, x, z in _cases(problem.as_written, points):
        if difference := formula.difference(x, z):
            error = formula.file.error(formula.name, f"was not compiled faithfully: {difference}")
            return [warning("formula_differs", f"{error}. {OTHER_VALUES}.")]
    known = any(one["code"] == "rounding" for one in problem.code.notices)
    if (
        precision == "float32"
        and not known
        and (fault := kernel_fault(problem, points, precision, team))
    ):
        return [warning("rounding", f"{_too_coarse(fault)} Set precision to float64.")]
    return []
