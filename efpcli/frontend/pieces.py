"""A function of the user's as a model: traced, or else compiled by Numba or called."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.data.tables.table import counted
from efpcli.errors import InputError, SettingError
from efpcli.frontend.called import CalledModel, first_point
from efpcli.frontend.checks.faithful import Formula
from efpcli.frontend.feature_map import ScalarModel, check_feature_gradient
from efpcli.frontend.files.function import UserFunction, one_number
from efpcli.frontend.formulas import Arguments, NotTraced, probes, require_periodic, trace
from efpcli.frontend.rows.names import named
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.points import Points
from efpcli.problem.terms.models.base import Model
from efpcli.results.notices import note

WAY_OUT = (
    ". Any F can be given as a functional instead: in jax.numpy, or with its derivative by hand"
)


class Piece(NamedTuple):
    """A function with its model, and with the check of that if it was traced."""

    function: UserFunction
    model: Model
    formula: Formula | None = None


def piece_of(
    function: UserFunction,
    domain: Domain,
    arguments: Arguments = lambda x, z: (x,),
    inputs: int = 0,
    irregular: Any = (),
    role: str = "feature",
) -> Piece:
    """Trace a function. On a list it needs no gradient, so there it may be called instead."""
    if not isinstance(domain, Points):
        model, formula = trace(function, arguments, domain, inputs, irregular, role)
        if domain.period:
            x, z = probes(domain, inputs)
            z = x[::-1] if role == "interaction" else z
            require_periodic(function, domain, lambda at: model.values(at, z))
        return Piece(function, model, formula)

    if not domain.levels:
        with contextlib.suppress(InputError):
            return Piece(function, *trace(function, arguments, domain, inputs, irregular, role))
    row = first_point(domain) if role == "interaction" else np.full(inputs, 0.5)
    return Piece(function, CalledModel(function, arguments, domain, row))


def pair_piece(function: UserFunction, domain: Domain) -> Piece:
    def arguments(x: Any, other: Any) -> tuple[Any, ...]:
        return x, domain.candidate(other) if isinstance(other, np.ndarray) else other

    return piece_of(function, domain, arguments, domain.dimension, role="interaction")


def is_symmetric(pair: Model, domain: Domain) -> bool | None:
    """Whether a pair's two orders agree at some probes, or None if it is 0 at them all."""
    x = probes(domain, 0)[0]
    there = pair.values(x, np.roll(x, 1, 0))
    back = pair.values(np.roll(x, 1, 0), x)
    if not (there.any() or back.any()):
        return None
    return bool(np.allclose(there, back, 1e-6, 1e-9 * np.nanmax(abs(there), initial=0), True))


def _by_hand(feature: UserFunction, domain: Domain, inputs: int, untraced: NotTraced) -> Piece:
    """Compile a feature that cannot be traced, with its gradient by hand."""
    check_feature_gradient(feature, domain.dimension, inputs)
    try:
        model = ScalarModel(feature, domain, inputs)
    except SettingError:
        raise
    except InputError:
        reason = f"{untraced}. Nor can Numba, which knows only plain Python and NumPy"
        raise InputError(reason + WAY_OUT) from None
    notice = note("not_traced", f"{untraced}. So feature_gradient is used, which is much slower")
    feature.file.notices += [] if notice in feature.file.notices else [notice]
    return Piece(feature, model)


def feature_piece(
    feature: UserFunction, domain: Domain, encoding: Encoding, is_free: bool
) -> Piece:
    """Make the model of a fit. Under a loss of the user's it `is_free` to have more outputs."""

    def arguments(x: Any, z: Any) -> tuple[Any, ...]:
        return (x, named(z, encoding)) if feature.takes_two else (x,)

    try:
        piece = piece_of(feature, domain, arguments, encoding.inputs, encoding.irregular)
        if feature.gradient and piece.model.shape == ():
            check_feature_gradient(feature, domain.dimension, encoding.inputs)
    except NotTraced as untraced:
        if not feature.gradient:
            raise
        piece = _by_hand(feature, domain, encoding.inputs, untraced)

    needed = encoding.given_outputs or encoding.outputs
    outputs = piece.model.outputs
    if outputs < needed or (outputs > needed and not is_free):
        raise feature.error(f"returns {counted(outputs, 'number')}, and the data need {needed}")
    piece.model.density = True
    return piece


def row_potential_piece(potential: UserFunction, domain: Domain, encoding: Encoding) -> Piece:
    """Make the model of a potential that reads rows. They hold z and y side by side."""
    inputs = encoding.inputs
    outputs = encoding.given_outputs or encoding.outputs

    def arguments(x: Any, row: Any) -> tuple[Any, ...]:
        y = row[inputs] if outputs == 1 else row[inputs:]
        return (x, named(row[:inputs], encoding), y)[: potential.needed]

    return piece_of(one_number(potential), domain, arguments, inputs + outputs, encoding.irregular)


def drawn(initial: UserFunction, domain: Domain, rng: np.random.Generator, count: int) -> Array:
    """Return the starting points that a function draws."""
    shape = count, domain.dimension
    points = initial(rng, count)
    if points.shape not in (shape, (count,) if shape[1] == 1 else shape):
        raise initial.error(f"must return shape {shape}, not {points.shape}")
    if not np.isfinite(points).all():
        raise initial.error("returns numbers that are not finite")
    admitted = domain.admit(points.reshape(shape))
    if admitted is None:
        raise initial.error(f"returns points outside the {domain.name}")
    return admitted
