"""The reports of many runs: a comparison, a sweep, a folder, and the trials of `efp init`."""

from typing import Any, TypedDict, cast

from efpcli.results.notices import Noticed
from efpcli.results.optimum import OptimumFinal, OptimumReport
from efpcli.results.report import Stored
from efpcli.results.run import Late, RunReport


class Spread(TypedDict):
    """A figure over some seeds."""

    median: float
    min: float
    max: float


class Summary(TypedDict):
    """The runs that differ only in their seed."""

    label: str
    values: dict[str, Any]
    statuses: list[str]
    warned: int
    unsettled: int
    warning: str | None
    entropy_method: str | None
    optimum: OptimumFinal | None
    metrics: dict[str, Spread | None]
    train_loss: Spread | None
    validation_loss: Spread | None
    late: Late | None
    """The mean over the seeds of their late averages, with its own error and interval."""
    temperature: float | None
    free_energy: Spread | None
    standard_error: Spread | None
    gap: Spread | None
    gap_percent: Spread | None
    gap_lower: Spread | None
    gap_upper: Spread | None
    seconds: Spread | None
    gradient_evaluations: Spread | None


class StudyReport(Stored):
    """The results of a comparison or a sweep."""

    kind: str
    summary: list[Summary]
    failures: dict[str, str]
    runs: list[RunReport]


class Listing(TypedDict):
    """The runs and the optima under a folder."""

    directory: str
    runs: list[RunReport]
    differences: list[dict[str, Any]]
    optima: list[OptimumReport]
    optima_differences: list[dict[str, Any]]
    unreadable: list[str]


class Trial(TypedDict):
    """One trial run of `efp init`."""

    temperature: float
    loss: float
    scores: dict[str, float]


class InitReport(Noticed):
    """What `efp init` chose, and why."""

    spec: str
    task: str
    description: str
    trials: list[Trial]
    temperature: float


def spread_of(row: Summary, name: str) -> Spread | None:
    """Return the spread of a measure, or of a metric, by its name."""
    return row["metrics"][name] if name in row["metrics"] else cast(Spread | None, row.get(name))
