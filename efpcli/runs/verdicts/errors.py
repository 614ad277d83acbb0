"""A run's error bars: that of its last V^σ, the late average with its own, and the gap's."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from efpcli import system
from efpcli.numerics.series import Estimate, series_mean
from efpcli.results.notices import Notice, warning
from efpcli.results.numbers import in_units
from efpcli.results.optimum import OptimumFinal, bounds_of
from efpcli.results.run import ERRORS, Average, Gap, Late, RunReport, leading_gap
from efpcli.runs.measuring.measurement import Measurement, own_metrics
from efpcli.runs.verdicts import series
from efpcli.runs.verdicts.level import TIGHT, Level
from efpcli.runs.verdicts.series import Rows
from efpcli.solvers.diagnostics import equilibrium
from efpcli.solvers.diagnostics.entropy import NEIGHBOURS
from efpcli.solvers.optimum.duality import Certificate
from efpcli.store import directory as names

_NEIGHBOUR_VARIANCE = 2.0
"""Over N: what Kozachenko and Leonenko's estimate adds to the variance of log m, in any dimension
from 1 (2.14) up (1.64)."""


_BELOW = 0.1
"""In λ: more than an entropy's estimate is known to be off, beyond its allowance."""
_ABOVE, _ABOVE_A_COORDINATE = 0.05, 0.02
"""In λ: a gap that matters; and for each coordinate, what the noise of a mean field may add."""
_ROUNDING = 1e-5
"""Of an F in float32, which is all that can be off at the temperature 0."""


def error_bars(
    measurement: Measurement, level: Level, found: Certificate | None, converged: bool
) -> tuple[float, Late]:
    """Return the standard error of the last V^σ, and the late averages.

    A converged run shows its own scatter. For any other, F's and H's errors are added as if they
    were independent.
    """
    plan = measurement.plan
    temperature = plan.problem.temperature
    gauges = measurement.gauges
    count = 1 / sum(1 / one.algorithm.cloud.count for one in gauges)
    rows = series.late_rows(plan.spec, level.rows)
    values = series.column(rows, "free_energy")
    average = series_mean(values)
    least = (
        temperature * math.sqrt(_NEIGHBOUR_VARIANCE / count) if level.method == NEIGHBOURS else 0
    )

    if not temperature or plan.algorithm.is_exact:
        one = 0.0
    elif found and level.method == TIGHT:
        one = found.error
        average = Estimate(found.value, one)
    elif converged and math.isfinite(average.error):
        one = max(float(values.std(ddof=1)), least)
    else:
        freedom = max(gauge.plan.problem.domain.freedom for gauge in gauges)
        of_entropy = temperature * math.sqrt(freedom / 2 / count)
        of_losses = (equilibrium.loss_scatter(m.followed(), m.algorithm.cloud) for m in gauges)
        one = math.hypot(*of_losses, of_entropy, least)

    virial = series_mean(series.column(rows, "_virial"))
    late = Late(
        free_energy=average.value,
        standard_error=math.hypot(average.error, least / 2)
        if math.isfinite(average.error)
        else one,
        dual_bound=found and found.dual_bound,
        duality_gap=found and found.gap,
        virial=virial.value,
        virial_error=virial.error,
        losses=_averages(rows, ("train_loss", "validation_loss"), {}),
        metrics=_averages(
            rows, own_metrics(rows[-1]), measurement.sampling_errors() if converged else {}
        ),
    )
    return one, late


def _averages(late: Rows, names: Iterable[str], of_one: Mapping[str, float]) -> dict[str, Average]:
    """Return the mean of each column that has numbers.

    `of_one` has the errors of one cloud. What the rows do not show of those never changes in time,
    as when no particle changes its mode, and so cannot be averaged out.
    """
    averages = {}
    for name in names:
        values = np.array([row.get(name, math.nan) for row in late], float)
        if np.isfinite(values).any():
            mean = series_mean(values[np.isfinite(values)])
            lasting = max(of_one.get(name, 0) ** 2 - 2 * np.nanvar(values), 0)
            error = math.sqrt(mean.error**2 + lasting) if math.isfinite(mean.error) else None
            averages[name] = Average(mean=mean.value, standard_error=error)
    return averages


def gap_of(energy: float | None, error: float | None, report: RunReport, best: OptimumFinal) -> Gap:
    """Return a V^σ's gap. Its interval holds the noise, the entropy's bias and the doubt on V*."""
    if "game_gap" in report:
        return report["game_gap"]
    energy = math.nan if energy is None else energy
    noise = ERRORS * (error or 0)
    temperature = report.get("temperature", 0)
    lower, upper = bounds_of(best)
    below, above = (
        math.inf if nats is None else temperature * nats
        for nats in report.get("entropy_bias", (0, 0))
    )
    bounds = np.array([energy - noise - below - upper, energy + noise + above - lower])
    first, last = (end if math.isfinite(end) else None for end in bounds.tolist())
    gap = (
        0.0
        if math.isclose(energy, best["free_energy"], rel_tol=1e-12)
        else energy - best["free_energy"]
    )
    return Gap(gap=gap, gap_lower=first, gap_upper=last)


def below_optimum(report: RunReport) -> list[Notice]:
    """Warn of a finished run that lies clearly below the lower bound of V*, which none can."""
    late = report.get("late")
    temperature = report.get("temperature", 0)
    most = late.get("gap_upper") if late else None
    if not late or most is None or report["status"] != "finished":
        return []
    allowance = _BELOW * temperature or _ROUNDING * (1 + abs(late["free_energy"]))
    if not most + ERRORS * (late["standard_error"] or 0) < -allowance:
        return []
    text = (
        "The run's V^σ lies below the lower bound of V*, beyond its error, so one of them is wrong."
        " If more particles do not mend it, the search has missed a mode. Run `efp optimum` on this"
        " problem with --seconds 60, or more; --gap then uses its result."
    )
    return [warning("below_optimum", text)]


def above_optimum(report: RunReport, has_draws: bool) -> list[Notice]:
    """Warn of a run that has come to rest clearly above the optimum, where time will not help."""
    least = leading_gap(report).get("gap_lower")
    temperature = report.get("temperature", 0)
    if not (temperature and least and report["final"].get("settled")) or "game_gap" in report:
        return []
    if least / temperature < _ABOVE + _ABOVE_A_COORDINATE * report.get("freedom", 1):
        return []
    directory = Path(report["directory"])
    setting = (
        f"start_from={directory / names.MEASURES['optimum']}" if has_draws else "algorithm=auto"
    )
    command = system.command("run", directory / names.SPEC, "--set", setting, "--gap")
    text = (
        f"The run has come to rest at least {in_units(least, temperature)} above the optimum, as "
        f"one does behind a barrier or in a worse phase. To get past that: {command}"
    )
    return [warning("above_optimum", text)]
