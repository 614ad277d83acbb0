"""Resolving `auto` by a short pilot run: the sampler, the steps, the friction, the precision."""

import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.cost import AFFORDABLE, step_nanoseconds
from efpcli.problem.field.field import Field
from efpcli.problem.system import System
from efpcli.runs.choice import by_steps, may_jump
from efpcli.runs.plan import Plan
from efpcli.runs.precision import needs_float64
from efpcli.solvers.algorithms.start import generator, starting_points
from efpcli.solvers.algorithms.together import at_starting_points, pilot
from efpcli.solvers.diagnostics import accuracy, stability
from efpcli.solvers.diagnostics.stability import Curvature
from efpcli.solvers.samplers.base import can_test, inner_reach, is_descent, sampler_of
from efpcli.spec.schedule import (
    USUAL_HORIZON,
    USUAL_INNER_HORIZON,
    USUAL_STEPS,
    Schedule,
    annealing_time,
    longest_time,
    round_down,
    with_counted_steps,
    with_horizons,
)
from efpcli.spec.schema import Spec

FASTEST_RATE = 0.2
"""The paper's αΔt."""
_USUAL_EPOCHS = 1500
"""That a run without a horizon may take, however costly they are."""
_FOR_NO_NOISE = 1e-3
"""The temperature whose friction `auto` takes at the temperature 0."""
_FEWEST_ADAPTIVE, _MOST_ADAPTIVE = 4, 50
"""The fewest in an epoch, as the first does not move; and the most, as they tune their own length
and a pilot's tiny step must not multiply them."""
_ACCURATE = 0.025
"""The bias in a variance up to which Euler–Maruyama is kept: half of what counts as wrong."""
_FIRST_MOVE = 1e-3
"""Of `rprop`, in widths of the reference. Some tens of steps take it to any other length."""
_INACCURATE = ("frozen", "step_bias", "unfelt_jump")
"""The codes of the warnings that Metropolis-adjusted steps do not draw."""
_LAGGING = ("diverged", "oscillates", "unstable")
"""Those of particles that outrun their field. With one step in an epoch it keeps up with them."""
_SLOWER = 4
"""By how much a game's rate is cut if its players circle."""
_FEW_STEPS, _ONE_MOVE = 4, 2
"""In an epoch, where a step sums over partners, and where it draws them. Their stiffness or their
noise limits how far an epoch may go, so more steps would only cost time."""
_STABLE_GAME = 0.25
"""The rate, times the square of the gain. Exact best responses would allow 2, and ours lag."""
LOST_PILOT = (
    "auto fails, as unadjusted steps meet a gradient that is not finite: a singular pair, or a "
    "wall. Give a number, or let inner.sampler be auto, at a temperature above 0 with no batches"
)


def _usual_horizon(plan: Plan) -> float:
    """Return the inner horizon for a spec that leaves it out, before the limit on its steps.

    A fixed time suits a loss on scaled data. A user's own F has no units that we could know.
    """
    problem = plan.problem
    if plan.spec.inner.sampler not in ("auto", "adaptive") or not (
        plan.parts and can_test(plan.spec)
    ):
        return USUAL_INNER_HORIZON
    has_scale = problem.fits_rows and (problem.likelihood or not problem.has_unbounded_residual)
    return USUAL_INNER_HORIZON * problem.reference.std**2 if has_scale else 1e30


def _plain_steps_serve(
    field: Field, points: Array, found: Curvature, step: float, most: float
) -> bool:
    """Whether Euler–Maruyama is accurate at this step, and no stiffness of W holds the step back.

    `most` is the step that the spec's horizons allow.
    """
    if field.problem.has_unbounded_residual or not all(map(math.isfinite, found)):
        return False
    free = min(1 / max(found.kappa, 1e-100), most)
    singular = any(term.is_singular for term in field.problem.terms)
    if found.inner_step() < free / 2 or (singular and found.inner_step() < most):
        return False
    field.follow(Cloud.of(points, field.precision))
    return (
        accuracy.step_bias(field, points, step) <= _ACCURATE
        and not accuracy.largest_jump(field, points) > _ACCURATE
    )


def _with_friction(plan: Plan) -> Plan:
    """Choose the friction. Under a target that stands still for an epoch, a low one overshoots."""
    problem = plan.problem
    low = stability.low_friction(problem.temperature or _FOR_NO_NOISE, problem.reference.std)
    chosen = round_down(min(low, 1.0)) if plan.algorithm.is_kinetic(plan.spec) else 1.0
    return plan._replace(
        spec=plan.spec.changed({"inner.friction": chosen}),
        written=plan.written.model_copy(update={"friction": chosen}),
    )


def _inner(
    plan: Plan, found: Curvature, field: Field, points: Array, kinetic: bool, steps: int
) -> Spec:
    """Return the spec with its inner step, its sampler and its horizons chosen."""
    spec = plan.spec
    written = plan.written
    horizon = written.horizon or _usual_horizon(plan)
    most = written.first_horizon or horizon
    longest = max(
        min(found.inner_step() * (stability.KINETIC_STEP_SHARE if kinetic else 1), most), 2e-15
    )
    if written.horizon is None:
        horizon = min(horizon, round_down(steps * longest))
    count = math.ceil(horizon / longest)
    sampler = spec.inner.sampler
    if sampler == "auto":
        tests = can_test(spec) and plan.algorithm.reads(spec, "inner.sampler")
        plain = not tests or _plain_steps_serve(
            field, points, found, horizon / count, min(most, horizon)
        )
        sampler = "ula" if plain else "adaptive"
    if sampler == "adaptive":
        count = int(np.clip(count, min(_FEWEST_ADAPTIVE, steps), _MOST_ADAPTIVE))
        count = max(count, math.ceil(2 * horizon / min(most, horizon)))
    inner = {"sampler": sampler, "step": horizon / count, "horizon": horizon}
    return with_horizons(spec.changed({"inner": written.model_dump() | inner}))


def _pilot(plan: Plan, field: Field) -> tuple[Curvature, Array]:
    """Return the curvature along a pilot of about the run's time, and its last particles."""
    spec = plan.spec
    horizon = spec.get("inner.horizon")
    if spec.inner.step == "auto":
        horizon = plan.written.horizon or _usual_horizon(plan)
    time = USUAL_HORIZON if spec.outer.horizon == "auto" else spec.outer.horizon
    duration = 10 * spec.outer.learning_rate * time * horizon
    start = starting_points(spec, plan.problem, stability.PROBE_PARTICLES)
    with np.errstate(all="ignore"):
        return stability.pilot(field, start, duration, generator(spec, "pilot"))


def _without_a_pilot(plan: Plan) -> tuple[Plan, Curvature]:
    """Fall back on adjusted steps. They need no curvature, so the reference's will do."""
    spec = plan.spec
    if spec.inner.sampler not in ("auto", "adaptive") or not can_test(spec):
        key = next(key for key in plan.automatic() if key.endswith("step"))
        raise SettingError(key, LOST_PILOT)
    stiffness_of_g = plan.problem.temperature / plan.problem.reference.std**2
    sampler = "adaptive" if plan.algorithm.reads(spec, "inner.sampler") else "ula"
    found = Curvature(kappa=4 * stiffness_of_g if plan.problem.has_field else 0, own=stiffness_of_g)
    return plan._replace(spec=spec.changed({"inner.sampler": sampler})), found


def _outer_step(spec: Spec, kappa: float, kinetic: bool, steps: int) -> float:
    """Return the longest epoch at which the mean field stays stable."""
    alpha = spec.outer.learning_rate
    reach = spec.get("inner.horizon") if kinetic else inner_reach(spec, float(spec.inner.step))
    if sampler_of(spec.inner).adapts:  # it shortens its steps to what this rate allows
        kappa = min(kappa, steps / reach)
    step = round_down(min(stability.stable_rate(reach, kappa), FASTEST_RATE) / alpha)
    return min(max(step, 1 / (alpha * spec.particles)), longest_time(spec))


def _may_descend_by_signs(plan: Plan) -> bool:
    spec = plan.spec
    written = plan.written
    is_free = spec.inner.sampler == spec.outer.step == "auto"
    is_free &= not (written.horizon or written.first_horizon)
    return is_free and is_descent(spec) and plan.algorithm.reads(spec, "inner.sampler")


def _by_signs(plan: Plan) -> Plan:
    """Take `rprop`, which needs no curvature. Its field must keep up: one step renews it all."""
    spec = plan.spec
    step = round_down(_FIRST_MOVE * plan.problem.reference.std)
    inner = {"sampler": "rprop", "step": step, "horizon": step, "first_horizon": step}
    epoch = min(1 / spec.outer.learning_rate, longest_time(spec))
    changes = {"inner": spec.inner.model_dump() | inner, "outer.step": epoch}
    return plan._replace(spec=spec.changed(changes))


def _resolved(plan: Plan, team: ThreadTeam, steps: int) -> Plan:
    """Choose all that is `auto` for one measure, with at most so many steps in an epoch."""
    kinetic = plan.spec.inner.friction == "auto" and plan.algorithm.is_kinetic(plan.spec)
    if "inner.friction" in plan.automatic():
        plan = _with_friction(plan)
    keys = plan.automatic()
    if not keys:
        return plan
    problem = plan.problem
    field = stability.probe_field(problem, plan.spec.precision, team)
    found, points = _pilot(plan, field)
    is_lost = not all(map(math.isfinite, found))
    if _may_descend_by_signs(plan) and (is_lost or problem.has_unbounded_residual):
        return _by_signs(plan)
    if is_lost:
        plan, found = _without_a_pilot(plan)
    spec = _inner(plan, found, field, points, kinetic, steps) if "inner.step" in keys else plan.spec
    if "outer.step" in keys:
        spec = spec.changed({"outer.step": _outer_step(spec, found.kappa, kinetic, steps)})
    if "inner.step" in keys and needs_float64(plan, points, team, is_start=False):
        spec = spec.changed({"precision": "float64"})
    plan.algorithm.check(spec, problem)
    Schedule.of(spec)
    return plan._replace(spec=spec)


def _steps(system: System) -> int:
    terms = [term for member in system.members for term in member.partners]
    if any(term.drawn_partners for term in terms):
        return _ONE_MOVE
    return USUAL_STEPS if all(term.factors for term in terms) else _FEW_STEPS


def _for_a_game(plan: Plan, team: ThreadTeam) -> dict[str, Any]:
    """Return a rate at which fictitious play converges, and a horizon to match."""
    spec = plan.spec
    system = plan.system
    with system.at_start():
        gain = pilot(system, team, spec.seed).gain(0)
    fewest = min(member.spec.particles for member in plan.members())
    rate = max(round_down(min(_STABLE_GAME / (gain**2 + 1e-9), FASTEST_RATE)), 1 / fewest)
    return {"outer.step": rate / spec.outer.learning_rate}


def _with_a_cap(plan: Plan) -> Plan:
    """Shorten the longest horizon of a costly run, unless the spec has set it."""
    spec = plan.spec
    if spec.outer.horizon != "auto" or "longest_horizon" in spec.outer.model_fields_set:
        return plan
    schedule = Schedule.of(spec)
    step = sum(
        one.spec.particles * step_nanoseconds(one.problem, spec.precision, one.spec.particles // 2)
        for one in plan.members()
    )
    share = min((spec.inner.batch or math.inf) / plan.problem.rows, 1)
    epochs = max(AFFORDABLE / (step * share * schedule.later_steps), _USUAL_EPOCHS)
    longest = max(round_down(epochs * schedule.outer_step), 4 * annealing_time(spec))
    return plan._replace(
        spec=spec.changed({"outer.longest_horizon": min(longest, longest_time(spec))})
    )


def resolve(plan: Plan, team: ThreadTeam) -> Plan:
    """Choose all that is `auto`."""
    if not plan.algorithm.scheduled:
        return plan
    plan = _with_steps(plan, team)
    is_free = not (plan.written.horizon or plan.written.first_horizon)
    return _with_a_cap(plan._replace(spec=with_counted_steps(plan.spec, is_free)))


def _with_steps(plan: Plan, team: ThreadTeam) -> Plan:
    """Choose the sampler and its steps. The measures share them, so the safest choice holds."""
    system = plan.system
    keys = plan.automatic()
    spec = plan.spec
    if not keys:
        return plan
    may_test = can_test(spec) and plan.algorithm.reads(spec, "inner.sampler")
    if "inner.sampler" in keys and may_test and not system.is_plain:  # its targets will stiffen
        plan = plan._replace(spec=spec.changed({"inner.sampler": "adaptive"}))
    with system.at_start():
        at_starting_points(system, [member.spec for member in plan.members()], team)
        specs = [_resolved(member, team, _steps(system)).spec for member in plan.members()]

    inner = min((one.inner for one in specs), key=lambda inner: inner.step)
    changes: dict[str, Any] = {"inner": inner.model_dump()}
    changes["precision"] = max(one.precision for one in specs)
    if "outer.step" in keys:
        fewest = min(one.particles for one in specs)
        step = min(float(one.outer.step) for one in specs)
        changes["outer.step"] = min(
            max(step, 1 / (spec.outer.learning_rate * fewest)), longest_time(spec)
        )
        if system.is_game and can_test(spec) and plan.algorithm.reads(spec, "outer.update"):
            changes |= _for_a_game(plan, team)
    return plan._replace(spec=plan.spec.changed(changes))


def second_starts(written: Plan, used: Spec) -> dict[str, dict[str, float | str]]:
    """Return the settings that mend `auto`'s steps, by the code of the warning that calls for them.

    `written` is the plan before `auto` was resolved, and `used` the spec after it.
    """
    inner = written.written
    found: dict[str, dict[str, float | str]] = {}
    is_free = inner.sampler == inner.step == "auto" and used.inner.sampler == "ula"
    if is_free and written.algorithm.reads(used, "inner.sampler"):
        if can_test(used):
            found |= {code: {"inner.sampler": "adaptive"} for code in _INACCURATE}
        is_one_step = used.get("inner.horizon") < 2 * float(used.inner.step)
        if not (is_one_step or inner.horizon or inner.first_horizon):
            found |= {code: {"inner.horizon": used.inner.step} for code in _LAGGING}
    if "algorithm" in written.chosen and used.algorithm == "mfl":
        # What a momentum cannot follow, adjusted steps can.
        safer: dict[str, float | str] = {
            "algorithm": "efp",
            "inner.sampler": "auto",
            "inner.friction": 1,
        }
        found |= dict.fromkeys((*_INACCURATE, *_LAGGING), safer)
    if "algorithm" in written.chosen and used.algorithm == "newton":
        # A fit may be too rugged for it, or a step may overshoot to a θ without a Gibbs measure.
        free = used.changed({"inner.sampler": "auto"})
        jumps = {"outer.jumps": int(may_jump(used, written.system))}
        found["diverged"] = by_steps(free, written.problem) | jumps
    if written.system.is_game and written.algorithm.scheduled:
        found.pop("oscillates", None)
        slower = round_down(float(used.outer.step) / _SLOWER)
        fewest = min(member.spec.particles for member in written.members())
        renews = slower * used.outer.learning_rate * fewest >= 1
        is_free = written.spec.outer.step == "auto"
        if is_free and renews and written.algorithm.reads(used, "outer.update"):
            found["oscillates"] = {"outer.step": slower}
    return found
