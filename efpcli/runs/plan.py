"""From a spec to one that can run: checked as a whole, with every default and `auto` resolved."""

import math
from typing import NamedTuple

from efpcli.algorithms.base import Algorithm
from efpcli.algorithms.start import generator, starting_points
from efpcli.algorithms.user import UserAlgorithm
from efpcli.compiler.kernel import AllocatingKernel, prepare
from efpcli.errors import SettingError
from efpcli.estimates import stability
from efpcli.estimates.bridge import has_gibbs_bound
from efpcli.estimates.discrepancy import Discrepancy
from efpcli.estimates.entropy import NEIGHBOUR_DIMENSIONS
from efpcli.fields.field import probe
from efpcli.fields.mean import add_group, add_parts
from efpcli.fields.response import respond, tally
from efpcli.fields.terms import add_traced
from efpcli.kernels.cloud import BLOCK, block_count
from efpcli.kernels.machine import require_memory
from efpcli.kernels.neighbours import sweep
from efpcli.kernels.threads import ThreadTeam, assist, lead
from efpcli.optimum.cooling import KINETIC_STEP_SHARE, friction
from efpcli.problems.problem import Problem
from efpcli.samplers.base import inner_reach
from efpcli.samplers.hmc import Hmc
from efpcli.samplers.ula import Ula
from efpcli.spec.names import ALGORITHMS, look_up
from efpcli.spec.schedule import Schedule, check_annealing, longest_time, round_down, with_horizons
from efpcli.spec.schema import InnerSpec, Spec

_BYTES_PER_COORDINATE = 64
"""The clouds, their saved copies, and the float64 copies that diagnostics make."""
_FASTEST_RATE = 0.2
"""The paper's αΔt."""
_USUAL_HORIZON = 300.0
"""The default of `outer.horizon`, which the pilot assumes where that is auto."""
_FOR_NO_NOISE = 1e-3
"""The temperature whose friction `auto` takes at the temperature 0."""
_MOST_AUTOMATIC_STEPS = 10
"""In an epoch whose horizon is left out too, so that a stiff problem does not run for hours."""


class Plan(NamedTuple):
    spec: Spec
    problem: Problem
    algorithm: type[Algorithm]
    written: InnerSpec
    """Before its horizons were filled in."""

    def automatic(self) -> list[str]:
        keys = ("inner.friction", "inner.step", "outer.step") if self.algorithm.scheduled else ()
        return [key for key in keys if self.spec.get(key) == "auto"]


def algorithm_of(spec: Spec) -> type[Algorithm]:
    if spec.algorithm not in ALGORITHMS:
        return UserAlgorithm
    for name in spec.algorithm_parameters:
        reason = f"only an algorithm from a file has parameters, and {spec.algorithm} is built in"
        raise SettingError(f"algorithm_parameters.{name}", reason)
    built_in: type[Algorithm] = look_up(ALGORITHMS, spec.algorithm)
    return built_in


def _check_extras(plan: Plan) -> None:
    spec, algorithm = plan.spec, plan.algorithm
    if spec.outer.jumps and algorithm.no_jumps and algorithm.scheduled:
        raise SettingError("outer.jumps", algorithm.no_jumps)
    if spec.record.kgd:
        Discrepancy.check(plan.problem)
    if spec.record.snapshots and spec.outer.horizon == "auto":
        raise SettingError("record.snapshots", "even spacing needs a number for outer.horizon")
    if spec.start_from or plan.problem.defines("initial"):
        starting_points(spec, plan.problem, spec.particles)


def check(spec: Spec) -> Plan:
    """Check all that can be known without computing. Steps may still be `auto`."""
    check_annealing(spec)
    problem, written = Problem.build(spec.problem), spec.inner
    spec = with_horizons(spec).changed({"problem": problem.settings.model_dump()})
    size = block_count(spec.particles) * BLOCK * (problem.dimension + 1) * _BYTES_PER_COORDINATE
    require_memory(size, "particles", f"{spec.particles:,} with {problem.dimension} coordinates")
    plan = Plan(spec, problem, algorithm_of(spec), written)
    plan.algorithm.check(spec, problem)
    _check_extras(plan)
    if plan.algorithm.scheduled:
        shortest = min(spec.get("inner.horizon"), spec.get("inner.first_horizon"))
        longest = {"inner.step": shortest, "outer.step": longest_time(spec), "inner.friction": 1}
        Schedule.of(spec.changed({key: longest[key] for key in plan.automatic()}))
    return plan


def compile_ahead(plan: Plan, team: ThreadTeam) -> None:
    """Compile most of the kernels that the run will need, at once, so that their compilations
    overlap.
    """
    spec, problem, model = plan.spec, plan.problem, plan.problem.model
    shortcut = model.shortcut(problem.data.train.z, spec.precision)
    kernels = [(shortcut or model).gradient, (shortcut or model).predict, *model.helpers]
    kernels += [shortcut.condense, shortcut.expand] if shortcut else []
    for term in filter(None, (problem.potential, problem.interaction)):
        kernels += [term.gradient, term.predict, *term.helpers, add_traced]
    kernels += [add_group, add_parts, respond, *([probe, Ula.kernel] if plan.automatic() else [])]
    wanted = [
        (kernel, spec.precision) for kernel in kernels if not isinstance(kernel, AllocatingKernel)
    ]
    plain = [problem.loss.derivative, lead, *[assist] * (team.threads > 1)]
    if has_gibbs_bound(problem) and plan.algorithm.scheduled:
        last = [(tally, "float64"), (Hmc.kernel, spec.precision)]
    else:
        last = [(sweep, "float64")] * (problem.dimension <= NEIGHBOUR_DIMENSIONS)
    wanted += [*((kernel, "float64") for kernel in plain), *plan.algorithm.kernels(spec), *last]
    prepare(wanted, team.threads)


def resolve(plan: Plan, team: ThreadTeam) -> Plan:
    """Choose the steps that are `auto`. Numbers that the spec gives stay as they are."""
    spec, problem, keys = plan.spec, plan.problem, plan.automatic()
    kinetic = "inner.friction" in keys and plan.algorithm.is_kinetic(spec)
    if "inner.friction" in keys:
        # Under a target that stands still for an epoch, a low friction only overshoots.
        low = friction(problem.settings.temperature or _FOR_NO_NOISE, problem.reference.std)
        chosen = round_down(min(low, 1.0)) if kinetic else 1.0
        spec = spec.changed({"inner.friction": chosen})
        plan = plan._replace(
            spec=spec, written=plan.written.model_copy(update={"friction": chosen})
        )
        keys.remove("inner.friction")
    if not keys:
        return plan
    points = starting_points(spec, problem, stability.PROBE_PARTICLES)
    field = stability.probe_field(problem, spec.precision, team)
    horizon, alpha = spec.get("inner.horizon"), spec.outer.learning_rate
    duration = (
        10
        * alpha
        * (_USUAL_HORIZON if spec.outer.horizon == "auto" else spec.outer.horizon)
        * horizon
    )
    found = stability.pilot(field, points, duration, generator(spec, "pilot"))
    if not all(map(math.isfinite, found)):
        raise SettingError(keys[0], "auto fails, as the gradient is not finite. Give a number")

    if "inner.step" in keys:
        longest = max(
            min(
                found.inner_step() * (KINETIC_STEP_SHARE if kinetic else 1),
                spec.get("inner.first_horizon"),
            ),
            2e-15,
        )
        if plan.written.horizon is None:
            horizon = min(horizon, round_down(_MOST_AUTOMATIC_STEPS * longest))
        inner = {"step": horizon / math.ceil(horizon / longest), "horizon": horizon}
        spec = with_horizons(spec.changed({"inner": plan.written.model_dump() | inner}))
    if "outer.step" in keys:
        reach = horizon if kinetic else inner_reach(spec, float(spec.inner.step))
        rate = stability.calm_rate(reach, found.kappa)
        step = round_down(min(rate, _FASTEST_RATE) / alpha)
        step = min(max(step, 1 / (alpha * spec.particles)), longest_time(spec))
        spec = spec.changed({"outer.step": step})
    plan.algorithm.check(spec, problem)
    Schedule.of(spec)
    return plan._replace(spec=spec)
