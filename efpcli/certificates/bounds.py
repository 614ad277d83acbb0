"""The two bounds on V* from a linearisation, and the checks of what any search has found."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.stationary import State, settle
from efpcli.fields.features import MOST_COLUMNS
from efpcli.fields.field import Field
from efpcli.fields.restriction import Restriction
from efpcli.functionals.cost import step_nanoseconds
from efpcli.functionals.linearisation import Linearisation
from efpcli.functionals.problem import Problem
from efpcli.kernels.cloud import BLOCK, Cloud
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import effective_share
from efpcli.results.notices import Notice, warning
from efpcli.results.optimum import Optimum, OptimumFinal, ends_of
from efpcli.smc.annealing import aim
from efpcli.smc.bridge import GROUPS, Bridge, LogZ, evaluations_per_stage
from efpcli.smc.modes import log_mass_at_modes

ERRORS = 3.5
"""Standard errors that are added to each end. They are known only from sixteen groups."""
_WIDER = 3.0
"""Than g: the start of a path, which then meets modes that are ten of g's widths away."""
_WIDE, _TIGHT = 0.1, 0.012
"""In λ a coordinate: widths of an interval that draw a warning, and that end the search."""
_MOST_VALUES = 2**22
"""In a cloud, which with a sampler's memory then takes 150 MB."""
_MOST_STAGES = 500
"""For a network. Past these its passes have no lag, and more particles serve better."""
_MOST_DRAWS, _PARTS = 2**15, 4
"""That are reweighted. Their noise then costs a few thousandths of λ."""
_FEWEST_DRAWS = 1024
"""With fewer, their noise outweighs what reweighting gains."""
_PASSES = 1000
"""Over those draws, roughly, where their features are too many to hold."""
DUAL = "the dual bound of a convex F, if neither SMC nor a multi-start search missed a mode"
GIBBS = "a Gibbs measure, whose normaliser annealing has measured"
MISSED = "so modes may have been missed, or the search was too short. Try more --seconds"


def figures(
    problem: Problem, method: str, value: float, loss: float, margin: float, basis: str
) -> OptimumFinal:
    """Gather the figures of a search whose ends lie a margin from its estimate, if it has any."""
    known = math.isfinite(margin)
    return OptimumFinal(
        free_energy=value, method=method, lower=value - margin if known else None,
        upper=value + margin if known else None, lower_basis=basis, upper_basis=basis,
        train_loss=loss, entropy=(value - loss) / problem.temperature,
        entropy_method=method,
    )  # fmt: skip


def of_cloud(final: OptimumFinal, points: Array, weights: Array | None = None) -> Optimum:
    """Make an optimum of a cloud, of which the figures get a few thousand particles."""
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights
    every = slice(None, None, 1 + len(points) // 4097)
    shown = {"particles": points[every], "weights": weights[every] / weights[every].sum()}
    return Optimum(final, shown, (points, weights))


def tight(problem: Problem) -> float:
    """Return the width of an interval that needs no more work."""
    return _TIGHT * problem.temperature * min(problem.domain.freedom, 20)


def wide(problem: Problem) -> float:
    """Return the width of an interval whose middle may be off by too much."""
    return _WIDE * problem.temperature * problem.domain.freedom


def first_width(problem: Problem) -> float:
    return problem.reference.std * (1 if problem.has_bounded_curvature else _WIDER)


class Normaliser(NamedTuple):
    """log Z by bidirectional SMC, beside the part of it that a multi-start search has found."""

    forward: LogZ
    backward: LogZ
    at_modes: float
    way: Bridge

    @property
    def missed(self) -> bool:
        """Whether a multi-start search found more mass than the passes did."""
        return self.at_modes > self._most + 1

    @property
    def _most(self) -> float:
        # Each pass bounds log Z from its own side, unless the other shows it to be wrong.
        return max(self.backward.value + ERRORS * self.backward.error, sum(self.forward))

    @property
    def most(self) -> float:
        # The pass back starts from the draws of the pass forward, which are poor if the two ends
        # are over a nat apart. It then shares their fault, so what lies beyond counts twice.
        poor = max(self._most - self.least - 1, 0)
        return self.at_modes + 1 if self.missed else self._most + poor

    @property
    def least(self) -> float:
        forward = self.forward
        backward = self.backward
        return min(forward.value - ERRORS * forward.error, backward.value - backward.error)

    @property
    def middle(self) -> LogZ:
        one = self.forward
        other = self.backward
        error = math.hypot(one.error, other.error, one.value - other.value) / 2
        return LogZ((one.value + other.value) / 2, error)


def measure_normaliser(
    field: Field, theta: Array, work: float, rng: np.random.Generator, draws: Array | None = None
) -> Normaliser:
    """Measure the log Z of a linearisation, with ever more care until it is tight or work is up.

    The field and θ are that linearisation's, and `work` is in nanoseconds. `draws` are roughly from
    the Gibbs measure, if some are at hand.
    """
    problem = field.problem
    tick("measuring the lower bound")
    way = Bridge(field, theta, rng, first_width(problem))
    aim(field, theta)
    at_modes, centres = log_mass_at_modes(field, way.draws.astype(float), rng)
    step = step_nanoseconds(problem, field.precision, 0 if draws is None else len(draws))
    cost = 2.1 * step * evaluations_per_stage(problem)
    count = GROUPS * BLOCK
    stages = len(way.shares)
    widened = False
    if problem.has_bounded_curvature:
        count = GROUPS * int(np.clip(work / cost / _MOST_STAGES / GROUPS, 16, 128))
        stages = int(np.clip(work / cost / count, 30, _MOST_STAGES))
    count = min(count, GROUPS * max(16, int(work / cost / stages / GROUPS)))
    while True:
        forward = way.forward(count, stages)
        ends = way.draws if draws is None else draws
        backward = way.backward(ends, np.full(len(ends), 1 / len(ends)), count, stages)
        found = Normaliser(forward, backward, at_modes, way)
        work = work - cost * count * stages
        reach = float(np.abs(centres[0]).max())
        if found.missed and not (widened or problem.has_bounded_curvature) and reach > way.width:
            way = Bridge(field, theta, rng, reach)
            widened = True
            stages = max(stages, len(way.shares))
            continue
        excess = (found.most - found.least) * problem.temperature / tight(problem)
        more = min(1.5 * excess**2, work / (cost * count * stages), 30)
        if not (excess > 1 and more > 2):
            return found
        # More stages mend a lag, and more particles a noise.
        room = max(_MOST_VALUES / problem.dimension / count, 1)
        before = count
        count = GROUPS * int(count * min(math.sqrt(more), room) / GROUPS)
        stages = int(stages * more * before / count)


class Reweighted(NamedTuple):
    """Draws of a linearisation's Gibbs measure, with the weights that give them the least V^σ."""

    gain: float
    """By how much that V^σ exceeds the dual bound."""
    fitting: float
    """Three times what weights gain by being fitted to the very draws that judge them."""
    points: Array
    state: State


def reweighted(line: Linearisation, way: Bridge, work: float) -> Reweighted | None:
    """Take Newton's steps on draws, unless the work is too little for enough of them."""
    field = way.field
    problem = line.problem
    temperature = problem.temperature
    count = min(_MOST_DRAWS, _MOST_VALUES // problem.dimension)
    if line.f.size > MOST_COLUMNS:
        count = min(count, int(work / (_PASSES * step_nanoseconds(problem, field.precision))))
    if count < _FEWEST_DRAWS:
        return None

    def solved(chains: Array) -> tuple[Array, State]:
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


def keep_linearisation(found: Optimum, line: Linearisation, log_z: Normaliser) -> None:
    """Leave with a convex optimum what lets --gap tighten a run's V^σ."""
    if not log_z.missed:
        middle = log_z.middle
        bound = np.array([line.bound(middle.value), middle.error])
        found.arrays |= {"tangent": line.f, "tangent_bound": bound}


def doubts(problem: Problem, final: OptimumFinal) -> list[Notice]:
    """Check a finding against itself."""
    lower, upper = ends_of(final)
    temperature = problem.temperature
    if final["entropy"] * temperature < -wide(problem):
        text = f"The search ends with a negative entropy, {final['entropy']:.3g}, so it has failed."
        return [warning("unsound_search", f"{text} Try more --seconds.")]
    if math.isfinite(lower) and not upper - lower <= wide(problem):
        text = f"The ends of the interval for V* are {(upper - lower) / temperature:.2g} λ apart"
        return [warning("ends_disagree", f"{text}, {MISSED}.")]
    return []
