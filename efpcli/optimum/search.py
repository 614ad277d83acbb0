"""V* by the best means that a problem allows, with an interval and what each end rests on."""

import math

import numpy as np

from efpcli.algorithms.newton import DualNewton
from efpcli.aliases import Array
from efpcli.errors import EfpError, SettingError
from efpcli.estimates import bridge
from efpcli.estimates.budget import Budget, tick
from efpcli.estimates.entropy import NEIGHBOUR_DIMENSIONS
from efpcli.fields.field import Field
from efpcli.fields.objective import Objective
from efpcli.kernels.cloud import BLOCK, Cloud
from efpcli.kernels.threads import ThreadTeam
from efpcli.optimum import exact
from efpcli.optimum.cooling import Thermostat
from efpcli.optimum.scouts import scouted_log_z
from efpcli.problems.problem import Problem
from efpcli.results.notices import warning
from efpcli.results.optimum import Optimum, OptimumFinal
from efpcli.spec.schema import Spec

USUAL_SECONDS = 14.0
"""The whole command then stays under 15 seconds."""
_NEWTON_PARTICLES, _NEWTON_SEEDS = 4096, (4, 8)
"""So many bring one run within about 0.4% of V*, and four seeds give a spread."""
_ERRORS = 3.0
"""Standard errors that are added to each end."""
_MOST_HOLDS, _HOLD_STEPS = 400, 20
"""The residual's noise over so many steps is small beside that of log Z."""
_MOST_STAGES, _MOST_BLOCKS = 1200, 32
"""Past these, the passes' error is small beside the cooling's."""
_WIDE = 0.1
"""The share of V*, or of λ, by which two routes may differ. Sound searches stay far within it."""
_MISSED = (
    "so modes may have been missed, or the search was too short. The estimate is the best that was "
    "reached, and V* may lie well below it. Try more --seconds"
)


def _found(
    problem: Problem, method: str, value: float, loss: float, margin: float, basis: str
) -> OptimumFinal:
    """Gather the figures of a search whose ends lie a margin from its estimate, if it has any."""
    known = math.isfinite(margin)
    return OptimumFinal(
        free_energy=value, method=method, lower=value - margin if known else None,
        upper=value + margin if known else None, lower_basis=basis, upper_basis=basis,
        train_loss=loss, entropy=(value - loss) / problem.settings.temperature,
        entropy_method=method,
    )  # fmt: skip


def _of_cloud(final: OptimumFinal, cloud: Cloud) -> Optimum:
    points, weights = cloud.points(), cloud.masses()
    return Optimum(final, {"particles": points, "weights": weights}, (points, weights))


def _has_grid(problem: Problem) -> bool:
    try:
        exact.check_reach(problem)
    except SettingError:
        return False
    return True


def check_searchable(problem: Problem) -> None:
    if problem.settings.temperature == 0:
        exact.check_reach(problem)
    if problem.domain.glide and not _has_grid(problem):
        raise SettingError(
            "problem.domain",
            f"on a {problem.domain.name} the optimum is found only on a grid, which needs "
            f"at most 3 "
            "coordinates, a convex loss and no interaction. Cooling would need momenta that turn",
        )


def search(problem: Problem, team: ThreadTeam, seconds: float, seed: int) -> Optimum:
    check_searchable(problem)
    budget, found = Budget(seconds), None
    if _has_grid(problem):
        found = _on_grid(problem, team, budget.part(1 if problem.domain.glide else 0.7))
        if problem.domain.glide or not found.notices:
            return found
    if problem.dimension <= NEIGHBOUR_DIMENSIONS and (
        found := _by_newton(problem, team, budget.part(0.5), seed)
    ):
        return found
    return _by_cooling(problem, team, budget, np.random.default_rng(seed))


def _on_grid(problem: Problem, team: ThreadTeam, budget: Budget) -> Optimum:
    best = exact.solve(problem, team, budget)
    value, method = best.final["free_energy"], best.final["entropy_method"]
    margin = _ERRORS * best.final["error_estimate"] + 1e-9 * abs(value)
    basis = "three times the change at the last refinements of a grid"
    if method == "closed_form":
        basis = "the closed form"
    elif not math.isfinite(margin):
        basis = "none: there was no time to refine the grid"
    best.final = _found(problem, method, value, best.final["train_loss"], margin, basis)
    del best.arrays["stiffness"]
    return best


def _by_newton(problem: Problem, team: ThreadTeam, budget: Budget, seed: int) -> Optimum | None:
    """Find V* by several runs of `newton`, or return None.

    It is sound where several seeds finish in time, without a warning, and agree.
    """
    spec = Spec(
        problem=problem.settings,
        algorithm="newton",
        particles=_NEWTON_PARTICLES,
        precision="float32",
    )
    try:
        DualNewton.check(spec, problem)
    except SettingError:
        return None
    objective, values = Objective(problem, problem.data.train, spec.precision, team), list[float]()
    fewest, most = _NEWTON_SEEDS
    while len(values) < most and budget.left() > 1.2 * budget.spent() / max(len(values), 1):
        run, epoch = (
            DualNewton(spec.changed({"seed": (most * seed + len(values)) % 2**64}), problem, team),
            0,
        )
        while not run.done(epoch):
            if budget.left() < (0 if values else budget.seconds * (1 - 1 / fewest)):
                return None
            tick(f"newton, seed {len(values) + 1}")
            run.epoch(epoch)
            epoch += 1
        if run.notices():
            return None
        loss = objective(run.cloud)
        values.append(loss + problem.settings.temperature * run.entropy().value)
    if len(values) < fewest:
        return None
    value = float(np.mean(values))
    # Each run has a bias of the order of its noise, so more runs do not narrow the margin.
    margin = _ERRORS * float(np.std(values, ddof=1))
    if not margin < _WIDE / 4 * abs(value):
        return None
    basis = f"three standard deviations of {len(values)} runs of newton, if they missed no mode"
    return _of_cloud(_found(problem, "newton", value, loss, margin, basis), run.cloud)


def _why_no_dual(problem: Problem) -> str:
    if problem.coupling:
        return f"{problem.coupling} has no dual here, and need not be convex"
    if not problem.loss.convex:
        return "the loss is not convex"
    return "the dual's passes need euclidean space" if problem.domain.compact else ""


def _by_cooling(
    problem: Problem, team: ThreadTeam, budget: Budget, rng: np.random.Generator
) -> Optimum:
    # As many particles as leave time for some ten thousand steps.
    nanoseconds = problem.nanoseconds(1024)
    count = BLOCK * min(
        2 * max(int(3e4 * budget.left() / nanoseconds / (2 * BLOCK)), 2), _MOST_BLOCKS
    )
    thermostat, no_dual = Thermostat(problem, count, "float32", team, rng), _why_no_dual(problem)
    cooling = thermostat.sweep(budget.part(0.6))
    if not math.isfinite(cooling.value):
        raise EfpError(
            "the cooling diverged, so there is no estimate of V*. Is F bounded below, and smooth?"
        )
    upper = cooling.value + _ERRORS * cooling.error
    if no_dual:  # if F is not convex, N particles can do better than any measure, by about this
        upper += (abs(cooling.losses[-1]) + problem.settings.temperature * math.log(count)) / count
    loss = float(cooling.losses[-1])
    final = _found(problem, "cooling", cooling.value, loss, math.inf, f"none: {no_dual}")
    found = _of_cloud(final, Cloud.of(thermostat.cloud.points(), "float32"))
    found.arrays |= {"temperatures": cooling.temperatures, "losses": cooling.losses}
    if math.isfinite(upper):
        stages = f"{len(cooling.losses) - 1:,} stages of cooling with {count:,} particles"
        final["upper"], final["upper_basis"] = upper, f"the second law, over {stages}"
    else:
        final["upper_basis"] = "none: there was time for too few stages of cooling"
        text = "The search was too short, so its estimate cannot be trusted. Try more --seconds."
        found.notices.append(warning("short_search", text))
    if no_dual:
        heating = thermostat.sweep(budget.part(0.95), heating=True).value
        if cooling.value - heating < _tolerance(problem, cooling.value):
            final["free_energy"] = min(cooling.value, (cooling.value + heating) / 2)
        else:
            text = f"Cooling gives {cooling.value:.4g} and heating {heating:.4g}, {_MISSED}."
            found.notices.append(warning("ends_disagree", text))
    else:
        _add_dual(found, thermostat, budget, rng)
    final["entropy"] = (final["free_energy"] - loss) / problem.settings.temperature
    return found


def _tolerance(problem: Problem, value: float) -> float:
    return max(_WIDE * abs(value), _WIDE * problem.settings.temperature)


def _late_predictions(thermostat: Thermostat, budget: Budget) -> Array:
    """Average the predictions over time.

    At one moment the residual is too noisy for the dual. Its mean over time is not.
    """
    for hold in range(_MOST_HOLDS):
        tick("averaging the residual")
        if hold <= _MOST_HOLDS // 10 and budget.spent() < budget.seconds / 10:
            thermostat.tally[:] = 0
        thermostat.hold(thermostat.problem.settings.temperature, _HOLD_STEPS)
        if budget.left() < 0:
            break
    return np.asarray(thermostat.tally[..., 0] / np.maximum(thermostat.tally[..., 1], 1))


def _add_dual(
    found: Optimum, thermostat: Thermostat, budget: Budget, rng: np.random.Generator
) -> None:
    problem, cloud, final = thermostat.problem, thermostat.cloud, found.final
    f = _late_predictions(thermostat, budget.part(0.35))
    tick("measuring the dual")
    way = bridge.Bridge(Field(problem, "float32", thermostat.field.team), f, rng)
    scouted = scouted_log_z(way, budget.part(0.15))
    trial = Budget()
    way.forward(cloud.count, 4)
    stages = int(min(0.8 * budget.left() / (2.1 * trial.spent() / 4), _MOST_STAGES))
    if stages < 10:
        final["lower_basis"] = "none: there was no time to measure the dual. Try more --seconds"
        return
    passes = (
        way.forward(cloud.count, stages),
        way.backward(cloud.points(), cloud.masses(), cloud.count, stages),
    )
    log_z = max(one.value + _ERRORS * one.error for one in passes)
    far = scouted > log_z + 1
    lower, cooled = way.dual(scouted + 1 if far else log_z), final["free_energy"]
    final["method"] = final["entropy_method"] = "cooling_and_dual"
    if not lower <= (math.inf if final["upper"] is None else final["upper"]):
        final["lower_basis"] = "none: the dual came out above the upper end"
        text = f"The dual, {lower:.4g}, lies above the cooling, {cooled:.4g}, {_MISSED}."
        found.notices.append(warning("ends_disagree", text))
        return
    final["lower"] = lower
    final["lower_basis"] = (
        "the dual of a convex loss, if the annealing passes and scouts missed no mode"
    )
    if far or cooled - lower > _tolerance(problem, cooled):
        text = f"The two ends of the interval for V* disagree, {_MISSED}."
        found.notices.append(warning("ends_disagree", text))
    else:
        # The dual errs only in the second order of its θ, and the cooling in the first of its pace.
        dual = way.dual((passes[0].value + passes[1].value) / 2)
        final["free_energy"] = min(max(0.8 * dual + 0.2 * cooled, lower), max(cooled, lower))
