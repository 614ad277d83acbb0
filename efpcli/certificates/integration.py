"""V* for any F: cooling gives the upper end, and the tangent at its late clouds the lower."""

import math

import numpy as np

from efpcli.certificates.bounds import (
    ERRORS,
    GIBBS,
    MISSED,
    Normaliser,
    figures,
    keep_linearisation,
    measure_normaliser,
    of_cloud,
    reweighted,
    wide,
)
from efpcli.certificates.thermostat import STAGE_STEPS, Thermostat
from efpcli.fields.field import Field
from efpcli.functionals.cost import step_nanoseconds
from efpcli.functionals.linearisation import Linearisation, linearise
from efpcli.kernels.cloud import BLOCK, Cloud
from efpcli.results.notices import note, warning
from efpcli.results.optimum import Optimum, OptimumFinal, ends_of, is_warned

_STAGES = (300, 3000)
"""At least and at most. The bound's excess falls as their inverse, to below its noise."""
_MOST_BLOCKS = 32
"""Past these, the noise of F is small beside that excess."""
_POOL = 3072
"""Points of the tangent of an interaction. Its bound then falls short by hundredths of λ."""
_CLOSEST_PAIRS = 6
"""Times `finite_size_gain`: a Coulomb crystal, which gains the most, gains about four times
that."""


def _effort(field: Field, work: float) -> tuple[int, int]:
    """Return the particles and the stages of a cooling. Steps matter more than particles."""
    pairs, steps = (
        bool(field.problem.coupling),
        STAGE_STEPS * (2 if field.problem.has_bounded_curvature else 3),
    )

    def stages(blocks: int) -> float:
        return work / (
            steps
            * BLOCK
            * blocks
            * step_nanoseconds(field.problem, field.precision, BLOCK * blocks)
        )

    wanted = _STAGES[1] / (3 if pairs else 1)
    blocks = max((one for one in range(2, _MOST_BLOCKS + 1, 2) if stages(one) >= wanted), default=2)
    return BLOCK * blocks, int(np.clip(stages(blocks), *_STAGES))


def _few_particles(thermostat: Thermostat, convex: bool) -> float:
    """Estimate by how much N particles can do better than any measure."""
    problem, cloud = thermostat.problem, thermostat.cloud
    gain = _CLOSEST_PAIRS * problem.finite_size_gain(cloud.points()) * problem.temperature
    if not convex:
        scatter = float(np.ptp(np.quantile(thermostat.field.energies(cloud), [0.1, 0.9])))
        entropy = problem.dimension * math.log(cloud.count)
        gain += (scatter + problem.temperature * entropy) / cloud.count
    return gain


def by_cooling(field: Field, work: float, rng: np.random.Generator, kinetic: bool) -> Optimum:
    problem, (count, stages) = (
        field.problem,
        _effort(field, (0.55 if field.problem.coupling else 0.22) * work),
    )
    thermostat = Thermostat(field, count, kinetic, rng)
    cooling = thermostat.sweep(stages)
    final = figures(problem, "cooling", cooling.value, math.nan, math.inf, "none: F is not convex")
    if not math.isfinite(cooling.value):
        return of_cloud(final, thermostat.cloud.points())
    clouds = max(_POOL // count, 4)
    f, pool, final["train_loss"] = thermostat.pooled(clouds, stages * STAGE_STEPS // (5 * clouds))
    found, convex = of_cloud(final, thermostat.cloud.points()), problem.curves_up(pool)
    found.arrays |= {"temperatures": cooling.temperatures, "losses": cooling.losses}
    final["upper"] = upper = (
        cooling.value + ERRORS * cooling.error + _few_particles(thermostat, convex)
    )
    final["upper_basis"] = (
        f"the second law, over {stages:,} stages of cooling with {count:,} particles"
    )
    if cooling.warms(wide(problem)):
        text = "F rose while the cloud was cooled, so the steps do not suit it, and V* may lie well"
        found.notices.append(warning("unsound_search", f"{text} below the estimate."))
    if convex:
        line = linearise(problem, f, field.team, Cloud.of(pool, field.precision))
        share = 0.24 if problem.has_bounded_curvature else 0.35
        own = Field.of(line, field.precision, field.team)
        log_z = measure_normaliser(own, line.theta, share * work, rng, pool)
        _add_lower_end(found, line, log_z, upper)
        if not (problem.coupled or is_warned(found)):
            _tighten(final, line, log_z, 0.15 * work)
    elif abs(cooling.value - (heating := thermostat.sweep(stages, True).value)) < wide(problem):
        final["free_energy"] = min(cooling.value, (cooling.value + heating) / 2)
        text = "F is not convex, so V* has no lower end. Its estimate is that of the phase which"
        found.notices.append(note("upper_end_only", f"{text} cooling reached: a better may exist."))
    else:
        text = f"Cooling gives {cooling.value:.4g} and heating {heating:.4g}, {MISSED}."
        found.notices.append(warning("ends_disagree", f"{text} The estimate is only an upper end."))
    final["entropy"] = (final["free_energy"] - final["train_loss"]) / problem.temperature
    return found


def _add_lower_end(found: Optimum, line: Linearisation, log_z: Normaliser, upper: float) -> None:
    problem, final = line.problem, found.final
    lower, cooled = line.bound(log_z.most), final["free_energy"]
    final["method"] = final["entropy_method"] = "cooling_and_dual"
    if not lower <= upper:
        final["lower_basis"] = "none: the tangent came out above the upper end"
        text = f"The tangent's bound, {lower:.4g}, lies above the cooling, {cooled:.4g}, {MISSED}."
        found.notices.append(warning("ends_disagree", text))
        return
    tested = " (as tests at sampled points find it)" * bool(problem.coupling)
    final["lower"] = lower
    final["lower_basis"] = (
        f"the tangent of a convex F{tested}, if the annealing and scouts missed no mode"
    )
    if log_z.missed or upper - lower > 3 * wide(problem):
        text = f"The tangent's bound lies far below the cooling, {MISSED}."
        found.notices.append(warning("ends_disagree", f"{text} The estimate is only an upper end."))
        return
    # The tangent errs in the second order of its field, and the cooling in the first of its pace.
    # Where pairs are singular, N particles gain too much for the cooling to count.
    singular = any(term.is_singular_self for term in problem.terms)
    share = 1.0 if singular else 0.5 if problem.coupling else 0.8
    blend = share * line.bound(log_z.middle.value) + (1 - share) * cooled
    final["free_energy"] = min(max(blend, lower), upper)
    keep_linearisation(found, line, log_z)


def _tighten(final: OptimumFinal, line: Linearisation, log_z: Normaliser, work: float) -> None:
    """Take the tangent's Gibbs measure, reweighted, where it is better than the cooled cloud."""
    best = reweighted(line, log_z.way, work)
    lower, cooled = ends_of(final)
    if best and lower < (upper := line.bound(log_z.least) + best.gain + best.fitting) < cooled:
        final["upper"], final["upper_basis"] = upper, GIBBS
        final["free_energy"] = line.bound(log_z.middle.value) + best.gain + best.fitting / 3
