"""From a spec to one that can run: checked as a whole, with every default and `auto` resolved."""

import math
from typing import Any, NamedTuple

import numpy as np

from efpcli.errors import SettingError
from efpcli.frontend.algorithm import UserAlgorithm, algorithm_notices
from efpcli.frontend.building import build
from efpcli.frontend.causes import explained
from efpcli.frontend.statement import Part, Statement
from efpcli.jit.compiler.kernel import AllocatingKernel, Native, prepare, prepare_later
from efpcli.jit.kernels.cloud import BLOCK, block_count
from efpcli.jit.kernels.machine import require_memory
from efpcli.jit.kernels.neighbours import sweep
from efpcli.jit.kernels.threads import ThreadTeam, assist, lead
from efpcli.problem.field.field import probe
from efpcli.problem.field.response import respond, tally
from efpcli.problem.finite_rank import separated
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.system import System
from efpcli.problem.terms.mean import add_group, add_parts
from efpcli.runs.choice import may_jump, method_for
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.solvers.algorithms.history import why_no_gap
from efpcli.solvers.algorithms.langevin import Langevin
from efpcli.solvers.algorithms.start import starting_points
from efpcli.solvers.algorithms.together import Together, check_algorithm, member_specs
from efpcli.solvers.diagnostics.discrepancy import Discrepancy
from efpcli.solvers.diagnostics.entropy import NEIGHBOUR_DIMENSIONS
from efpcli.solvers.gibbs.walkers import FEWEST_PARTICLES
from efpcli.solvers.samplers.adaptive import Adaptive
from efpcli.solvers.samplers.ula import Ula
from efpcli.spec.names import ALGORITHMS, CHOICES, look_up
from efpcli.spec.schedule import (
    Schedule,
    check_annealing,
    longest_time,
    with_counted_steps,
    with_horizons,
    with_needed_horizon,
)
from efpcli.spec.schema import InnerSpec, Spec

_BYTES_PER_COORDINATE = 64
"""The clouds, their saved copies, and the float64 copies that diagnostics make."""


class Plan(NamedTuple):
    """A spec that has been checked as a whole, with what it describes."""

    spec: Spec
    stated: Statement
    """For the reports, and for the checks of the user's code."""
    system: System
    """What the algorithm solves."""
    algorithm: type[Algorithm]
    written: InnerSpec
    """Before its horizons were filled in."""
    any_precision: bool = False
    """Whether the spec left the precision to us. Unless there is a reason, it is float32."""

    chosen: tuple[str, ...] = ()
    """The keys that `auto` has set without a pilot run."""
    place: int = 0
    """Of the measure whose plan it is."""

    @property
    def problem(self) -> MeasureProblem:
        return self.system.members[self.place].problem

    @property
    def parts(self) -> list[Part]:
        """The user's code behind that measure's terms."""
        return [*self.stated.parts_of(self.problem)] if self.stated.file else []

    def members(self) -> list["Plan"]:
        """Return the plan of each measure."""
        specs = member_specs(self.spec, self.system)
        return [self._replace(spec=spec, place=place) for place, spec in enumerate(specs)]

    def start(self, team: ThreadTeam) -> Together:
        specs = member_specs(self.spec, self.system)
        if issubclass(self.algorithm, Together):
            return self.algorithm(self.algorithm.member, specs, self.system, team)
        return Together(self.algorithm, specs, self.system, team)

    def automatic(self) -> list[str]:
        """List the keys that a pilot run has still to choose."""
        keys = ("inner.sampler", "inner.friction", "inner.step", "outer.step")
        return [key for key in keys if self.algorithm.scheduled and self.spec.get(key) == "auto"]


def algorithm_of(spec: Spec) -> type[Algorithm]:
    if spec.algorithm not in CHOICES:
        return UserAlgorithm
    for name in spec.algorithm_parameters:
        reason = f"only an algorithm from a file has parameters, and {spec.algorithm} is built in"
        raise SettingError(f"algorithm_parameters.{name}", reason)
    built_in: type[Algorithm] = look_up(ALGORITHMS, spec.algorithm.replace("auto", "efp"))
    return built_in


def _check_extras(plan: Plan) -> None:
    spec = plan.spec
    algorithm = plan.algorithm
    if spec.outer.jumps and algorithm.scheduled and not algorithm.reads(spec, "outer.jumps"):
        raise SettingError("outer.jumps", "an algorithm of your own makes its own moves")
    if spec.record.kgd:
        Discrepancy.check(plan.problem)
    has_cloud = spec.particles >= FEWEST_PARTICLES and not algorithm.is_exact
    if spec.record.duality_gap and (why_no_gap(plan.problem) or not has_cloud):
        reason = why_no_gap(plan.problem) or "the particles are too few, or are solved for"
        raise SettingError("record.duality_gap", f"no gap is measured where {reason}")
    if spec.record.snapshots and spec.outer.horizon == "auto":
        raise SettingError("record.snapshots", "even spacing needs a number for outer.horizon")
    if spec.start_from or plan.problem.initial:
        starting_points(spec, plan.problem, spec.particles)


def _by_means(plan: Plan) -> MeasureProblem:
    """Separate the interaction, where that is cheaper or needed, and stays accurate."""
    spec = plan.spec
    start = starting_points(spec, plan.problem, spec.particles)
    if plan.algorithm.needs_residual(spec):
        return separated(plan.problem, start, math.inf)
    widest = "float64" if plan.any_precision else spec.precision
    return separated(plan.problem, start, spec.particles, widest)


def _by_cheapest_sums(
    spec: Spec, problem: MeasureProblem, algorithm: type[Algorithm]
) -> MeasureProblem:
    """Let the terms choose how to sum: by all pairs, a mesh, random partners or products."""
    clouds = [starting_points(spec, problem, spec.particles)]
    if problem.coupling:  # A start may be too narrow to tell whether a mesh will serve.
        clouds.append(problem.domain.sample(np.random.default_rng(0), spec.particles))
    batch = spec.inner.batch if issubclass(algorithm, Langevin) else None
    return problem.with_terms(term.for_run(clouds, batch) for term in problem.terms)


def _with_a_method(spec: Spec, system: System) -> tuple[Spec, dict[str, Any]]:
    """Choose what is `auto` and needs no pilot run. Returns also the choices that are told."""
    has_free_sampler = spec.inner.sampler == "auto"
    is_free = spec.algorithm == "auto"
    chosen = method_for(spec, system) if is_free else {}
    spec = spec.changed(chosen)
    algorithm = algorithm_of(spec)

    filled: dict[str, Any] = {}
    if spec.outer.jumps == "auto":
        wants_jumps = is_free or (spec.algorithm == "efp" and has_free_sampler)
        jumps = wants_jumps and algorithm.scheduled and may_jump(spec, system)
        (chosen if jumps else filled)["outer.jumps"] = int(jumps)
    if spec.inner.sampler == "auto" and not (algorithm.scheduled and spec.inner.step == "auto"):
        filled["inner.sampler"] = "ula"
    if spec.precision == "auto":
        # The pulls of several constraints may be large, and nearly cancel.
        filled["precision"] = (
            "float32" if algorithm.scheduled and not system.constraints else "float64"
        )
    return spec.changed(chosen | filled), chosen


def check(spec: Spec, stated: Statement | None = None) -> Plan:
    """Check all that can be known without computing. Steps may still be `auto`."""
    algorithm_of(spec)
    stated = stated or build(spec.problem)
    is_listed = any(problem.domain.points is not None for problem in stated.system.problems)
    if is_listed and spec.algorithm not in ("auto", "atoms", "grid"):
        reason = "particles cannot move on a list of points. Set algorithm to auto, which solves it"
        raise SettingError("problem.domain", reason)
    spec = with_needed_horizon(with_counted_steps(as_stated(spec, stated)))
    stated.found += [one for one in algorithm_notices(spec) if one not in stated.notices]
    check_annealing(spec)
    any_precision = spec.precision == "auto" and not stated.system.constraints
    with explained(stated):
        spec, chosen = _with_a_method(spec, stated.system)
        return _plan(spec, stated, algorithm_of(spec), any_precision)._replace(chosen=tuple(chosen))


def as_stated(spec: Spec, stated: Statement) -> Spec:
    """Return the spec with what the model has filled in."""
    changes: dict[str, object] = {"problem": stated.settings.model_dump()}
    if len(stated.measures) == 1 and stated.measures[0]["particles"]:
        changes["particles"] = stated.measures[0]["particles"]
    return spec.changed(changes)


def _require_room(count: int, dimension: int, key: str) -> None:
    size = block_count(count) * BLOCK * (dimension + 1) * _BYTES_PER_COORDINATE
    require_memory(size, key, f"{count:,} with {dimension} coordinates")


def _rewritten(plan: Plan) -> MeasureProblem:
    """Check the plan of one measure, and return its problem as it is best computed."""
    spec = plan.spec
    _require_room(spec.particles, plan.problem.dimension, "particles")
    problem = _by_means(plan) if plan.problem.coupling else plan.problem
    problem = _by_cheapest_sums(spec, problem, plan.algorithm)
    plan.algorithm.check(spec, problem)
    _check_extras(plan)
    return problem


def _plan(spec: Spec, stated: Statement, algorithm: type[Algorithm], any_precision: bool) -> Plan:
    plan = Plan(with_horizons(spec), stated, stated.system, algorithm, spec.inner, any_precision)
    for one in stated.measures:
        key = f"the particles of the Measure '{one['name']}'"
        _require_room(one["particles"] or 0, len(one["coordinates"]), key)
    check_algorithm(algorithm, spec, plan.system)

    plan = plan._replace(system=plan.system.with_problems(map(_rewritten, plan.members())))
    spec = plan.spec
    if plan.algorithm.scheduled:
        shortest = min(spec.get("inner.horizon"), spec.get("inner.first_horizon"))
        longest = {"inner.step": shortest, "outer.step": longest_time(spec)}
        Schedule.of(spec.changed({k: v for k, v in longest.items() if k in plan.automatic()}))
    return plan


def compile_ahead(plan: Plan, team: ThreadTeam) -> None:
    """Compile most of the kernels that the run will need at once, so that the work overlaps."""
    spec = plan.spec
    problem = plan.problem
    terms = [term for one in plan.system.problems for term in one.terms]
    kernels = [
        native for term in terms if term.is_compiled for native in term.natives(spec.precision)
    ]
    kernels += [respond, add_group, add_parts]
    if plan.automatic():
        kernels += [probe, Ula.kernel]
    untyped: list[Native] = [lead, assist] if team.threads > 1 else [lead]
    untyped += filter(None, (term.loss.derivative for term in problem.means.terms))
    cores = team.threads
    if not why_no_gap(problem):
        kernels.append(probe)
        untyped.append(tally)
        if cores > 1 and prepare_later(Adaptive.kernel, spec.precision):  # the gap's sampler
            cores -= 1
    if problem.dimension <= NEIGHBOUR_DIMENSIONS:
        untyped.append(sweep)
    wanted = [(one, spec.precision) for one in kernels if not isinstance(one, AllocatingKernel)]
    wanted += [(one, "float64") for one in untyped]
    prepare(wanted + plan.algorithm.kernels(spec), cores)
