"""V* for any F: thermodynamic integration gives the upper bound, and the dual bound the lower."""

import math

import numpy as np

from efpcli.jit.kernels.cloud import BLOCK, Cloud
from efpcli.problem.cost import step_nanoseconds
from efpcli.problem.field.field import Field
from efpcli.problem.linearisation import Linearisation, linearise
from efpcli.results.notices import note, warning
from efpcli.results.optimum import OptimumFinal, Solution, ends_of, is_warned
from efpcli.solvers.optimum.bounds import (
    DUAL,
    GIBBS,
    MISSED,
    figures,
    keep_linearisation,
    of_cloud,
    reweighted,
    unseen_modes,
    wide,
)
from efpcli.solvers.optimum.normaliser import ERRORS, Normaliser, measure_normaliser
from efpcli.solvers.optimum.thermostat import STAGE_STEPS, Thermostat

_STAGES = (300, 3000)
"""At least and at most. The bound's excess falls as their inverse, to below its noise."""
_MOST_BLOCKS = 32
"""Past these, the noise of F is small beside that excess."""
_POOL = 3072
"""Points at which an interaction is linearised. Its bound then falls short by hundredths of λ."""
_CLOSEST_PAIRS = 6
"""Times `finite_size_gain`: a Coulomb crystal, which gains the most, gains four times that."""
_ANNEALING_SHARE, _COUPLED_ANNEALING_SHARE, _DUAL_SHARE, _REWEIGHTING_SHARE = 0.22, 0.55, 0.3, 0.15
"""Of the work. Coupled terms cannot be reweighted, so their upper bound rests on the annealing."""
_ONLY_UPPER = "The estimate is only an upper bound."


def _plan_annealing(field: Field, work: float) -> tuple[int, int]:
    """Return the particles and the stages of an annealing. Steps matter more than particles."""
    problem = field.problem
    work *= _COUPLED_ANNEALING_SHARE if problem.coupled else _ANNEALING_SHARE
    gradients = STAGE_STEPS * (2 if problem.has_bounded_curvature else 3)

    def stages(count: int) -> float:
        return work / (gradients * count * step_nanoseconds(problem, field.precision, count))

    wanted = _STAGES[1] / (3 if problem.coupled else 1)
    counts = range(2 * BLOCK, _MOST_BLOCKS * BLOCK + 1, 2 * BLOCK)
    count = max((one for one in counts if stages(one) >= wanted), default=counts[0])
    return count, int(np.clip(stages(count), *_STAGES))


def _few_particles(thermostat: Thermostat, convex: bool) -> float:
    """Estimate by how much N particles can do better than any measure."""
    problem = thermostat.problem
    cloud = thermostat.cloud
    gain = _CLOSEST_PAIRS * problem.finite_size_gain(cloud.points()) * problem.temperature
    if not convex:
        scatter = float(np.ptp(np.quantile(thermostat.field.energies(cloud), [0.1, 0.9])))
        entropy = problem.dimension * math.log(cloud.count)
        gain += (scatter + problem.temperature * entropy) / cloud.count
    return gain


def by_integration(field: Field, work: float, rng: np.random.Generator, kinetic: bool) -> Solution:
    """Anneal a cloud from g. Then bound V* from below if F is convex, or else check by heating."""
    problem = field.problem
    count, stages = _plan_annealing(field, work)
    thermostat = Thermostat(field, count, kinetic, rng)
    path = thermostat.sweep(stages)
    final = figures(problem, "cooling", path.value, math.nan, math.inf, "none: F is not convex")
    if not math.isfinite(path.value):
        return of_cloud(final, thermostat.cloud.points())
    clouds = max(_POOL // count, 4)
    f, pool, final["train_loss"] = thermostat.pooled(clouds, stages // clouds)
    found = of_cloud(final, thermostat.cloud.points())
    found.arrays |= {"temperatures": path.temperatures, "losses": path.losses}
    convex = problem.curves_up(pool)
    final["upper"] = path.value + ERRORS * path.error + _few_particles(thermostat, convex)
    final["upper_basis"] = (
        f"thermodynamic integration, over {stages:,} stages of {count:,} particles"
    )
    if path.warms(wide(problem)):
        text = "F rose while the cloud was annealed, so the steps do not suit it, and V* may lie"
        found.notices.append(warning("unsound_search", f"{text} well below the estimate."))
    if convex:
        line = linearise(problem, f, field.team, Cloud.of(pool, field.precision))
        own = Field.of(line, field.precision, field.team)
        log_z = measure_normaliser(own, line.theta, _DUAL_SHARE * work, rng, pool)
        _add_lower_bound(found, line, log_z)
        if not (problem.coupled or is_warned(found)):
            _tighten(final, line, log_z, _REWEIGHTING_SHARE * work)
    else:
        _compare_with_heating(found, thermostat.sweep(stages, heating=True).value, wide(problem))
    final["entropy"] = (final["free_energy"] - final["train_loss"]) / problem.temperature
    return found


def _compare_with_heating(found: Solution, heated: float, allowed: float) -> None:
    """Judge an annealing by the way back, which gives the same integral if both were slow."""
    annealed = found.final["free_energy"]
    if abs(annealed - heated) < allowed:
        found.final["free_energy"] = min(annealed, (annealed + heated) / 2)
        text = "F is not convex, so V* has no lower bound. Its estimate is that of the phase which"
        found.notices.append(note("upper_end_only", f"{text} was reached: a better may exist."))
    else:
        text = f"Annealing gives {annealed:.4g} and heating {heated:.4g}, {MISSED}."
        found.notices.append(warning("ends_disagree", f"{text} {_ONLY_UPPER}"))


def _add_lower_bound(found: Solution, line: Linearisation, log_z: Normaliser) -> None:
    problem = line.problem
    final = found.final
    lower = line.bound(log_z.most)
    upper = ends_of(final)[1]
    annealed = final["free_energy"]
    final["method"] = final["entropy_method"] = "cooling_and_dual"
    if not lower <= upper:
        final["lower_basis"] = "none: the dual bound came out above the upper bound"
        text = f"The dual bound, {lower:.4g}, lies above the annealing, {annealed:.4g}, {MISSED}."
        found.notices.append(warning("ends_disagree", text))
        return
    tested = "" if problem.is_convex else ", as tests at sampled points find F convex"
    final["lower"] = lower
    final["lower_basis"] = DUAL + tested
    if log_z.missed or upper - lower > 3 * wide(problem):
        text = f"The dual bound lies far below the annealing, {MISSED}."
        found.notices.append(warning("ends_disagree", f"{text} {_ONLY_UPPER}"))
        return
    # The dual bound errs in the second order of its field, and the annealing in the first of its
    # pace. With coupled terms that field is a noisy cloud's, so the two are averaged, unless pairs
    # are singular: N particles then gain too much for the annealing to count.
    estimate = line.bound(log_z.middle.value)
    if problem.coupled and not any(term.is_singular_self for term in problem.terms):
        estimate = (estimate + annealed) / 2
    final["free_energy"] = min(max(estimate, lower), upper)
    found.notices += unseen_modes(log_z)
    keep_linearisation(found, line, log_z)


def _tighten(final: OptimumFinal, line: Linearisation, log_z: Normaliser, work: float) -> None:
    """Take the linearisation's Gibbs measure, reweighted, where it beats the annealed cloud."""
    best = reweighted(line, log_z.way, work)
    if best is None:
        return
    lower, annealed = ends_of(final)
    upper = line.bound(log_z.least) + best.gain + best.fitting
    if lower < upper < annealed:
        final["upper"] = upper
        final["upper_basis"] = GIBBS
        final["free_energy"] = line.bound(log_z.middle.value) + best.gain + best.fitting / 3
