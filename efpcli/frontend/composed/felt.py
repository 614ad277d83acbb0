"""The terms that one measure feels, among the summands that read no rows.

Means of one draw make its potential, and those of two of its own draws its interaction. Functions
of means make a moment term, and its constraints another. Any other mean has partners.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from efpcli.errors import InputError
from efpcli.frontend.composed.expressions import Applied, Expression, Mean, Measure
from efpcli.frontend.composed.posed import Posed
from efpcli.frontend.composed.with_rows import linear_terms
from efpcli.frontend.files.function import Combination, UserFunction, live_value, one_number
from efpcli.frontend.files.model import ModelFile
from efpcli.frontend.formulas import probes
from efpcli.frontend.loss import WrittenLoss
from efpcli.frontend.pieces import Piece, is_symmetric, pair_piece, piece_of
from efpcli.frontend.statement import Part
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.system import SharedMean, gradient_name
from efpcli.problem.terms.constraints import Constraints, Wall
from efpcli.problem.terms.models.in_numpy import NumpyModel
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.pair import Pair
from efpcli.problem.terms.partners import Partners
from efpcli.problem.terms.state import State
from efpcli.problem.terms.tabled import TabledPair
from efpcli.problem.terms.term import Term


class Slot(NamedTuple):
    """One argument of a mean, at which a measure feels it."""

    mean: Mean
    place: int
    factor: float | None
    """None for a mean under an `apply`, whose factors are live."""


class Shared:
    """What the measures' terms share: the user's functions, and the means under an `apply`."""

    def __init__(self, posed: Posed, file: ModelFile, state: State) -> None:
        self.posed = posed
        self.problem = posed.expression
        self.file = file
        self.state = state
        self.alone = functools.cache(self._alone)

        parts = (part for part in self.problem.objective.parts if isinstance(part[1], Applied))
        self.applied = Expression(part for part in parts if Expression([part]).means())
        summands = [Expression([part]) for part in self.applied.parts]
        is_shared = any(
            len(one.measures()) > 1 or any(len(mean.measures) > 1 for mean in one.means())
            for one in summands
        )
        means = self.applied.means() if is_shared else []
        self.names = {mean: f"mean {place}" for place, mean in enumerate(means)}
        """Of the live numbers that hold the means, if one measure's problem reads another's."""
        self.means = [*map(self._shared_mean, means)]

    def _alone(self, mean: Mean) -> Piece:
        """Trace a mean's function by itself, as its first draw feels it."""
        function = self.file.wrapped(mean.function)
        if len(mean.measures) == 1:
            return piece_of(function, self.posed.domains[mean.measures[0]])
        slot = Slot(mean, 0, None)
        return self.with_partners(Combination(functools.partial(self.at, slot), [function]), slot)

    def _shared_mean(self, mean: Mean) -> SharedMean:
        model: Any = self.alone(mean).model
        name = self.names[mean]
        x, z = probes(self.posed.domains[mean.measures[0]], model.inputs)
        self.file.live.set({name: model.values(x, z)[0].reshape(model.shape)})
        if len(mean.measures) > 1:
            self.file.live.set({gradient_name(name): np.ones(model.shape)})
            model = Partners(model, self.partners(Slot(mean, 0, None)), self.state)
        return SharedMean(name, self.problem.measures.index(mean.measures[0]), model)

    def partners(self, slot: Slot) -> tuple[int, ...]:
        """Return the places of the measures of a mean's other draws."""
        places = [*map(self.problem.measures.index, slot.mean.measures)]
        return tuple(places[: slot.place] + places[slot.place + 1 :])

    def with_partners(self, function: UserFunction, slot: Slot) -> Piece:
        inputs = sum(self.problem.measures[place].size for place in self.partners(slot))
        domain = self.posed.domains[slot.mean.measures[slot.place]]
        return piece_of(function, domain, lambda x, z: (x, z), inputs, role="partners")

    def at(self, slot: Slot, x: Any, z: Any) -> Any:
        """Evaluate a mean's function with x in one slot. z holds the other draws, end to end."""
        arguments = []
        for place, measure in enumerate(slot.mean.measures):
            if place == slot.place:
                arguments.append(x)
            else:
                arguments.append(z[: measure.size])
                z = z[measure.size :]
        function = self.file.wrapped(slot.mean.function)
        return function(*arguments) if slot.factor is None else function.number(*arguments)

    def value(self, expression: Expression, means: Mapping[Mean, Any]) -> Any:
        """Return an expression's value. A mean that is not given is taken from the live numbers."""
        known = {mean: live_value(self.file.live, name) for mean, name in self.names.items()}

        def call(function: Any, *arguments: Any) -> Any:
            return self.file.wrapped(function)(*arguments)[()]

        return expression.value(known | dict(means), call)

    def total(self, applied: Expression, means: Mapping[Mean, Any]) -> Any:
        """Return the sum of some functions of means, of which each must give one number."""
        total = 0.0
        for factor, summand in applied.parts:
            assert isinstance(summand, Applied)
            arguments = (self.value(one, means) for one in summand.arguments)
            total = total + factor * self.file.wrapped(summand.function).number(*arguments)
        return total

    def combination(self, formula: Any, summands: Any) -> Combination:
        return Combination(formula, [self.file.wrapped(one.function) for one in summands])


class Felt:
    """Makes the terms of one measure, in `part`."""

    def __init__(self, shared: Shared, measure: Measure, bare: MeasureProblem) -> None:
        self.shared = shared
        self.problem = shared.problem
        self.measure = measure
        self.domain = bare.domain
        self.place = bare.place
        self.sign = -1 if measure.maximise else 1
        self.part = Part(bare)
        terms = [
            *self._applied(),
            *self._constraints(),
            *self._potential(),
            *self._interaction(),
            *self._partners(),
        ]
        self.part.problem = bare.with_terms(terms)

    def _means(self, draws: int) -> list[tuple[float, Mean]]:
        """List the summands that are means over so many draws of this measure alone."""
        return [
            (self.sign * factor, one)
            for factor, one in self.problem.objective.parts
            if isinstance(one, Mean) and one.measures == (self.measure,) * draws
        ]

    def _potential(self) -> list[Term]:
        """Make the potential. That of the first measure has all of F that is constant in x."""
        shared = self.shared
        objective = self.problem.objective
        means = self._means(1)
        constant = 0.0 if self.place else objective.constant.item()
        of_no_means = Expression(
            part for part in objective.parts if not (self.place or Expression([part]).measures())
        )

        def potential(x: Any) -> Any:
            values = (factor * shared.file.wrapped(one.function).number(x) for factor, one in means)
            return sum(values, self.sign * (constant + shared.total(of_no_means, {})))

        summands = [*(one for _, one in means), *of_no_means.summands()]
        if not summands:
            return linear_terms(TracedModel(lambda _, x, z: potential(x), self.domain.dimension, 0))
        piece = piece_of(shared.combination(potential, summands), self.domain)
        self.part.pieces["potential"] = piece
        return linear_terms(piece.model)

    def _symmetric(self, mean: Mean) -> Piece:
        """Trace a function of two draws, as the mean of its two orders if they differ."""
        function = one_number(self.shared.file.wrapped(mean.function))
        piece = pair_piece(function, self.domain)
        is_alike = is_symmetric(piece.model, self.domain)
        if not self.shared.file.composed:
            if is_alike is False:
                raise function.error(
                    "must be symmetric in its two particles. Take the mean of both orders"
                )
            return piece
        # With a learned parameter, it may be symmetric only at its start.
        if is_alike and function.defaults.keys().isdisjoint(self.shared.file.live.values):
            return piece
        both = Combination(lambda x, y: (function(x, y) + function(y, x)) / 2, [function])
        return pair_piece(both, self.domain)

    def _interaction(self) -> list[Term]:
        """Make the interaction k, of which F has half the mean."""
        pairs = [(2 * factor, self._symmetric(mean)) for factor, mean in self._means(2)]
        if not pairs:
            return []

        def interaction(x: Any, other: Any) -> Any:
            return sum(factor * one.function(x, other) for factor, one in pairs)

        factor, piece = pairs[0]
        if len(pairs) > 1 or factor != 1:
            functions = (one.function for _, one in pairs)
            piece = pair_piece(Combination(interaction, functions), self.domain)
        self.part.pieces["interaction"] = piece
        if isinstance(piece.model, NumpyModel):
            return [TabledPair(piece.model)]
        assert isinstance(piece.model, TracedModel)
        return [] if piece.model.is_zero else [Pair(piece.model, self.domain)]

    def _applied(self) -> list[Term]:
        """Make the moment term of the functions that are applied to its means."""
        shared = self.shared
        own = [mean for mean in shared.applied.means() if mean.measures == (self.measure,)]
        if not own:
            return []
        felt = Expression(
            part for part in shared.applied.parts if set(own) & set(Expression([part]).means())
        )
        pieces = [*map(shared.alone, own)]

        def feature(x: Any) -> Any:
            return np.concatenate([np.ravel(piece.function(x)) for piece in pieces])

        def loss(f: Any, y: Any) -> Any:
            means = {}
            for mean, (_, model, _) in zip(own, pieces, strict=True):
                means[mean] = f[: model.outputs].reshape(model.shape)[()]
                f = f[model.outputs :]
            return self.sign * shared.total(felt, means)

        piece = piece_of(shared.combination(feature, own), self.domain) if pieces[1:] else pieces[0]
        outer = shared.combination(
            loss, (one for one in felt.summands() if isinstance(one, Applied))
        )
        problem = self.part.problem
        written = WrittenLoss(problem.settings, outer, (piece.model.outputs,), problem.data.train.y)
        self.part.pieces["feature"] = piece
        self.part.loss = written
        term = Moment(piece.model, written.loss)
        term.is_counted = not shared.names
        return [term]

    def _shape_of(self, number: int) -> tuple[int, ...]:
        """Return that of a constraint, whose means and bound must have one shape."""
        constraint = self.problem.constraints[number]
        shapes = [self.shared.alone(mean).model.shape for mean in constraint.left.means()]
        size = max(map(math.prod, shapes))
        shapes += [one for one in (constraint.left.constant.shape, constraint.bound.shape) if one]
        with contextlib.suppress(ValueError):
            if math.prod(np.broadcast_shapes(*shapes)) == size:
                return np.broadcast_shapes(*shapes)
        told = " and ".join(map(str, dict.fromkeys(shapes)))
        reason = f"its means and its bound have the shapes {told}. Give them one shape"
        raise InputError(f"{self.shared.file.path}: constraint {number + 1}: {reason}")

    def _constraints(self) -> list[Term]:
        shared = self.shared
        entries = []
        own = []
        for number, one in enumerate(self.problem.constraints):
            if one.left.measures() == [self.measure]:
                sign = -1 if one.sense == ">=" else 1
                bounds = np.broadcast_to(one.bound, self._shape_of(number)).flat
                entries += [(number, bound, sign, one.sense == "==") for bound in bounds]
                own.append(one.left)
        if not own:
            return []
        means = [mean for left in own for mean in left.means()]

        def left_sides(x: Any) -> Any:
            values = {mean: shared.file.wrapped(mean.function)(x) for mean in means}
            return np.concatenate([np.ravel(shared.value(left, values)) for left in own])

        piece = self.part.pieces["constraints"] = piece_of(
            shared.combination(left_sides, means), self.domain
        )
        return [Constraints(piece.model, Wall(shared.file.live, self.place, entries))]

    def _slots(self) -> Iterator[Slot]:
        summands: list[tuple[float | None, Any]] = [*self.problem.objective.parts]
        summands += [(None, mean) for mean in self.shared.applied.means()]
        for factor, one in summands:
            if not isinstance(one, Mean) or len(one.measures) == 1:
                continue
            if factor is not None and one.measures == (self.measure,) * 2:
                continue
            for place, measure in enumerate(one.measures):
                if measure is self.measure:
                    yield Slot(one, place, factor)

    def _partners(self) -> Iterator[Term]:
        """Yield a term for each set of partners. The first of a mean's measures counts it."""
        shared = self.shared
        groups = collections.defaultdict(list)
        for slot in self._slots():
            groups[shared.partners(slot), slot.factor is None].append(slot)
        for number, ((partners, is_applied), slots) in enumerate(groups.items(), 1):
            function = shared.combination(
                functools.partial(self._at_slots, slots), [one.mean for one in slots]
            )
            piece = self.part.pieces[f"mean {number}"] = shared.with_partners(function, slots[0])
            is_counted = not is_applied and self.place <= min(partners)
            share = 1 / (1 + partners.count(self.place)) if is_counted else 0.0
            assert isinstance(piece.model, TracedModel)
            yield Partners(piece.model, partners, shared.state, share)

    def _at_slots(self, slots: Sequence[Slot], x: Any, z: Any) -> Any:
        shared = self.shared
        total = 0.0
        for slot in slots:
            factor = slot.factor
            if factor is None:
                factor = live_value(shared.file.live, gradient_name(shared.names[slot.mean]))
            total = total + np.sum(factor * shared.at(slot, x, z))
        return self.sign * total
