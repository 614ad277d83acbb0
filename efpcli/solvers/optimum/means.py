"""V* where F is a potential and a loss of a few means, such as a kernel of finite rank.

The optimum is then the Gibbs measure of the best phase, and both bounds follow from its log Z.
"""

import math

import numpy as np

from efpcli.jit.kernels.cloud import Cloud
from efpcli.problem.field.field import Field
from efpcli.problem.linearisation import linearise
from efpcli.problem.objective import Objective
from efpcli.results.notices import warning
from efpcli.results.optimum import PhaseRecord, Solution
from efpcli.solvers.gibbs.bridge import Bridge
from efpcli.solvers.optimum.bounds import (
    DUAL,
    GIBBS,
    figures,
    keep_linearisation,
    of_cloud,
    reweighted,
    unseen_modes,
)
from efpcli.solvers.optimum.mean_phases import find_phases
from efpcli.solvers.optimum.normaliser import first_width, measure_normaliser


def by_means(field: Field, work: float, rng: np.random.Generator) -> Solution | None:
    """Find the optimum, or return None if the annealing diverges."""
    problem = field.problem
    phases, is_exact = find_phases(field, rng) if problem.means.size else ([], True)
    if phases and not math.isfinite(phases[0].value):
        return None
    line = linearise(problem, phases[0].f if phases else field.f, field.team)
    if not is_exact:  # the means of an annealing are noisy, and a stiff F magnifies that
        better = reweighted(line, Bridge(field, line.theta, rng, first_width(problem)), work)
        if better and better.state.stationary:
            line = linearise(problem, better.state.f, field.team)
    log_z = measure_normaliser(
        field, line.theta, work, rng, hints=phases[0].points if phases else None
    )
    points = log_z.way.draws
    masses = None
    lower, value, upper = map(line.bound, (log_z.most, log_z.middle.value, log_z.least))
    best = reweighted(line, log_z.way, work) if phases else None
    if best:
        points = best.points
        masses = best.state.masses
        lower += 0 if problem.is_convex else min(best.gain, 0) - best.fitting
        value += best.gain
        upper += best.gain + best.fitting
    objective = Objective(problem, field.precision, field.team)
    loss = objective(Cloud.of(points, field.precision, masses))

    final = figures(problem, "annealing", min(max(value, lower), upper), loss, math.inf, GIBBS)
    final["lower"] = lower
    final["upper"] = upper
    final["lower_basis"] = DUAL
    found = of_cloud(final, points, masses)
    found.walk = None if best else log_z.way.walked
    found.notices += unseen_modes(log_z)
    if problem.is_convex:
        keep_linearisation(found, line, log_z)
    else:
        final["lower_basis"] = (
            "the best phase that a search over the means found, if it missed none"
        )
        if not log_z.missed:
            found.arrays |= {"tangent": line.f, "tangent_bound": np.array([lower, 0.0])}
        found.phases = [
            PhaseRecord(free_energy=one.value, mean=one.moments[0].tolist()) for one in phases
        ]
        found.phases[0]["free_energy"] = final["free_energy"]
    if phases and not phases[0].settled:
        text = "The means did not come to rest, so V* may lie well below the"
        found.notices.append(warning("unsound_search", f"{text} estimate. Is F bounded below?"))
    return found
