"""What one measure of a `Problem` feels, sorted into the functions of the short form.

Means of one draw make its potential, and those of two of its own draws its interaction. Functions
of means, and the penalties of its constraints, make a loss. Any other mean has partners.
"""

import collections
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.composed.expressions import (
    Applied,
    Constraint,
    Expression,
    Function,
    Mean,
    Measure,
    Problem,
)
from efpcli.frontend.composed.part import Given, Role, number, value_of
from efpcli.problem.terms.joint.constraints import Bounds
from efpcli.problem.terms.joint.system import slope_name


class Slot(NamedTuple):
    """One argument of a mean, at which a measure feels it."""

    mean: Mean
    place: int
    factor: float | None
    """None for a mean under an `apply`, whose factors are live."""


def applied_value(applied: Expression, means: Mapping[Mean, Any], given: Given) -> Any:
    """Return the sum of some functions of means."""

    def call(function: Function, *arguments: Any) -> Any:
        return value_of(function, given, *arguments)[()]

    parts = (Expression([part]).value(means, call) for part in applied.parts)
    return sum(map(number, parts), 0.0)


def left_side(constraint: Constraint, x: Any, given: Given) -> Any:
    """Return the function whose mean a constraint holds, with an entry for each bound."""
    means = {mean: value_of(mean.function, given, x) for mean in constraint.left.means()}
    return np.ravel(constraint.left.value(means, value_of) + np.zeros(constraint.bound.shape))


class Roles:
    """Writes the functions of one measure. `examples` has a value of each mean, for its shape."""

    def __init__(self, problem: Problem, measure: Measure, examples: Mapping[Mean, Array]) -> None:
        self.problem = problem
        self.measure = measure
        self.examples = examples
        self.place = problem.measures.index(measure)
        self.sign = -1 if measure.maximise else 1
        self.applied = applied_part(problem)
        self.names = mean_names(problem)
        self.constraints = {
            place: one
            for place, one in enumerate(problem.constraints)
            if one.left.measures() == [measure]
        }

    def _means(self, draws: int) -> list[tuple[float, Mean]]:
        """List the summands that are means over so many draws of this measure alone."""
        return [
            (self.sign * factor, one)
            for factor, one in self.problem.objective.parts
            if isinstance(one, Mean) and one.measures == (self.measure,) * draws
        ]

    def potential(self) -> Role:
        """Return the potential. That of the first measure has F's constant."""
        means = self._means(1)
        constant = 0.0 if self.place else self.sign * self.problem.objective.constant.item()

        def potential(x: Any, **given: Any) -> Any:
            values = (factor * number(value_of(one.function, given, x)) for factor, one in means)
            return sum(values, constant)

        return Role(potential, [one.function for _, one in means])

    def interaction(self, is_symmetric: Mapping[Mean, bool]) -> Role:
        """Return the interaction k, of which F has half the mean."""
        means = self._means(2)

        def both_orders(mean: Mean, x: Any, other: Any, given: Given) -> Any:
            there = number(value_of(mean.function, given, x, other))
            if is_symmetric[mean]:
                return 2 * there
            return there + number(value_of(mean.function, given, other, x))

        def interaction(x: Any, other: Any, **given: Any) -> Any:
            return sum(factor * both_orders(one, x, other, given) for factor, one in means)

        return Role(interaction, [one.function for _, one in means])

    def bounds(self) -> Bounds | None:
        """Return the right sides of its constraints, end to end."""
        entries = []
        for place, one in self.constraints.items():
            shape = np.shape(one.left.value(self.examples, value_of) + one.bound)
            sign = -1 if one.sense == ">=" else 1
            bounds = np.broadcast_to(one.bound, shape).flat
            entries += [(place, bound, sign, one.sense == "==") for bound in bounds]
        if not entries:
            return None
        return Bounds(self.place, *map(np.array, zip(*entries, strict=True)))

    def left_sides(self) -> Role:
        constraints = self.constraints.values()

        def left_sides(x: Any, **given: Any) -> Any:
            return np.concatenate([left_side(one, x, given) for one in constraints])

        return Role(left_sides, [mean.function for one in constraints for mean in one.left.means()])

    def moment(self) -> dict[str, Role]:
        """Return the feature and the loss of its applied means and its constraints, if it has any.

        The loss finds all other means among the live numbers.
        """
        own = [mean for mean in self.applied.means() if mean.measures == (self.measure,)]
        felt = Expression(
            part for part in self.applied.parts if set(own) & set(Expression([part]).means())
        )
        bounds = self.bounds()
        left_sides = self.left_sides()
        if not (own or bounds):
            return {}

        def feature(x: Any, **given: Any) -> Any:
            values = [np.ravel(value_of(mean.function, given, x)) for mean in own]
            return np.concatenate([*values, left_sides.function(x, **given)] if bounds else values)

        def loss(f: Any, **given: Any) -> Any:
            means = {mean: given[name] for mean, name in self.names.items()}
            for mean in own:
                example = self.examples[mean]
                means[mean] = f[: example.size].reshape(example.shape)[()]
                f = f[example.size :]
            penalty = bounds.penalty(f, given) if bounds else 0.0
            return self.sign * applied_value(felt, means, given) + penalty

        functions = [one.function for one in felt.summands() if isinstance(one, Applied)]
        return {
            "feature": Role(feature, [*(mean.function for mean in own), *left_sides.users]),
            "loss": Role(loss, functions),
        }

    def _slots(self) -> Iterator[Slot]:
        summands: list[tuple[float | None, Any]] = [*self.problem.objective.parts]
        summands += [(None, mean) for mean in self.applied.means()]
        for factor, one in summands:
            if not isinstance(one, Mean) or len(one.measures) == 1:
                continue
            if factor is not None and one.measures == (self.measure,) * 2:
                continue
            for place, measure in enumerate(one.measures):
                if measure is self.measure:
                    yield Slot(one, place, factor)

    def _partners(self, slot: Slot) -> tuple[int, ...]:
        places = [*map(self.problem.measures.index, slot.mean.measures)]
        return tuple(places[: slot.place] + places[slot.place + 1 :])

    def with_partners(self) -> Iterator[tuple[Role, tuple[int, ...], float]]:
        """Yield each function of x and partners, their measures, and the share of it that F has.

        A mean is counted by the first of its measures, which may feel it several times.
        """
        groups = collections.defaultdict(list)
        for slot in self._slots():
            groups[self._partners(slot), slot.factor is None].append(slot)
        for (partners, is_applied), slots in groups.items():
            is_counted = not is_applied and self.place <= min(partners)
            share = is_counted / (1 + partners.count(self.place))
            yield self._of_slots(slots), partners, share

    def _of_slots(self, slots: Sequence[Slot]) -> Role:
        def felt(slot: Slot, x: Any, z: Any, given: Given) -> Any:
            factor = slot.factor
            if factor is None:
                factor = given[slope_name(self.names[slot.mean])]
            return np.sum(factor * at_slot(slot, x, z, given))

        def partners(x: Any, z: Any, **given: Any) -> Any:
            return self.sign * sum(felt(slot, x, z, given) for slot in slots)

        return Role(partners, [slot.mean.function for slot in slots])


def at_slot(slot: Slot, x: Any, z: Any, given: Given) -> Any:
    """Evaluate a mean's function with x in one slot. z holds the other draws, end to end."""
    arguments = []
    for place, measure in enumerate(slot.mean.measures):
        if place == slot.place:
            arguments.append(x)
        else:
            arguments.append(z[: measure.size])
            z = z[measure.size :]
    return value_of(slot.mean.function, given, *arguments)


def applied_part(problem: Problem) -> Expression:
    """Return the summands of F that are functions of means."""
    return Expression(part for part in problem.objective.parts if isinstance(part[1], Applied))


def mean_names(problem: Problem) -> dict[Mean, str]:
    """Name the means that those take, for the live numbers."""
    return {mean: f"mean {place}" for place, mean in enumerate(applied_part(problem).means())}
