"""The terms that read a table: a fit, a potential of the rows, and a functional."""

import functools
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from efpcli.data.dataset import MOST_REPEATED, Data, Dataset
from efpcli.data.encoding import Column
from efpcli.data.tables.table import numbered
from efpcli.errors import SettingError
from efpcli.frontend.composed.expressions import Fit, RowMean
from efpcli.frontend.composed.posed import Rowset
from efpcli.frontend.composed.short_form import has_bandwidth_in_units
from efpcli.frontend.files.function import Combination, UserFunction
from efpcli.frontend.formulas import probes, require_periodic
from efpcli.frontend.functional import Functional
from efpcli.frontend.jax_functional import JaxFunctional
from efpcli.frontend.loss import WrittenLoss
from efpcli.frontend.pieces import feature_piece, row_potential_piece
from efpcli.frontend.statement import Part
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.black_box import BlackBox
from efpcli.problem.terms.linear import Linear
from efpcli.problem.terms.losses.base import Loss
from efpcli.problem.terms.losses.negative_log import NegativeLog
from efpcli.problem.terms.losses.scaled import scaled
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.in_numpy import NumpyModel
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import NO_ROWS, Moment, padded
from efpcli.problem.terms.tabled import TabledLinear
from efpcli.problem.terms.term import Term
from efpcli.spec.names import LOSSES, look_up

Wrap = Callable[[Any], UserFunction]
"""Gives a function of a `Problem` its parameters."""

_USUAL_LOSS = {
    "regression": "squared",
    "classification": "cross_entropy",
    "density": "negative_log",
}


def linear_terms(model: Model, rows: Data = NO_ROWS) -> list[Term]:
    """List the term of a potential, unless that is 0."""
    if isinstance(model, NumpyModel):
        return [TabledLinear(model, rows)]
    assert isinstance(model, TracedModel)
    return [] if model.is_zero else [Linear(model, rows)]


def _with_outputs(data: Dataset, outputs: int, task: str) -> Dataset:
    """Let the feature decide how many outputs there are."""
    train = data.train.with_targets(padded(data.train.y, outputs))
    validation = data.validation.with_targets(padded(data.validation.y, outputs))
    encoding = replace(
        data.encoding,
        task=task,
        targets=[Column(name) for name in numbered("output", outputs)],
        given_outputs=data.encoding.outputs,
    )
    truth = data.truth if task == "density" else None
    return replace(data, train=train, validation=validation, encoding=encoding, truth=truth)


def _written_loss(part: Part, function: UserFunction, factor: float, model: Model) -> Loss:
    """Trace a fit's loss. One that is −log f is known as such, however it was written."""

    def loss(f: Any, y: Any) -> Any:
        return factor * (function.number(f, y) if function.takes_two else function.number(f))

    problem = part.problem
    data = problem.data
    part.loss = WrittenLoss(
        problem.settings, Combination(loss, [function]), model.shape, data.train.y
    )
    has_no_target = data.encoding.task == "density"
    multiple = part.loss.as_negative_log() if has_no_target else None
    if has_no_target or model.outputs != data.encoding.outputs:
        data = _with_outputs(data, model.outputs, "density" if multiple else "raw")
        part.problem = replace(problem, data=data)
    return scaled(NegativeLog(problem.settings), *multiple) if multiple else part.loss.loss


def _named_loss(part: Part, factor: float) -> Loss:
    problem = part.problem
    name = problem.settings.loss or _USUAL_LOSS[problem.data.encoding.task]
    part.problem = replace(problem, settings=problem.settings.model_copy(update={"loss": name}))
    return scaled(look_up(LOSSES, name)(problem.settings), factor)


def _fit(part: Part, fit: Fit, factor: float, wrap: Wrap, is_first: bool) -> Moment:
    problem = part.problem
    if isinstance(fit.function, Model):
        model: Model = fit.function
        part.problem = replace(problem, coordinates=model.coordinates)
    else:
        feature = wrap(fit.function)
        piece = feature_piece(feature, problem.domain, problem.data.encoding, callable(fit.loss))
        part.pieces["feature"] = piece
        model = piece.model

    if callable(fit.loss):
        loss = _written_loss(part, wrap(fit.loss), factor, model)
    else:
        loss = _named_loss(part, factor)
    part.problem = replace(part.problem, feature=model)
    return Moment(model, loss, part.problem.data.train, reads_rows=is_first)


def _black_box(part: Part, function: UserFunction) -> BlackBox:
    data = part.problem.data
    if not (data.train.can_be_written_out and data.validation.can_be_written_out):
        reason = "a functional gets each row as often as its weight says, so weights must be"
        raise SettingError(
            "problem.data.weight", f"{reason} whole, and add up to {MOST_REPEATED:,} at most"
        )
    file = function.file
    by_hand = file.has("derivative_gradient") or (
        file.has("derivative") and "jax" not in sys.modules
    )
    part.functional = (Functional if by_hand else JaxFunctional)(function)
    return BlackBox(part.functional, data.train if data.encoding.features else None)


def check_functional(part: Part) -> None:
    """Refuse a functional whose derivatives are not its own, or that jumps on a torus."""
    functional = part.functional
    if functional is None:
        return
    domain = part.problem.domain
    data = part.problem.data
    rows = data.train.thinned(200) if data.encoding.features else None
    functional.check(domain, rows)
    if domain.period:
        x = probes(domain, 0)[0]
        weights = np.full(len(x), 1 / len(x))
        derivative = functools.partial(functional.derivative, points=x, weights=weights, data=rows)
        require_periodic(functional.function, domain, derivative)


def part_of_table(table: Rowset, bare: MeasureProblem, wrap: Wrap, is_first: bool) -> Part:
    """Make a table's terms. The rows of a measure's first table are those of its problem."""
    chosen = dict(table.data.chosen)
    if has_bandwidth_in_units(table.settings):  # which it must keep
        del chosen["standardize"]
    section = table.settings.data.model_copy(update=chosen)
    settings = table.settings.model_copy(update={"data": section})
    part = Part(replace(bare, settings=settings, data=table.data))

    terms: list[Term] = []
    sign = -1 if table.measure.maximise else 1
    for factor, summand in table.parts:
        if isinstance(summand, Fit):
            terms.append(_fit(part, summand, sign * factor, wrap, is_first))
        elif isinstance(summand, RowMean):
            piece = row_potential_piece(wrap(summand.function), bare.domain, table.data.encoding)
            part.pieces["potential"] = piece
            terms += linear_terms(piece.model, part.problem.data.train)
        else:
            terms.append(_black_box(part, wrap(summand.function)))
    part.problem = part.problem.with_terms(terms)
    return part
