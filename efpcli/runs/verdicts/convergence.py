"""Whether a run has converged: by its duality gap, and by whether anything still drifts."""

import math
from pathlib import Path

from efpcli import system
from efpcli.results.notices import Notice, note, warning
from efpcli.results.numbers import in_units
from efpcli.runs.plan import Plan
from efpcli.runs.verdicts.drift import drift, energy_unit
from efpcli.runs.verdicts.series import Rows
from efpcli.solvers.optimum.duality import Certificate
from efpcli.spec.schedule import MILESTONES, annealing_time, longest_time

_FEWEST_EPOCHS = (100, 400)
"""Before a run with a schedule may stop: without a fit, and with one, whose gap is costly."""
_TOLERANCE, _MOST_TOLERANCE = 0.015, 0.15
"""A gap that ends a run: this share of λ(1 + H) under a mean field, and at most so many λ. Without
a field it is the same share of λ alone."""
_LARGE, _LARGE_IN_A_FIELD, _LARGE_A_COORDINATE = 0.05, 0.5, 0.15
"""In λ: a gap that is warned of. A stiff field's own noise makes it far larger than the true
one."""
_BLURRED = 4.0
"""Standard errors, within which a gap is not known to be one."""
_LONGER, _SHRINKS = 1.6, 0.8
"""More steps cannot help, if a run that is so much longer has not cut its gap to this share."""


def _has_field(plan: Plan) -> bool:
    return not plan.system.is_plain or plan.problem.has_field


def tolerance(plan: Plan, rows: Rows, is_convex: bool) -> float:
    """Return the gap at which a run may stop."""
    temperature = plan.problem.temperature
    unit = energy_unit(plan, rows) if _has_field(plan) else temperature
    return min(_TOLERANCE * unit, _MOST_TOLERANCE * temperature, large(plan, is_convex) / 2)


def large(plan: Plan, is_convex: bool) -> float:
    """Return the gap beyond which a run cannot count as converged."""
    problem = plan.problem
    freedom = sum(one.domain.freedom for one in plan.system.problems)
    nats = _LARGE + freedom / min(member.spec.particles for member in plan.members())
    # Tightening takes the noise of a few means out of the gap, and `newton` has little.
    has_few_means = plan.system.is_plain and is_convex and not problem.coupling
    if problem.fits_rows:
        nats = max(nats + _LARGE_IN_A_FIELD, _LARGE_A_COORDINATE * freedom)
    elif _has_field(plan):
        nats += _LARGE if has_few_means or not plan.algorithm.scheduled else _LARGE_IN_A_FIELD
    return problem.temperature * nats


def is_due(plan: Plan, rows: Rows) -> bool:
    """Whether a run without a horizon may be judged at its last row."""
    epoch = int(rows[-1]["epoch"])
    is_old = epoch >= _FEWEST_EPOCHS[plan.problem.fits_rows] or not plan.algorithm.scheduled
    return is_old and epoch in MILESTONES and rows[-1]["time"] >= 2 * annealing_time(plan.spec)


def wants_gap(plan: Plan, rows: Rows) -> bool:
    """Whether its gap is then worth measuring. A fit's particles drift long after its V^σ rests."""
    for earlier in [row for row in rows if "_gap" in row][-1:]:
        was_far = earlier["_gap"] > 2 * large(plan, is_convex=False)
        if rows[-1]["epoch"] < earlier["epoch"] * (_LONGER**2 if was_far else _LONGER):
            return False
    return drift(plan, rows, strictly=not plan.problem.fits_rows) is None


def may_stop(plan: Plan, rows: Rows, found: Certificate | None) -> bool:
    """Whether a run whose last row has its gap has converged, or will come no nearer."""
    *earlier, gap = (row["_gap"] for row in rows if "_gap" in row)
    if plan.algorithm.scheduled and not (earlier or plan.problem.fits_rows):
        return False  # a few stragglers hardly show in the gap, but spoil the late averages
    if not found:  # under a fit no sample can be had, and elsewhere one may fail by chance
        return plan.problem.fits_rows or math.inf in earlier
    error = found.error
    aim = tolerance(plan, rows, found.is_convex)
    if plan.problem.fits_rows and error > aim and gap < _BLURRED * error:
        return True  # the measurement cannot tell what more steps would bring
    patience = 2 if _is_large(plan, found) else 1
    has_stalled = len(earlier) >= patience and not gap < _SHRINKS * earlier[-patience]
    return has_stalled or gap - error < aim / 2 or gap + error < aim


def _is_large(plan: Plan, found: Certificate | None) -> bool:
    return found is not None and found.gap - found.error > large(plan, found.is_convex)


def unconverged(plan: Plan, rows: Rows, found: Certificate | None) -> str | None:
    """Say what shows that a finished run has not converged, if anything does."""
    if found and _is_large(plan, found):
        return f"its duality gap is still {in_units(found.gap, plan.problem.temperature)}"
    is_sure = (
        found and plan.problem.fits_rows and found.gap <= tolerance(plan, rows, found.is_convex)
    )
    if is_sure or plan.algorithm.is_exact:
        return None
    return drift(plan, rows)


def advice(plan: Plan, rows: Rows, what: str, directory: Path, found: Certificate | None) -> Notice:
    spec = plan.spec
    key = "outer.longest_horizon" if spec.outer.horizon == "auto" else "outer.horizon"
    longer = system.command("resume", directory, "--set", f"{key}={4 * longest_time(spec):.10g}")
    remedy = f"To go on: {longer}"
    if rows[-1].get("_stops") or not plan.algorithm.scheduled:
        remedy = "More steps did not help. Raise problem.temperature, or particles from "
        remedy += f"{spec.particles}."
    elif (
        _is_large(plan, found)
        and plan.algorithm.reads(spec, "outer.jumps")
        and not spec.outer.jumps
    ):
        remedy = f"Without outer.jumps, particles may stay in the wrong modes. {remedy}"
    meant = ", as outer.stop_early allows" if spec.outer.stop_early else ""
    text = f"The run has not converged{meant}: {what}. {remedy}"
    return (note if meant else warning)("not_settled", text)
