"""The public names with which a problem is written as its paper writes it.

They only record what was said, and refuse what cannot be meant. `assembly.py` builds the terms.
"""

import inspect
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

import numpy as np

from efpcli.aliases import Array
from efpcli.data.tables.table import counted
from efpcli.errors import InputError
from efpcli.frontend.composed.variables import outer_variables, rebound, shared_by_twins
from efpcli.frontend.files.function import name_of
from efpcli.results.notices import Notice, warning

Function = Callable[..., Any]

MOST_COORDINATES = 10_000
"""A formula in more would pass the tracer's limit."""
_NEEDS_APPLY = (
    "is not a sum of means. Write it with apply, as in apply(lambda a, b: a * b, first, second)"
)


def _require_arguments(function: Function, counts: Sequence[int], given: str) -> None:
    """Refuse what is no function of one of these numbers of arguments."""
    if not callable(function):
        raise InputError(f"{given} needs a function first, not {type(function).__name__}")
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    places = [one for one in arguments if one.kind <= one.VAR_POSITIONAL]
    needed = sum(one.default is one.empty and one.kind < one.VAR_POSITIONAL for one in places)
    most = np.inf if any(one.kind == one.VAR_POSITIONAL for one in places) else len(places)
    if not any(needed <= count <= most for count in counts):
        takes = counted(needed if needed > counts[0] else len(places), "argument")
        raise InputError(f"{name_of(function)} takes {takes}, but is given {counts[0]} by {given}")


@dataclass(eq=False, repr=False)
class Measure:
    """An unknown law. What is left out comes from the spec.

    `dimension` is a number, or a list of the coordinates' names. `domain` is written as in a spec.
    `reference(x)` is −log g, and `initial(rng, count)` draws the first particles.
    """

    name: str
    dimension: int | Sequence[str]
    _: KW_ONLY
    domain: str | Mapping[str, Any] | None = None
    reference_std: float | None = None
    reference: Function | None = None
    initial: Function | None = None
    particles: int | None = None
    maximise: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip() and self.name.isprintable()):
            raise InputError(f"a Measure needs a name first, such as 'm', not {self.name!r}")
        is_listed = isinstance(self.dimension, list | tuple)
        names = list(self.dimension) if isinstance(self.dimension, list | tuple) else []
        is_named = is_listed and all(isinstance(one, str) for one in names)
        if (
            not (is_named or isinstance(self.dimension, numbers.Integral))
            or not 1 <= self.size <= MOST_COORDINATES
        ):
            reason = f"from 1 to {MOST_COORDINATES:,}, or a list of the coordinates' names"
            raise InputError(f"the dimension of '{self.name}' must be {reason}")
        if len(set(names)) < len(names):
            raise InputError(f"two coordinates of '{self.name}' have one name")
        if not isinstance(self.maximise, bool | np.bool_):
            raise InputError(f"maximise must be True or False, not {self.maximise!r}")
        if self.reference is not None:
            _require_arguments(self.reference, [1], "reference")
        if self.initial is not None:
            _require_arguments(self.initial, [2], "initial")

    @property
    def size(self) -> int:
        return len(self.dimension) if isinstance(self.dimension, Sequence) else int(self.dimension)

    def __repr__(self) -> str:
        return f"Measure({self.name!r}, {self.dimension!r})"


@dataclass(eq=False)
class OfFunction:
    """A summand's function, and the outer variables that it read when the summand was written."""

    function: Function

    def __post_init__(self) -> None:
        self.variables = outer_variables(self.function)


@dataclass(eq=False)
class Mean(OfFunction):
    """E f, over an independent draw for each argument."""

    measures: tuple[Measure, ...]


@dataclass(eq=False)
class Applied(OfFunction):
    """A function of some expressions."""

    arguments: tuple["Expression", ...]


@dataclass(eq=False)
class Fit(OfFunction):
    """The mean over some rows of loss(E feature(x, z), y)."""

    measures: tuple[Measure]
    loss: Function | str | None
    data: Any
    target: Any


@dataclass(eq=False)
class RowMean(OfFunction):
    """The mean over the rows of E f(x, z, y). Only the short form can write it."""

    measures: tuple[Measure]


@dataclass(eq=False)
class Whole(OfFunction):
    """A functional of all the particles and all the rows. Only the short form can write it."""

    measures: tuple[Measure]


Summand = Mean | Applied | Fit | RowMean | Whole


def _numbers(value: Any) -> Array | None:
    """Return a number or an array of them as an array, and anything else as None."""
    if isinstance(value, Expression | Constraint | Measure):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    if array.dtype.kind not in "biuf":
        return None
    if not np.isfinite(array).all():
        raise InputError(f"a problem's numbers must be finite, not {value!r:.40}")
    return array.astype(float)


def expression(value: Any, role: str) -> "Expression":
    """Return a value as an expression. `role` says in a message what it was given as."""
    if isinstance(value, Expression):
        return value
    constant = _numbers(value)
    if constant is None:
        hint = ", as in mean(function, m)" if callable(value) or isinstance(value, Measure) else ""
        raise InputError(f"{role} must be a mean or a number{hint}, not {type(value).__name__}")
    return Expression((), constant)


class Expression:
    """A constant and a sum of summands, each times a number."""

    __array_priority__ = 100

    def __init__(self, parts: Iterable[tuple[float, Summand]], constant: Any = 0.0) -> None:
        self.parts = tuple(parts)
        self.constant = np.asarray(constant, float)

    def summands(self) -> Iterator[Summand]:
        """Yield every summand, with those inside the arguments of an `apply`."""
        for _, summand in self.parts:
            yield summand
            for argument in summand.arguments if isinstance(summand, Applied) else ():
                yield from argument.summands()

    def means(self) -> list[Mean]:
        return [one for one in dict.fromkeys(self.summands()) if isinstance(one, Mean)]

    def measures(self) -> list[Measure]:
        leaves = (one for one in self.summands() if not isinstance(one, Applied))
        return list(dict.fromkeys(measure for leaf in leaves for measure in leaf.measures))

    def value(self, means: Mapping[Mean, Any], call: Callable[..., Any]) -> Any:
        """Return its value, given those of its means. `call(function, *arguments)` applies one."""
        total = self.constant[()]
        for factor, summand in self.parts:
            if isinstance(summand, Applied):
                arguments = (one.value(means, call) for one in summand.arguments)
                total = total + factor * call(summand.function, *arguments)
            elif isinstance(summand, Mean):
                total = total + factor * means[summand]
        return total

    def __add__(self, other: Any) -> "Expression":
        other = expression(other, "what is added to a mean")
        return Expression(self.parts + other.parts, self.constant + other.constant)

    def __mul__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            raise InputError(f"a product of two means {_NEEDS_APPLY}")
        factor = _numbers(other)
        if factor is None or factor.ndim:
            raise InputError("a mean can be multiplied only by one number. Use apply for more")
        parts = ((float(factor) * own, summand) for own, summand in self.parts)
        return Expression(parts, factor * self.constant)

    def __truediv__(self, other: Any) -> "Expression":
        divisor = _numbers(other)
        if divisor is None:
            raise InputError(f"a quotient of two means {_NEEDS_APPLY}")
        if not divisor.all():
            raise InputError("a mean is divided by 0")
        return self * (1 / divisor)

    def __neg__(self) -> "Expression":
        return self * -1

    def __pos__(self) -> "Expression":
        return self

    def __sub__(self, other: Any) -> "Expression":
        return self + -expression(other, "what is taken from a mean")

    def __rsub__(self, other: Any) -> "Expression":
        return (-self).__add__(other)

    __radd__ = __add__
    __rmul__ = __mul__

    def _needs_apply(self, *others: Any) -> NoReturn:
        raise InputError(f"a power, an entry or another function of a mean {_NEEDS_APPLY}")

    __pow__ = __rpow__ = __rtruediv__ = __abs__ = __getitem__ = _needs_apply
    __matmul__ = __rmatmul__ = __float__ = __array_function__ = _needs_apply

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *values: Any) -> Any:
        """Let a number of NumPy's stand on the left of an operator."""
        reflected = {
            np.add: operator.add,
            np.multiply: operator.mul,
            np.subtract: Expression.__rsub__,
            np.less_equal: operator.ge,
            np.greater_equal: operator.le,
            np.equal: operator.eq,
        }
        if method != "__call__" or ufunc not in reflected or values[-1] is not self:
            self._needs_apply()
        return reflected[ufunc](self, values[0])

    def __le__(self, other: Any) -> "Constraint":
        return Constraint(self, "<=", other)

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint(self, ">=", other)

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint(self, "==", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("a constraint is written with <=, >= or ==")

    __gt__ = __ne__ = __lt__


class Constraint:
    """A sum of means of one measure, held against some numbers."""

    def __init__(self, left: Expression, sense: str, right: Any) -> None:
        bound = expression(right, "the other side of a constraint")
        self.left = left - bound if bound.parts else left
        self.sense = sense
        self.bound = np.zeros(()) if bound.parts else bound.constant
        is_linear = all(
            isinstance(summand, Mean) and len(summand.measures) == 1
            for summand in self.left.summands()
        )
        if not is_linear or len(self.left.measures()) != 1:
            raise InputError(
                "a constraint must be linear in one measure, as mean(function, m) <= 1 is. Put "
                "anything else in the objective, as a penalty with apply"
            )

    def __bool__(self) -> NoReturn:
        raise InputError("a constraint is not true or false. Write a <= mean <= b as two")


def mean(function: Function, *measures: Measure) -> Expression:
    """Return the mean of a function over independent draws, one for each of its arguments.

    It is a number or an array. A measure may come twice.
    """
    if not measures or not all(isinstance(one, Measure) for one in measures):
        raise InputError("mean takes a function, and then a Measure for each of its arguments")
    _require_arguments(function, [len(measures)], "mean, one for each measure")
    return Expression([(1.0, Mean(function, measures))])


def apply(function: Function, *means: Expression) -> Expression:
    """Return a NumPy function of some means."""
    arguments = tuple(expression(one, "an argument of apply") for one in means)
    _require_arguments(function, [len(means)], "apply, one for each mean")
    if any(isinstance(one, Fit) for argument in arguments for one in argument.summands()):
        raise InputError("apply takes means. A fit can only be added, and multiplied by a number")
    return Expression([(1.0, Applied(function, arguments))])


def fit(
    feature: Function,
    measure: Measure,
    *,
    loss: Function | str | None = None,
    data: Any = None,
    target: str | Sequence[str] | None = None,
) -> Expression:
    """Return the mean over some rows of loss(E feature(x, z), y).

    `loss` is a function or a built-in name. `data` and `target` are as in `efpcli.run`, or `data`
    is a spec's `problem.data`. What is left out comes from the spec.
    """
    if not isinstance(measure, Measure):
        raise InputError("fit takes a feature, and then one Measure")
    _require_arguments(feature, [2, 1], "fit: a particle and a row")
    if not isinstance(loss, str | None):
        _require_arguments(loss, [2, 1], "fit: a prediction and a target")
    return Expression([(1.0, Fit(feature, (measure,), loss, data, target))])


class Problem:
    """What is solved: the objective plus λ H of each measure, with a minus for one that maximises.

    `learn` names keyword-only arguments of the functions, which are minimised too. `metrics` is as
    in a model file. A spec or `--set` overrides `learn` and `temperature`.
    """

    def __init__(
        self,
        objective: Expression | float,
        *,
        constraints: Iterable[Constraint] | Constraint = (),
        learn: Iterable[str] | str = (),
        metrics: Function | None = None,
        temperature: float | None = None,
    ) -> None:
        if isinstance(objective, Constraint):
            raise InputError("the objective is a constraint. Write Problem(0, constraints=[...])")
        self.objective = expression(objective, "the objective")
        if self.objective.constant.size != 1:
            raise InputError("the objective must be one number, not an array")
        self.constraints = [constraints] if isinstance(constraints, Constraint) else [*constraints]
        if not all(isinstance(one, Constraint) for one in self.constraints):
            raise InputError("each constraint must compare a mean with numbers, by <=, >= or ==")
        self.learn = [learn] if isinstance(learn, str) else list(learn)
        if isinstance(learn, Mapping) or not all(isinstance(one, str) for one in self.learn):
            raise InputError("learn lists names. Each starts at its default in the functions")
        if metrics is not None:
            _require_arguments(metrics, [3], "a run: particles, weights and data")
        self.metrics = metrics
        self.temperature = temperature
        self.measures = self._measures()

    def _measures(self) -> list[Measure]:
        """List the measures in their order of appearance, but one that fits rows first."""
        fitted = [one.measures[0] for _, one in self.objective.parts if isinstance(one, Fit)]
        leaves = (one for one in self.summands() if not isinstance(one, Applied))
        used = [measure for leaf in leaves for measure in leaf.measures]
        measures = list(dict.fromkeys([*fitted[:1], *used]))
        names = [measure.name for measure in measures]
        if not measures:
            raise InputError("the problem has no measure. Give it a mean, a fit or a constraint")
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"two measures are named '{name}'. Use one twice, or rename one")
        return measures

    def summands(self) -> list[Summand]:
        """List all those of F and of the constraints."""
        expressions = [self.objective, *(one.left for one in self.constraints)]
        return list(dict.fromkeys(summand for one in expressions for summand in one.summands()))

    def doubts(self) -> list[Notice]:
        """Ask about functions that were meant to differ by a variable, which they all share."""
        summands = self.summands()
        name = rebound(one.variables for one in summands)
        for measures in {one.measures for one in summands if isinstance(one, Mean)}:
            means = (one for one in summands if isinstance(one, Mean) and one.measures == measures)
            name = name or shared_by_twins(one.function for one in means)
        text = (
            f"Several functions of the Problem share the variable {name}, as those of a loop do, "
            f"so all get its last value. Give each its own, as in lambda x, {name}={name}: …"
        )
        return [warning("shared_variable", text)] if name else []

    def __repr__(self) -> str:
        return f"Problem({', '.join(map(repr, self.measures))})"
