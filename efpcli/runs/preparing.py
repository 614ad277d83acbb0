"""From a plan to a driver: compiling it, checking its formulas, and resolving what is `auto`."""

import math

from efpcli.errors import InputError, NotFinite
from efpcli.frontend.checks.cases import require_same
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.feasibility import require_feasible
from efpcli.results.run import chosen
from efpcli.runs.automatic import resolve
from efpcli.runs.driver import Driver
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan, compile_ahead
from efpcli.runs.precision import needs_float64
from efpcli.runs.verdicts.diagnosis import OUTSIDE
from efpcli.solvers.algorithms.start import starting_points
from efpcli.solvers.optimum.soundness import require_numbers


def _with_sound_formulas(plan: Plan, team: ThreadTeam) -> Plan:
    """Compile the plan, check the user's formulas at the start, and give them enough precision."""
    spec = plan.spec
    if not plan.stated.file:
        compile_ahead(plan, team)
        return plan
    members = plan.members()
    starts = [starting_points(one.spec, one.problem, one.spec.particles) for one in members]
    for member, points in zip(members, starts, strict=True):
        require_same(member.parts, points)
    compile_ahead(plan, team)
    pairs = zip(members, starts, strict=True)
    if any(needs_float64(member, points, team, is_start=True) for member, points in pairs):
        plan = plan._replace(spec=spec.changed({"precision": "float64"}))
        compile_ahead(plan, team)
    return plan


def prepared(plan: Plan, team: ThreadTeam, options: Options, began: float) -> Driver:
    """Resolve what is `auto`, and set the run up."""
    keys = [*plan.chosen, *plan.automatic()]
    require_feasible(plan.stated.system)
    plan = _with_sound_formulas(plan, team)
    if not plan.algorithm.scheduled:  # it would take a NaN for a wall
        require_numbers(plan.problem)
    plan = resolve(plan, team)
    if plan.any_precision and plan.algorithm.scheduled and plan.spec.precision == "float64":
        keys.append("precision")
    auto = {key: plan.spec.get(key) for key in keys}
    if auto:
        options.observer.say(f"auto chose {chosen(auto)}")
    driver = Driver(plan, team, options, began)
    driver.reporter.auto = auto
    first = driver.at.rows[0]
    if first["entropy"] == math.inf:
        raise InputError(OUTSIDE)
    if plan.stated.file and not math.isfinite(first["train_loss"]):
        raise NotFinite(
            f"{plan.spec.problem.model.path}: F is not finite at the starting particles"
        )
    return driver
