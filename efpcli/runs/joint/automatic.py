"""Resolving `auto` for a system. Its measures share a schedule, so the safest choice holds."""

from typing import Any

from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.terms.joint.system import System
from efpcli.runs.automatic import FASTEST_RATE, USUAL_STEPS, resolve
from efpcli.runs.plan import Plan, widest_precision
from efpcli.solvers.algorithms.joint.together import at_starting_points, pilot
from efpcli.solvers.samplers.base import can_test
from efpcli.spec.schedule import round_down

_FEW_STEPS, _ONE_MOVE = 4, 2
"""In an epoch, where a step sums over partners, and where it draws them. Their stiffness or their
noise limits how far an epoch may go, so more steps would only cost time."""
_CALM_GAME = 0.25
"""The rate, times the square of the gain. Exact best responses would allow 2, and ours lag."""
_EPOCHS, _RENEWALS = 1500, 40
"""Of a game whose horizon is left out: the usual epochs, and at least so many whole renewals."""


def _steps(system: System) -> int:
    terms = [term for member in system.members for term in member.shares]
    if any(term.drawn_partners for term in terms):
        return _ONE_MOVE
    return USUAL_STEPS if all(term.factors for term in terms) else _FEW_STEPS


def _for_a_game(plan: Plan, team: ThreadTeam) -> dict[str, Any]:
    """Return a rate at which fictitious play converges, and a horizon to match."""
    spec = plan.spec
    system = plan.stated.system
    assert system
    with system.at_start():
        gain = pilot(system, team, spec.seed).gain(0)
    fewest = min(member.spec.particles for member in plan.members())
    rate = max(round_down(min(_CALM_GAME / (gain**2 + 1e-9), FASTEST_RATE)), 1 / fewest)
    alpha = spec.outer.learning_rate
    changes = {"outer.step": rate / alpha}
    if "horizon" not in spec.outer.model_fields_set:
        changes["outer.horizon"] = float(f"{max(_EPOCHS * rate, _RENEWALS) / alpha:.3g}")
    return changes


def resolve_jointly(plan: Plan, team: ThreadTeam) -> Plan:
    """Choose all that is `auto`. Steps are adjusted where they can be, as the targets stiffen."""
    system = plan.stated.system
    assert system
    keys = plan.automatic()
    spec = plan.spec
    if "inner.sampler" in keys and can_test(spec) and plan.algorithm.reads(spec, "inner.sampler"):
        plan = plan._replace(spec=spec.changed({"inner.sampler": "adaptive"}))
    with system.at_start():
        at_starting_points(system, [member.spec for member in plan.members()], team)
        members = [resolve(member, team, _steps(system)) for member in plan.members()]
    inner = min((member.spec.inner for member in members), key=lambda inner: inner.step)
    changes: dict[str, Any] = {"inner": inner.model_dump(), **widest_precision(members)}
    if "outer.step" in keys:
        fewest = min(member.spec.particles for member in members)
        step = min(float(member.spec.outer.step) for member in members)
        changes["outer.step"] = max(step, 1 / (spec.outer.learning_rate * fewest))
        if system.is_game and can_test(spec) and plan.algorithm.reads(spec, "outer.update"):
            changes |= _for_a_game(plan, team)
    return plan._replace(spec=plan.spec.changed(changes))
