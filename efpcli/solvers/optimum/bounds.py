"""The two bounds on V* from a linearisation, and the checks of what any search has found."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.weights import effective_share
from efpcli.problem.cost import step_nanoseconds
from efpcli.problem.field.features import MOST_COLUMNS
from efpcli.problem.field.restriction import Restriction
from efpcli.problem.linearisation import Linearisation
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.notices import Notice, warning
from efpcli.results.optimum import OptimumFinal, Solution, ends_of
from efpcli.solvers.gibbs.bridge import Bridge
from efpcli.solvers.gibbs.direct import Direct
from efpcli.solvers.gibbs.stationary import Iterate, settle
from efpcli.solvers.optimum.normaliser import HEAVY, MOST_VALUES, Normaliser

_WIDE = 0.1
"""In λ a coordinate: the width of an interval that draws a warning."""
_MOST_DRAWS, _PARTS = 2**15, 4
"""That are reweighted. Their noise then costs a few thousandths of λ."""
_FEWEST_DRAWS = 1024
"""With fewer, their noise outweighs what reweighting gains."""
_PASSES = 1000
"""Over those draws, roughly, where their features are too many to hold."""
DUAL = "the dual bound of a convex F, if neither SMC nor a multi-start search missed a mode"
GIBBS = "a Gibbs measure, whose normaliser annealing has measured"
LONGER = "Run `efp optimum` on this problem with --seconds 60, or more; --gap then uses its result"
MISSED = f"so modes may have been missed, or the search was too short. {LONGER}"


def figures(
    problem: MeasureProblem, method: str, value: float, loss: float, margin: float, basis: str
) -> OptimumFinal:
    """Gather the figures of a search whose ends lie a margin from its estimate, if it has any."""
    known = math.isfinite(margin)
    return OptimumFinal(
        free_energy=value, method=method, lower=value - margin if known else None,
        upper=value + margin if known else None, lower_basis=basis, upper_basis=basis,
        train_loss=loss, entropy=(value - loss) / problem.temperature,
        entropy_method=method,
    )  # fmt: skip


def of_cloud(final: OptimumFinal, points: Array, weights: Array | None = None) -> Solution:
    """Make an optimum of a cloud, of which the figures get a few thousand particles."""
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights
    every = slice(None, None, 1 + len(points) // 4097)
    shown = {"particles": points[every], "weights": weights[every] / weights[every].sum()}
    return Solution(final, shown, (points, weights))


def wide(problem: MeasureProblem) -> float:
    """Return the width of an interval whose middle may be off by too much."""
    return _WIDE * problem.temperature * problem.domain.freedom


class Reweighted(NamedTuple):
    """Draws of a linearisation's Gibbs measure, with the weights that give them the least V^σ."""

    gain: float
    """By how much that V^σ exceeds the dual bound."""
    fitting: float
    """Three times what weights gain by being fitted to the very draws that judge them."""
    points: Array
    state: Iterate


def reweighted(line: Linearisation, way: Bridge | Direct, work: float) -> Reweighted | None:
    """Take Newton's steps on draws, unless the work is too little for enough of them."""
    field = way.field
    problem = line.problem
    temperature = problem.temperature
    count = min(_MOST_DRAWS, MOST_VALUES // problem.dimension)
    if line.f.size > MOST_COLUMNS:
        count = min(count, int(work / (_PASSES * step_nanoseconds(problem, field.precision))))
    if count < _FEWEST_DRAWS:
        return None

    def solved(chains: Array) -> tuple[Array, Iterate]:
        points = chains.reshape(-1, problem.dimension)
        restriction = Restriction(field, Cloud.of(points, field.precision))
        own = temperature * restriction.features.energies(line.theta)
        base = own / temperature - math.log(len(points))
        return points, settle(restriction, base, own, temperature, 8, _is_even)

    chains = way.walked(count)
    points, whole = solved(chains)
    parts = np.mean([solved(part)[1].value for part in np.array_split(chains, _PARTS)])
    return Reweighted(
        gain=whole.value - line.intercept,
        fitting=abs(whole.value - float(parts)),
        points=points,
        state=whole,
    )


def _is_even(masses: Array) -> bool:
    return effective_share(masses) > 0.1


def keep_linearisation(found: Solution, line: Linearisation, log_z: Normaliser) -> None:
    """Leave with a convex optimum what lets --gap tighten a run's V^σ."""
    if not log_z.missed:
        middle = log_z.middle
        bound = np.array([line.bound(middle.value), middle.error])
        found.arrays |= {"tangent": line.f, "tangent_bound": bound}


def unseen_modes(log_z: Normaliser) -> list[Notice]:
    """Warn of a search that has met a heavy mode only by luck."""
    if log_z.rare_share < HEAVY:
        return []
    text = (
        f"A mode with {log_z.rare_share:.0%} of the mass was found by hardly any start, so others "
        f"like it may have been missed, and V* may be lower. {LONGER}."
    )
    return [warning("rare_mode", text)]


def doubts(problem: MeasureProblem, final: OptimumFinal) -> list[Notice]:
    """Check a finding against itself."""
    lower, upper = ends_of(final)
    temperature = problem.temperature
    if final["entropy"] * temperature < -wide(problem):
        text = f"The search ends with a negative entropy, {final['entropy']:.3g}, so it has failed."
        return [warning("unsound_search", f"{text} {LONGER}.")]
    if math.isfinite(lower) and not upper - lower <= wide(problem):
        text = f"The ends of the interval for V* are {(upper - lower) / temperature:.2g} λ apart"
        return [warning("ends_disagree", f"{text}, {MISSED}.")]
    return []
