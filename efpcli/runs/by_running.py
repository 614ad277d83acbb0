"""V* where no points can hold it: by a run of `auto`, and its duality gap."""

import math
import time
from dataclasses import replace

import numpy as np

from efpcli.errors import Diverged, InputError, NotFinite
from efpcli.frontend.statement import Statement
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.problem.finite_rank import wholly_separated
from efpcli.results.notices import Notice, note, warning
from efpcli.results.optimum import OptimumFinal, Solution
from efpcli.runs.automatic import second_starts
from efpcli.runs.driver import Driver
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan, check
from efpcli.runs.preparing import prepared
from efpcli.runs.verdicts import convergence
from efpcli.runs.verdicts.level import unseen
from efpcli.solvers.algorithms.history import why_no_gap
from efpcli.solvers.optimum.duality import Certificate
from efpcli.solvers.optimum.search import USUAL_SECONDS
from efpcli.spec.schema import Spec

_PARTICLES, _WITH_PAIRS = 2048, 1024
"""At the usual effort."""
_EFFORT = 4.0
"""With which the gap is then measured, against a run's."""
_ERRORS = 3.5
"""Standard errors that are added to each bound."""
_SHOWN = 4096
LONGER = "Run `efp optimum` on this problem with --seconds 60, or more; --gap then uses its result"


def _figures(driver: Driver, found: Certificate) -> tuple[OptimumFinal, list[Notice]]:
    plan = driver.plan
    temperature = plan.problem.temperature
    noise = _ERRORS * found.error
    value = found.value - (0 if plan.system.is_game else found.gap / 2)
    final = OptimumFinal(
        free_energy=value, train_loss=found.loss, entropy=(value - found.loss) / temperature,
        method="run", entropy_method="duality",
        lower=found.dual_bound - found.doubt - noise,
        lower_basis="the dual bound of a convex F, if the search for modes missed none",
        upper=found.value + unseen(found, temperature) + noise,
        upper_basis="V^σ of the run's measure, if its cells show at least half of its duality gap",
    )  # fmt: skip

    notices = []
    if found.gap > convergence.large(plan, found.is_convex):
        text = f"The duality gap stayed at {found.gap / temperature:.2g} λ: the interval is wide."
        notices.append(warning("ends_disagree", f"{text} {LONGER}."))
    if not found.is_convex and plan.algorithm.scheduled:
        final["lower"] = None
        final["lower_basis"] = "none: F is not convex"
        text = "F is not convex, so V* has no lower bound. Its estimate is that of the phase which"
        notices.append(note("upper_end_only", f"{text} was reached: a better may exist."))
    elif not found.is_convex:
        final["lower"] = found.dual_bound - unseen(found, temperature) - noise
        final["lower_basis"] = (
            "the best phase that a search over the means found, if it missed none"
        )
    elif not all(problem.is_convex for problem in plan.system.problems):
        final["lower_basis"] += ", as tests at sampled points find F convex"
    return final, notices


def _run(plan: Plan, team: ThreadTeam, options: Options) -> tuple[Driver, bool]:
    """Run a plan, and again in another way if it diverges. Tells whether it came to its end."""
    driver = prepared(plan, team, options, time.perf_counter())
    try:
        return driver, driver.loop()
    except Diverged:
        changes = second_starts(plan, driver.plan.spec).get("diverged")
    if not changes:
        raise NotFinite("the search diverged, so there is no estimate of V*. Is F bounded below?")
    spec = plan.spec.changed({"precision": "auto", "inner": {}, **changes})
    return _run(check(spec, plan.stated), team, options)


def by_running(
    stated: Statement, team: ThreadTeam, seconds: float | None, seed: int
) -> list[Solution]:
    """Return each measure's optimum. More seconds buy more particles, and also end the run."""
    for reason in filter(None, map(why_no_gap, stated.system.problems)):
        raise InputError(f"V* cannot be bounded where {reason}. `efp run` still takes this problem")
    share = (seconds or USUAL_SECONDS) / USUAL_SECONDS
    has_pairs = any(wholly_separated(one).coupling for one in stated.system.problems)
    usual = (
        _WITH_PAIRS * math.sqrt(share)
        if has_pairs or stated.system.is_coupled
        else _PARTICLES * share
    )
    particles = 64 * int(np.clip(usual / 64, 4, 256))
    unstarted = (replace(problem, initial=None) for problem in stated.system.problems)
    stated = replace(stated, system=stated.system.with_problems(unstarted))
    spec = Spec(problem=stated.settings, particles=particles, seed=seed)
    driver, is_whole = _run(
        check(spec, stated), team, Options(pause_seconds=(seconds or math.inf) / 2)
    )
    found = driver.certificate(driver.at, float(np.clip(_EFFORT * share, 1, _EFFORT**2)))
    if found is None:
        raise NotFinite(f"no sample came near enough to the best response to tell V*. {LONGER}")

    final, notices = _figures(driver, found)
    if not is_whole:
        text = f"--seconds {seconds:g} cut the search short, so this is rough. Give it more time."
        notices = [(warning if notices else note)("short_search", text)]
    notices += driver.measurement.notices(driver.at.rows)
    optima = []
    for member in driver.algorithm.members:
        points, weights = member.cloud.points(), member.weights()
        shown = {"particles": points[:_SHOWN], "weights": weights[:_SHOWN] / weights[:_SHOWN].sum()}
        optima.append(Solution(final.copy(), shown, (points, weights)))
    optima[0] = replace(optima[0], notices=notices, joint=driver.measurement.joint(driver.at.rows))
    return optima
