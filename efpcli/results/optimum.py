"""The one record of an optimum, whichever way it was found, and its report."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from efpcli.results.notices import Notice
from efpcli.results.report import Figures, Joint, Report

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
    minimum: str
    """At the temperature 0: whether the least δF/δm was taken over all points, or searched for."""
    points: int
    optimum: float
    gap: float
    """With `--points`: their number, F*, and by how much their F, the `free_energy`, exceeds it."""
    error_estimate: float
    log_likelihood: float
    """A mixture's, summed over the training rows, in the data's own units."""


def bounds_of(best: OptimumFinal) -> tuple[float, float]:
    """Return the interval of V*. An end that is not known is infinite."""
    if "lower" not in best:
        error = best.get("error_estimate") or 0
        return best["free_energy"] - error, best["free_energy"] + error
    lower = best["lower"]
    upper = best["upper"]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def percent_of(gap: float | None, best: OptimumFinal, temperature: float) -> float:
    """Return a gap in per cent of V*, or NaN where V* is so near 0 that this would mislead.

    Near is within a tenth of λ, or within twice the distance to a known end of its interval.
    """
    value = best["free_energy"]
    doubts = (2 * abs(end - value) for end in bounds_of(best) if math.isfinite(end))
    if gap is None or abs(value) <= max([temperature / 10, *doubts]):
        return math.nan
    return 100 * gap / abs(value)


SAME_LEVEL = 0.01
"""In λ: phases so near in V^σ are equally good. The error of their grids is far less."""


class PhaseRecord(TypedDict):
    """A stationary measure. On a torus its mean is that of the cosines, and then of the sines."""

    free_energy: float
    mean: list[float]


@dataclass
class Solution:
    """V* and the measure that was found for it."""

    final: OptimumFinal
    arrays: dict[str, "Array"]
    """What the figures show of it."""
    measure: tuple["Array", "Array"] | None
    """Points and signed weights that predict as it does. Once scored, they join the arrays."""
    notices: list[Notice] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)
    phases: list[PhaseRecord] = field(default_factory=list)
    """Best first, where F is not convex."""
    joint: Joint = field(default_factory=Joint)


def is_warned(found: Solution) -> bool:
    return any(one["level"] == "warning" for one in found.notices)


class FlowReport(TypedDict):
    """How the exact flow compares with the paper's theorems."""

    learning_rate: float
    fitted_rate: float
    steps: int
    bound_holds: bool


class OptimumReport(Report):
    """The content of `optimum.json` or `exact.json`."""

    final: OptimumFinal
    flow: NotRequired[FlowReport]
    phases: NotRequired[list[PhaseRecord]]
    atoms: NotRequired[list[list[Any]]]
    """At the temperature 0, or on a list: each atom's weight, and then its coordinates."""
    coordinates: NotRequired[list[str]]
    relative_paths: NotRequired[dict[str, str]]
