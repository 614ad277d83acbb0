"""What readers of a run's report need to know of it."""

from typing import Any

UNSETTLED = "The run has not settled"
"""How the line begins that says so."""


def is_bound(entropy_method: str | None) -> bool:
    """Whether the entropy, and so V^σ, is only known to be at least what is reported."""
    return (entropy_method or "").endswith("lower_bound")


def optimum_of(report: dict[str, Any]) -> dict[str, Any] | None:
    """What a run's gap is measured against, if it has one."""
    return report.get("optimum") or report.get("exact")
