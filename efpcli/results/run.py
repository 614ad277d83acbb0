"""The report of a run."""

from collections.abc import Mapping
from typing import NotRequired, cast

from efpcli.results.optimum import OptimumFinal
from efpcli.results.report import Figures, Report


class Final(Figures, total=False):
    """The last state. It also has a key for each of the report's `metrics`."""

    standard_error: float
    settled: bool | None
    gap: float
    gap_percent: float
    gap_lower: float | None
    gap_upper: float | None


class RunReport(Report):
    algorithm: str
    seed: int
    epoch: int
    epochs: int | None
    gradient_evaluations: int
    final: Final
    metrics: list[str]
    threads: int
    auto: dict[str, float]
    relative_paths: dict[str, str]
    model_signature: NotRequired[dict[str, list[float]]]
    acceptance_rate: NotRequired[float]
    exact: NotRequired[OptimumFinal]
    optimum: NotRequired[OptimumFinal]


def by_name(record: Mapping[str, object], name: str) -> float | None:
    """Return a figure whose name is known only at run time, such as a metric of the user's."""
    return cast(float | None, record.get(name))


def optimum_of(report: RunReport) -> OptimumFinal | None:
    """Return what a run's gap is measured against, if it has one."""
    return report.get("optimum") or report.get("exact")
