"""Why F is not finite. Each cause is checked before it is named."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import InputError, NotFinite, SettingError
from efpcli.frontend.files.function import UserFunction
from efpcli.frontend.rows.gaps import Formula, Reader, is_mixture, probe_points, readers_of
from efpcli.frontend.statement import Part, Statement
from efpcli.jit.tracing.graph import evaluate, reached
from efpcli.numerics.points import on_every_pair
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.linear import potential_rows
from efpcli.problem.terms.models.base import Model
from efpcli.results.notices import shown_beside_errors
from efpcli.results.numbers import vector

_SAMPLE_ROWS, _SAMPLE_POINTS = 16, 64
"""Of the cases that tell a formula's sign, and where it is defined."""
_NEARLY_ALWAYS = 0.9
"""A likelihood that is negative so often is a logarithm. A wrong domain makes it so less often."""
_MOST_CASES = 10**7
"""Of a row and a point, in the search for a row's value: about a second."""
_DIGITS = 9
"""To which values are rounded when their scaling is undone, so that counts are whole again."""


def _without_value(
    formula: Formula,
    rows: Array,
    points: Array,
    fails: Callable[[Array], Array] = lambda values: ~np.isfinite(values),
) -> Array:
    """Return the indices of the rows on which the formula fails at all of the points."""
    lost = np.arange(len(rows))
    cases = 0
    for point in points:
        if not len(lost) or cases > _MOST_CASES:
            break
        cases += len(lost)
        values = formula(np.tile(point, (len(lost), 1)), rows[lost])
        lost = lost[fails(values).any(axis=1)]
    return lost


def _on_a_sample(formula: Formula, rows: Array, points: Array) -> Array:
    """Return the first value of a formula at a few points, with a column for each of a few rows."""
    rows = rows[:: 1 + len(rows) // _SAMPLE_ROWS]
    return on_every_pair(formula, points[:_SAMPLE_POINTS], rows)[..., 0]


def _rows_at_fault(part: Part, function: UserFunction, reader: Reader) -> InputError | None:
    """Blame the rows on which a function has no value anywhere, or else their scaling."""
    problem = part.problem
    points = probe_points(problem)
    train = problem.data.train
    rows = reader.table(train)
    lost = _without_value(reader.formula, rows, points)
    if not (len(lost) and rows.size and problem.data.places):
        return None
    places = problem.data.places[0].take(lost)
    encoding = problem.data.encoding
    own = Data(encoding.inputs_in_units(train.z), encoding.truth_in_units(train.y))
    unscaled = np.round(reader.table(own)[lost], _DIGITS)
    if not len(_without_value(reader.formula, unscaled, points)):
        reason = (
            f"centred and scaled, {places} leave {function.name} without a value, although it "
            "has one for them as they stand in the table. Set this key to false"
        )
        return SettingError("problem.data.standardize", reason)
    first = vector(unscaled[0], 6)
    if is_mixture(part) and -np.inf in _on_a_sample(reader.formula, rows[lost[:1]], points):
        reason = (
            f"no point was found at which the row {first} has any likelihood, on {places}. "
            "Widen the domain or problem.reference_std, or mend or remove such rows"
        )
        return SettingError("problem.domain", reason)
    reason = f"is not finite at any x that was tried, on {places}, such as {first}."
    return function.error(f"{reason} Mend or remove such rows")


def _domain_at_fault(
    problem: MeasureProblem, function: UserFunction, reader: Reader
) -> InputError | None:
    """Blame the domain, if a function is NaN in a part of it only."""
    points = probe_points(problem)
    rows = reader.table(problem.data.train)
    undefined = np.isnan(_on_a_sample(reader.formula, rows, points)).any(axis=1)
    if undefined.all() or not undefined.any():
        return None
    reason = (
        f"{function.name} is NaN at x = {vector(points[undefined.argmax()], 6)}, so F is not "
        "finite. Keep to where it is defined with a box, such as {kind: box, low: 0, high: 10}, or "
        "start there with initial(rng, count)"
    )
    return SettingError("problem.domain", reason)


def _has_underflow_in_log(model: Model, x: Array, z: Array) -> bool:
    """Whether a logarithm meets 0 in one case, as an exponential of something finite is 0."""
    nodes = reached(model.formula)
    values = evaluate(nodes, {"x": x[None], "z": z[None]})
    at = dict(zip(nodes, values, strict=True))
    logs = [node.args[0] for node in nodes if node.op == "log" and at[node.args[0]] == 0]
    powers = [node for node in reached(logs) if node.op == "exp"]
    return any(at[node] == 0 and np.isfinite(at[node.args[0]]) for node in powers)


def _infinite_potential(part: Part) -> InputError | None:
    """Name a draw of the reference at which the potential is infinite, if there is one."""
    if "potential" not in part.pieces:
        return None
    function, model, _ = part.pieces["potential"]
    x = part.problem.reference.sample(np.random.default_rng(0), _SAMPLE_POINTS**2)
    row = potential_rows(model, part.problem.data.train)[0]
    infinite = x[np.isinf(model.values(x, np.tile(row, (len(x), 1)))[:, 0])]
    if not len(infinite):
        return None
    remedy = "For walls, set problem.domain to a box; or start elsewhere, with initial(rng, count)"
    if _has_underflow_in_log(model, infinite[0], row):
        remedy = "An exponential underflows inside a logarithm. Add its terms with np.logaddexp"
    return function.error(f"is infinite at x = {vector(infinite[0], 3)}. {remedy}")


def _undefined_loss(part: Part) -> InputError | None:
    """Blame a function of means that is NaN at those of the reference."""
    if not part.loss or part.problem.feature:
        return None
    moment = part.problem.means.terms[0]
    x = part.problem.reference.sample(np.random.default_rng(0), _SAMPLE_POINTS**2)
    means = moment.model.values(x, x[:, :0]).mean(axis=0, keepdims=True)
    if not np.isnan(moment.loss.value(means, moment.rows.y)).any():
        return None
    reason = f"is NaN at the reference's means, {vector(means[0], 3)}. Keep to where it is defined"
    return part.loss.function.error(f"{reason}, with a box as the domain or another reference")


def require_sign(part: Part, share: float = _NEARLY_ALWAYS) -> None:
    """Refuse a likelihood that is negative in over a share of the cases."""
    if not ("feature" in part.pieces and is_mixture(part)):
        return
    function, model, _ = part.pieces["feature"]
    with np.errstate(all="ignore"):
        values = _on_a_sample(model.values, part.problem.data.train.z, probe_points(part.problem))
    if (values < 0).sum() > share * max(np.isfinite(values).sum(), 1):
        reason = (
            f"is negative, such as {values[values < 0].max():.3g}, and problem.loss negative_log "
            "takes its logarithm. Return the likelihood itself: pdf or pmf, not logpdf or logpmf"
        )
        raise function.error(reason)


def require_every_row(stated: Statement) -> None:
    """Refuse a function that is NaN everywhere on some row, before a search spends its time."""
    for part in stated.parts:
        for function, formula, table in readers_of(part):
            rows = table(part.problem.data.train)
            if function and rows.size:
                with np.errstate(all="ignore"):
                    lost = _without_value(formula, rows, probe_points(part.problem), np.isnan)
                if len(lost):
                    raise NotFinite(f"{function.name} is not finite at any x that was tried")


def _raise_the_cause(part: Part) -> None:
    readers = [(reader.function, reader) for reader in readers_of(part) if reader.function]
    with np.errstate(all="ignore"):
        causes = [_rows_at_fault(part, *reader) for reader in readers]
        causes += [_domain_at_fault(part.problem, *reader) for reader in readers]
        causes += [_infinite_potential(part), _undefined_loss(part)]
    for cause in filter(None, causes):
        raise cause from None
    require_sign(part, share=0.5)


@contextlib.contextmanager
def explained(stated: Statement) -> Iterator[None]:
    """Give an error that is raised inside the problem's notices and, for `NotFinite`, its cause."""
    with shown_beside_errors(stated.notices):
        try:
            yield
        except NotFinite:
            for part in stated.parts:
                _raise_the_cause(part)
            raise
