"""From a spec to one that can run: checked as a whole, with every default and `auto` resolved."""

import math
from typing import NamedTuple

from efpcli.algorithms.base import Algorithm
from efpcli.algorithms.start import starting_points
from efpcli.algorithms.user import UserAlgorithm
from efpcli.compiler.kernel import AllocatingKernel, prepare
from efpcli.errors import SettingError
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
from efpcli.problems.building import build
from efpcli.problems.causes import explained
from efpcli.problems.problem import Problem
from efpcli.problems.separated import is_accurate, separated
from efpcli.samplers.adaptive import Adaptive
from efpcli.samplers.hmc import Hmc
from efpcli.samplers.ula import Ula
from efpcli.spec.names import ALGORITHMS, look_up
from efpcli.spec.schedule import Schedule, check_annealing, longest_time, with_horizons
from efpcli.spec.schema import InnerSpec, Spec

_BYTES_PER_COORDINATE = 64
"""The clouds, their saved copies, and the float64 copies that diagnostics make."""


class Plan(NamedTuple):
    spec: Spec
    problem: Problem
    algorithm: type[Algorithm]
    written: InnerSpec
    """Before its horizons were filled in."""
    any_precision: bool = False
    """Whether the spec left the precision to us. Unless there is a reason, it is float32."""

    def automatic(self) -> list[str]:
        """List the keys that a pilot run has still to choose."""
        keys = ("inner.sampler", "inner.friction", "inner.step", "outer.step")
        return [key for key in keys if self.algorithm.scheduled and self.spec.get(key) == "auto"]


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


def _by_means(
    spec: Spec, problem: Problem, algorithm: type[Algorithm], any_precision: bool
) -> tuple[Spec, Problem]:
    """Separate the interaction, where that is cheaper or needed, and stays accurate."""
    particles = math.inf if algorithm.needs_residual(spec) else spec.particles
    rewritten, clouds = separated(
        problem, starting_points(spec, problem, spec.particles), particles
    )
    for precision in (spec.precision, *["float64"] * any_precision):
        if all(is_accurate(rewritten, cloud, precision) for cloud in clouds):
            return spec.changed({"precision": precision}), rewritten
    if algorithm.needs_residual(spec) and spec.precision == "float32":
        raise SettingError("precision", "this interaction separates only in float64, so far from 0")
    return spec, problem


def check(spec: Spec) -> Plan:
    """Check all that can be known without computing. Steps may still be `auto`."""
    check_annealing(spec)
    algorithm, any_precision = algorithm_of(spec), spec.precision == "auto"
    if spec.inner.sampler == "auto" and not (algorithm.scheduled and spec.inner.step == "auto"):
        spec = spec.changed({"inner.sampler": "ula"})
    if any_precision:
        spec = spec.changed({"precision": "float32"})
    problem = build(spec.problem)
    with explained(problem):
        return _plan(spec, problem, algorithm, any_precision)


def _plan(spec: Spec, problem: Problem, algorithm: type[Algorithm], any_precision: bool) -> Plan:
    written = spec.inner
    spec = with_horizons(spec).changed({"problem": problem.settings.model_dump()})
    size = block_count(spec.particles) * BLOCK * (problem.dimension + 1) * _BYTES_PER_COORDINATE
    require_memory(size, "particles", f"{spec.particles:,} with {problem.dimension} coordinates")
    if problem.interaction:
        spec, problem = _by_means(spec, problem, algorithm, any_precision)
    plan = Plan(spec, problem, algorithm, written, any_precision)
    plan.algorithm.check(spec, problem)
    _check_extras(plan)
    if plan.algorithm.scheduled:
        shortest = min(spec.get("inner.horizon"), spec.get("inner.first_horizon"))
        longest = {"inner.step": shortest, "outer.step": longest_time(spec)}
        Schedule.of(spec.changed({k: v for k, v in longest.items() if k in plan.automatic()}))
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
    plain = [
        problem.as_written.loss.derivative,
        problem.loss.derivative,
        lead,
        *[assist] * (team.threads > 1),
    ]
    if spec.inner.sampler == "auto" and (problem.code or problem.loss.steep):
        wanted.append((Adaptive.kernel, spec.precision))
    if has_gibbs_bound(problem) and plan.algorithm.scheduled:
        last = [(tally, "float64"), (Hmc.kernel, spec.precision)]
    else:
        last = [(sweep, "float64")] * (problem.dimension <= NEIGHBOUR_DIMENSIONS)
    wanted += [*((kernel, "float64") for kernel in plain), *plan.algorithm.kernels(spec), *last]
    prepare(wanted, team.threads)
