"""From a spec to one that can run: checked as a whole, with every default and `auto` resolved."""

import math
from typing import NamedTuple

from efpcli.algorithms.base import Algorithm, generator, starting_points
from efpcli.errors import SettingError
from efpcli.estimates import stability
from efpcli.kernels.cloud import BLOCK, block_count
from efpcli.kernels.machine import require_memory
from efpcli.kernels.threads import ThreadTeam
from efpcli.problems.problem import Problem
from efpcli.spec.names import ALGORITHMS, SAMPLERS, look_up
from efpcli.spec.schedule import Schedule, with_horizons
from efpcli.spec.schema import InnerSpec, Spec

_BYTES_PER_COORDINATE = 64
"""The clouds, their saved copies, and the float64 copies that diagnostics make."""
_FASTEST_RATE = 0.2
_MOST_AUTOMATIC_STEPS = 10
"""In an epoch whose horizon is left out too, so that a stiff problem does not run for hours."""


class Plan(NamedTuple):
    spec: Spec
    problem: Problem
    algorithm: type[Algorithm]
    written: InnerSpec
    """Before its horizons were filled in."""

    def automatic(self) -> list[str]:
        keys = ("inner.step", "outer.step") if self.algorithm.scheduled else ()
        return [key for key in keys if self.spec.get(key) == "auto"]


def check(spec: Spec) -> Plan:
    """All that can be known without computing. Steps may still be `auto`."""
    if spec.anneal and spec.anneal.start < spec.problem.temperature:
        raise SettingError("anneal.start", "is below problem.temperature, to which it must fall")
    problem, written = Problem.build(spec.problem), spec.inner
    spec = with_horizons(spec).changed({"problem.loss": problem.settings.loss})
    size = block_count(spec.particles) * BLOCK * (problem.dimension + 1) * _BYTES_PER_COORDINATE
    require_memory(size, "particles", f"{spec.particles:,} with {problem.dimension} coordinates")
    plan = Plan(spec, problem, look_up(ALGORITHMS, spec.algorithm), written)
    plan.algorithm.check(spec, problem)
    if plan.algorithm.scheduled:
        shortest = min(spec.get("inner.horizon"), spec.get("inner.first_horizon"))
        longest = {"inner.step": shortest, "outer.step": spec.outer.horizon}
        Schedule.of(spec.changed({key: longest[key] for key in plan.automatic()}))
    return plan


def inner_reach(spec: Spec, step: float) -> float:
    """The Langevin time that an epoch's sampling is worth."""
    reach = look_up(SAMPLERS, spec.inner.sampler).reach(spec.inner, step)
    return float(spec.get("inner.horizon") * reach)


def round_down(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit + 1e-9) * unit:.2g}")


def resolve(plan: Plan, team: ThreadTeam) -> Plan:
    """Choose the steps that are `auto`. Numbers that the spec gives stay as they are."""
    spec, problem, keys = plan.spec, plan.problem, plan.automatic()
    if not keys:
        return plan
    points = starting_points(spec, problem.dimension, stability.PROBE_PARTICLES)
    field = stability.probe_field(problem, spec.precision, team)
    horizon, alpha = spec.get("inner.horizon"), spec.outer.learning_rate
    duration = 10 * alpha * spec.outer.horizon * horizon
    found = stability.pilot(field, points, duration, generator(spec, "pilot"))
    if not all(map(math.isfinite, found)):
        raise SettingError(keys[0], "auto fails, as the gradient is not finite. Give a number")

    if "inner.step" in keys:
        longest = max(min(found.inner_step(), spec.get("inner.first_horizon")), 2e-15)
        if plan.written.horizon is None:
            horizon = min(horizon, round_down(_MOST_AUTOMATIC_STEPS * longest))
        inner = {"step": horizon / math.ceil(horizon / longest), "horizon": horizon}
        spec = with_horizons(spec.changed({"inner": plan.written.model_dump() | inner}))
    if "outer.step" in keys:
        rate = stability.calm_rate(inner_reach(spec, float(spec.inner.step)), found.kappa)
        step = round_down(min(rate, _FASTEST_RATE) / alpha)
        step = min(max(step, 1 / (alpha * spec.particles)), spec.outer.horizon)
        spec = spec.changed({"outer.step": step})
    plan.algorithm.check(spec, problem)
    Schedule.of(spec)
    return plan._replace(spec=spec)
