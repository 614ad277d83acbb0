"""`algorithm: auto`: the method that reaches a problem's optimum soonest. Also who may jump."""

from typing import Any

from efpcli.problem.finite_rank import wholly_separated
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.system import System
from efpcli.solvers.algorithms.history import why_no_gap
from efpcli.solvers.gibbs.walkers import FEWEST_PARTICLES
from efpcli.spec.schedule import is_always_hot
from efpcli.spec.schema import Spec

KINETIC = {"algorithm": "mfl", "inner.sampler": "underdamped", "inner.friction": "auto"}
_OF_STEPS = ("anneal", "start_from", "steps", "inner.batch", "record.snapshots")
"""Keys that only a method with a schedule heeds."""
_MOST_MEANS = 256
"""For `newton`, whose step costs their square, and whose sample must outnumber them."""


def method_for(spec: Spec, system: System) -> dict[str, Any]:
    """Return the algorithm for a spec that leaves it to us, with the settings that go with it."""
    problems = [*map(wholly_separated, system.problems)]
    if any(problem.domain.points is not None for problem in problems):
        return {"algorithm": "atoms" if all(one.has_atoms for one in problems) else "grid"}
    if any(problem.initial for problem in problems):  # a start describes dynamics
        return {"algorithm": "efp"}
    if not (spec.problem.temperature or spec.anneal or spec.start_from):
        return {"algorithm": "atoms"}
    has_own_way = any(map(spec.get, _OF_STEPS))
    if system.is_coupled or (system.learned and problems[0].fits_rows):
        from efpcli.solvers.optimum.turns import within_reach  # most runs need none of it

        return {
            "algorithm": "grid"
            if within_reach(system) and not (has_own_way or spec.record.duality_gap)
            else "efp"
        }
    if problems[0].coupling:
        return {"algorithm": "efp"}

    is_few = problems[0].means.size <= min(_MOST_MEANS, spec.particles / 3)
    if is_few and spec.particles >= FEWEST_PARTICLES and not has_own_way:
        return {"algorithm": "newton"}
    return by_steps(spec, problems[0])


def by_steps(spec: Spec, problem: MeasureProblem) -> dict[str, Any]:
    """Return the Langevin method for a potential and a loss of means, with its settings."""
    suits_momenta = problem.fits_rows and not (
        problem.has_unbounded_residual or problem.domain.glide
    )
    is_free = spec.inner.sampler == "auto" and is_always_hot(spec) and not spec.inner.batch
    return KINETIC if suits_momenta and is_free else {"algorithm": "efp"}


def may_jump(spec: Spec, system: System) -> bool:
    """Whether jumps suit a problem. Poles make countless modes, and random sums noise."""
    terms = [term for problem in system.problems for term in problem.terms]
    fewest = min(member.particles or spec.particles for member in system.members)
    is_still = not any(term.is_singular or term.drawn_partners for term in terms)
    is_within_reach = fewest >= FEWEST_PARTICLES and not any(map(why_no_gap, system.problems))
    return is_still and is_within_reach and is_always_hot(spec) and not spec.inner.batch
