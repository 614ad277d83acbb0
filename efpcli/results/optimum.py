"""The one record of an optimum, whichever way it was found, and its report."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NotRequired, TypedDict

from efpcli.results.notices import Notice
from efpcli.results.report import Figures, Report

if TYPE_CHECKING:  # `efp --help` must not wait for NumPy
    from efpcli.aliases import Array


class OptimumFinal(Figures, total=False):
    """The figures of an optimum.

    `free_energy` is V*. A search gives the interval, and `efp exact` the error.
    """

    method: str
    lower: float | None
    upper: float | None
    lower_basis: str
    upper_basis: str
    error_estimate: float


@dataclass
class Optimum:
    final: OptimumFinal
    arrays: dict[str, "Array"]
    """What the figures show of it."""
    measure: tuple["Array", "Array"] | None
    """Points and signed weights that predict as it does. They are dropped once it is scored."""
    notices: list[Notice] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)


class FlowReport(TypedDict):
    learning_rate: float
    fitted_rate: float
    steps: int
    bound_holds: bool


class OptimumReport(Report):
    final: OptimumFinal
    flow: NotRequired[FlowReport]
