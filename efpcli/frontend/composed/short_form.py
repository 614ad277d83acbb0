"""A model file in the short form, and a built-in model, as the `Problem` that each stands for."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from efpcli.data.dataset import Dataset
from efpcli.data.encoding import Encoding
from efpcli.data.load import load_data
from efpcli.data.needs import Needs
from efpcli.errors import SettingError
from efpcli.frontend.composed.expressions import (
    MOST_COORDINATES,
    Applied,
    Expression,
    Fit,
    Mean,
    Measure,
    Problem,
    RowMean,
    Summand,
    Whole,
    mean,
)
from efpcli.frontend.composed.posed import Posed, Rowset, Skipped, domain_of, task_of
from efpcli.frontend.files.function import Combination, UserFunction
from efpcli.frontend.files.model import ModelFile
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.base import Model
from efpcli.spec.names import MODELS, look_up
from efpcli.spec.schema import NoData, ProblemSpec


def _of_one_measure(
    problem: Problem, settings: ProblemSpec, domain: Domain, data: Dataset
) -> Posed:
    (measure,) = problem.measures
    parts = [part for part in problem.objective.parts if not isinstance(part[1], Mean | Applied)]
    rowless = settings.model_copy(update={"data": NoData(kind="none")})
    table = Rowset(measure, settings, data, parts)
    return Posed(problem, {measure: rowless}, {measure: domain}, [table])


def _dimension(file: ModelFile, encoding: Encoding) -> int:
    file.require("dimension")
    dimension = file.module.dimension
    if callable(dimension):
        function = file.functions["dimension"]
        sizes = encoding.inputs, encoding.given_outputs or encoding.outputs
        takes_none = not function.needed and not getattr(dimension, "__defaults__", None)
        dimension = function.result(*sizes[: 0 if takes_none else max(function.needed, 1)])
    if not (isinstance(dimension, numbers.Integral) and 1 <= int(dimension) <= MOST_COORDINATES):
        raise file.error("dimension", f"must be from 1 to {MOST_COORDINATES}, not {dimension!r}")
    return int(dimension)


def domain_of_file(file: ModelFile, settings: ProblemSpec, encoding: Encoding) -> Domain:
    is_told_by_a_list = settings.domain.kind == "points" and not file.has("dimension")
    dimension = 0 if is_told_by_a_list else _dimension(file, encoding)
    return domain_of(settings, dimension, getattr(file.module, "coordinates", None))


def _of_one_argument(function: UserFunction, second: Any) -> UserFunction:
    """Return a function of a particle or a mean alone, where there are no rows to give it."""
    if not function.takes_two:
        return function
    return Combination(lambda first: function(first, second), [function])


def _summands(file: ModelFile, measure: Measure, has_rows: bool) -> Iterator[tuple[float, Summand]]:
    def require_rows(function: UserFunction) -> None:
        if not has_rows:
            reason = f"this key is required, as {function.name} in {file.path.name} takes a row"
            raise SettingError("problem.data", reason)

    feature, loss, potential, interaction, functional = map(
        file.functions.get, ("feature", "loss", "potential", "interaction", "functional")
    )
    if feature and loss and not has_rows:
        means = mean(_of_one_argument(feature, np.zeros(0)), measure)
        yield 1, Applied(_of_one_argument(loss, 0.0), (means,))
    elif feature:
        if not (has_rows or feature.takes_two):
            raise feature.error("takes no row, so it needs a loss(f) of its mean")
        require_rows(feature)
        yield 1, Fit(feature, (measure,), loss, None, None)

    if potential and potential.needed > 1:
        require_rows(potential)
        yield 1, RowMean(potential, (measure,))
    elif potential:
        yield 1, Mean(potential, (measure,))
    if interaction:
        yield 1 / 2, Mean(interaction, (measure, measure))
    if functional:
        yield 1, Whole(functional, (measure,))


def of_short_form(file: ModelFile, settings: ProblemSpec, skipped: Skipped) -> Posed:
    functions = file.functions
    needs = Needs(
        task_of(settings),
        is_formula=True,
        scales=False,
        infinite_targets="potential" in functions and functions["potential"].needed > 1,
        skipped=skipped.get(0, frozenset()),
    )
    data = load_data(settings.data, needs)
    domain = domain_of_file(file, settings, data.encoding)

    reference, initial, metrics = map(functions.get, ("reference", "initial", "metrics"))
    measure = Measure("m", domain.dimension, reference=reference, initial=initial)
    objective = Expression(_summands(file, measure, bool(data.encoding.features)))
    return _of_one_measure(Problem(objective, metrics=metrics), settings, domain, data)


def has_bandwidth_in_units(settings: ProblemSpec) -> bool:
    """Whether a mixture's bandwidth is given in a table's units, however its rows are scaled."""
    is_given = settings.model.kind == "mixture" and settings.model.bandwidth is not None
    return is_given and getattr(settings.data, "standardize", None) == "auto"


def built_in_model(settings: ProblemSpec, encoding: Encoding) -> Model:
    own = settings.model
    if own.bandwidth and has_bandwidth_in_units(settings):
        own = own.model_copy(update={"bandwidth": own.bandwidth / encoding.features[0].scale})
    model: Model = look_up(MODELS, own.kind)(own, encoding.inputs, encoding.outputs)
    return model


def of_built_in(settings: ProblemSpec, skipped: Skipped) -> Posed:
    kind = settings.model.kind
    for key in ("path", "parameters", "learn", "files"):
        if getattr(settings.model, key):
            raise SettingError(f"problem.model.{key}", f"only kind python reads a file, not {kind}")
    if settings.data.kind == "none":
        raise SettingError("problem.data", "this key is required")
    if settings.domain.kind == "torus":
        reason = f"a {kind} model is not periodic. A torus needs a model file of your own"
        raise SettingError("problem.domain", reason)

    # It scales its rows, unless the spec places x in the table's units.
    has_length = has_bandwidth_in_units(settings)
    is_placed = settings.domain.kind == "points" or (has_length and settings.domain.kind == "box")
    needs = Needs(task_of(settings), scales=not is_placed, one_scale=has_length)
    data = load_data(settings.data, needs._replace(skipped=skipped.get(0, frozenset())))
    encoding = data.encoding
    model: Any = built_in_model(settings, encoding)
    if encoding.task == "density" and not model.density:
        raise SettingError(
            "problem.loss" if settings.loss else "problem.data.target",
            f"a {kind} model is no density, so it needs a target and a loss to fit it with; "
            "the model mixture estimates densities",
        )
    if settings.domain.kind == "points" and any(one.scale != 1 for one in encoding.features):
        reason = "a list of points is in the data's own units, so set this key to false"
        raise SettingError("problem.data.standardize", reason)

    domain = domain_of(settings, len(model.coordinates))
    measure = Measure("m", 1)
    measure.dimension = model.coordinates  # which may be more than a formula could have
    problem = Problem(Expression([(1, Fit(model, (measure,), None, None, None))]))
    return _of_one_measure(problem, settings, domain, data)
