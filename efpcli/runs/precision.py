"""The precision of a run: float32, unless that is not enough for the user's F.

One test is made at the start, after the pilot run, and at the end.
"""

from efpcli.aliases import Array
from efpcli.errors import InputError, SettingError
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.finite_rank import at_valley, keeps_digits
from efpcli.results.notices import Notice, note, warning
from efpcli.runs.plan import Plan
from efpcli.solvers.diagnostics.precision import kernel_fault, rounding

_EXACT, _HARMLESS = 0.01, 0.1
"""In λ: a rounding of energies that leaves a Metropolis test exact, and one that does no harm."""
_REMEDIES = {
    "float32": "Set precision to float64",
    "float64": "Write the formula so that it does not underflow or cancel",
}


def _shortfall(plan: Plan, points: Array, team: ThreadTeam, allowed: float | None) -> str | None:
    """Say what the plan's precision fails to hold at some points, if anything.

    Energies may be rounded by the `allowed` share of λ. The start has no such limit, as it may lie
    far from where they matter.
    """
    problem = plan.problem
    precision = plan.spec.precision
    if not plan.stated.file:
        return None
    lead = f"{precision} is not enough for this F:"
    clouds = [points] if allowed else [points, at_valley(problem, points)]
    if not keeps_digits(problem, clouds, precision):
        return f"{lead} the means of its interaction lose their digits"
    fault = kernel_fault(problem, points, precision, team)
    if fault:
        return f"{lead} it or its gradient comes out {fault}"
    if allowed and problem.temperature:
        rounded = rounding(problem, points, precision, team)
        if rounded > allowed:
            return f"{lead} a particle's energy is known only to {rounded:.2g} λ"
    return None


def needs_float64(plan: Plan, points: Array, team: ThreadTeam, is_start: bool) -> bool:
    """Whether float32 fails at these points, and the spec leaves us free to change it."""
    precision = plan.spec.precision
    may_widen = plan.any_precision and precision == "float32"
    if not (is_start or may_widen):
        return False
    shortfall = _shortfall(plan, points, team, None if is_start else _EXACT)
    if not shortfall:
        return False
    if may_widen:
        plan.stated.found.append(note("rounding", f"{shortfall}. So float64 is used."))
        return True
    text = f"{shortfall}. {_REMEDIES[precision]}"
    if precision == "float64":
        raise InputError(f"{plan.spec.problem.model.path}: {text}")
    if shortfall.endswith("not finite"):
        raise SettingError("precision", text)
    plan.stated.found.append(warning("rounding", f"{text}."))
    return False


def rounding_at_the_end(plan: Plan, points: Array, team: ThreadTeam) -> list[Notice]:
    """Warn of a precision that fails at a run's last particles, unless the start has shown that."""
    precision = plan.spec.precision
    told = {(one["code"], one["level"]) for one in plan.stated.found}
    if ("rounding", "warning") in told or not plan.algorithm.scheduled:
        return []
    shortfall = _shortfall(plan, points, team, _HARMLESS)
    return [warning("rounding", f"{shortfall}. {_REMEDIES[precision]}.")] if shortfall else []
