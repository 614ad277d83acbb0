"""log Z of a linearisation's Gibbs measure, from both sides, with as much care as it needs.

A fitted proposal is tried first, as it gives most posteriors in a fraction of a second. Where it
covers the measure poorly, or the modes are too many to list, bidirectional SMC anneals from a wide
law. The proposal then serves as a check, since the mass that it has found is a part of Z.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import BLOCK
from efpcli.numerics.progress import tick
from efpcli.problem.cost import step_nanoseconds
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.gibbs.annealing import aim
from efpcli.solvers.gibbs.bridge import GROUPS, Bridge, LogZ, evaluations_per_stage
from efpcli.solvers.gibbs.direct import Direct
from efpcli.solvers.gibbs.proposal import Effort, FittedProposal, fit_proposal

ERRORS = 3.5
"""Standard errors that are added to each end. They are known only from sixteen groups."""
HEAVY, _LIGHT = 0.2, 0.003
"""Shares of the mass: one whose like must not be missed, and one that no interval would show."""
MOST_VALUES = 2**22
"""In a cloud, which with a sampler's memory then takes 150 MB."""
_WIDER = 3.0
"""Than g: the start of a path, which then meets modes that are ten of g's widths away."""
_TIGHT, _TIGHTEST = 0.012, 0.04
"""Widths of an interval that end the work: in λ a coordinate, and in λ where draws are cheap."""
_MOST_STAGES = 500
"""For a network. Past these its passes have no lag, and more particles serve better."""
_SEARCH_SHARE = 0.05
"""Of the work, for the first search for modes. One that goes on takes up to half."""
_EVEN = 0.02
"""The effective share of a proposal's draws below which their error cannot be told from them."""
_DRAWS, _CHAINS = 2**16, 2**11
"""Of a first measurement from a proposal, which gives a good one's log Z to 0.002."""


def first_width(problem: MeasureProblem) -> float:
    return problem.reference.std * (1 if problem.has_bounded_curvature else _WIDER)


def _tight(problem: MeasureProblem) -> float:
    """Return the width in nats of an interval that needs no more work."""
    return _TIGHT * min(problem.domain.freedom, 20)


class Normaliser(NamedTuple):
    """Two estimates of log Z, of which the first leans low and the second high."""

    forward: LogZ
    backward: LogZ
    way: Bridge | Direct
    at_modes: float = -math.inf
    """A lower bound on log Z from elsewhere."""
    rare_share: float = 0.0
    """As in a `Fit`, but of this Z."""

    @property
    def missed(self) -> bool:
        """Whether a multi-start search found more mass than the passes did."""
        return self.at_modes > self._most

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
        own = min(forward.value - ERRORS * forward.error, backward.value - backward.error)
        return max(own, self.at_modes)

    @property
    def width(self) -> float:
        return self.most - self.least

    @property
    def middle(self) -> LogZ:
        one = self.forward
        other = self.backward
        error = math.hypot(one.error, other.error, one.value - other.value) / 2
        return LogZ(max((one.value + other.value) / 2, self.at_modes), error)


def _evaluation_nanoseconds(field: Field, others: int = 0) -> float:
    """Return the time of one energy at a point that NumPy has drawn."""
    problem = field.problem
    return step_nanoseconds(problem, field.precision, others) + 20 * problem.dimension


def _searched(
    field: Field, cloud: Array, work: float, step: float, rng: np.random.Generator
) -> FittedProposal | None:
    """Fit a proposal, with ever more starts while a mode that matters was found only by luck."""
    share = _SEARCH_SHARE
    while True:
        evaluations = share * work / step
        effort = Effort(
            starts=int(np.clip(evaluations / 200, 128, 1024 * share / _SEARCH_SHARE)),
            screened=int(min(evaluations, 2**21 * share / _SEARCH_SHARE)),
            draws=int(np.clip(evaluations / 50, 1024, 8192)),
            rounds=10,
        )
        fit = fit_proposal(field, cloud, effort, rng)
        share *= 3
        if not fit or fit.rare_share < HEAVY or share > 0.5:
            return fit
        # The next search is not led to the modes, which must be found again. But none is lost.
        cloud = np.vstack([fit.modes, cloud[: effort.starts // 8 - len(fit.modes)]])


def _directly(way: Direct, work: float, step: float) -> Normaliser:
    """Measure log Z from a proposal, once more with more draws if they would make it tight."""
    problem = way.field.problem
    density = len(way.proposal.laws) * (20 + problem.dimension * (3 + problem.dimension / 10))
    cost = _DRAWS * (step + density) + _CHAINS * step * 8 * evaluations_per_stage(problem)
    found = Normaliser(*way.measure(_DRAWS, _CHAINS), way)
    wanted = 1.5 * (found.width / min(_tight(problem), _TIGHTEST)) ** 2
    more = min(wanted, work / cost, 4 * MOST_VALUES / problem.dimension / _DRAWS)
    if wanted > 1.5 and more > 1.5:
        times = math.ceil(more)
        found = Normaliser(*way.measure(times * _DRAWS, times * _CHAINS), way)
    return found


def _by_annealing(way: Bridge, work: float, draws: Array | None) -> Normaliser:
    """Make passes forward and back, with ever more care until they are tight or work is up."""
    field = way.field
    problem = field.problem
    step = step_nanoseconds(problem, field.precision, 0 if draws is None else len(draws))
    cost = 2.1 * step * evaluations_per_stage(problem)
    count = GROUPS * BLOCK
    stages = len(way.shares)
    if problem.has_bounded_curvature:
        count = GROUPS * int(np.clip(work / cost / _MOST_STAGES / GROUPS, 16, 128))
        stages = int(np.clip(work / cost / count, 30, _MOST_STAGES))
    count = min(count, GROUPS * max(16, int(work / cost / stages / GROUPS)))
    while True:
        forward = way.forward(count, stages)
        ends = way.draws if draws is None else draws
        backward = way.backward(ends, np.full(len(ends), 1 / len(ends)), count, stages)
        found = Normaliser(forward, backward, way)
        work = work - cost * count * stages
        excess = found.width / _tight(problem)
        more = min(1.5 * excess**2, work / (cost * count * stages), 30)
        if not (excess > 1 and more > 2):
            return found
        # More stages mend a lag, and more particles a noise.
        room = max(MOST_VALUES / problem.dimension / count, 1)
        before = count
        count = GROUPS * int(count * min(math.sqrt(more), room) / GROUPS)
        stages = int(stages * more * before / count)


def from_proposal(
    field: Field, theta: Array, work: float, rng: np.random.Generator, draws: Array | None = None
) -> tuple[FittedProposal | None, Normaliser | None]:
    """Fit a proposal to a linearisation's Gibbs measure, and measure log Z if it fits well."""
    problem = field.problem
    aim(field, theta)
    field.skip_own_pairs(False)
    partners = len(draws) if draws is not None and problem.coupled else 0
    step = _evaluation_nanoseconds(field, partners)
    cloud = problem.reference.sample(rng, 1024) if draws is None else draws.astype(float)
    fit = _searched(field, cloud, work, step, rng)
    if not fit or fit.sample.evenness < _EVEN or problem.has_bounded_curvature:
        return fit, None
    direct = _directly(Direct(field, theta, fit.proposal.pruned(), rng), work / 5, step)
    return fit, direct._replace(rare_share=fit.rare_share)


def measure_normaliser(
    field: Field,
    theta: Array,
    work: float,
    rng: np.random.Generator,
    draws: Array | None = None,
    hints: Array | None = None,
) -> Normaliser:
    """Measure the log Z of the linearisation whose field and θ are given.

    `work` is in nanoseconds. `draws` are roughly from the Gibbs measure, if some are at hand.
    `hints` are points that only tell the search for modes where to look.
    """
    problem = field.problem
    tick("measuring the lower bound")
    fit, direct = from_proposal(field, theta, work, rng, hints if draws is None else draws)
    is_whole = fit is not None and max(fit.rare_share, fit.left_out) < _LIGHT
    if direct and direct.width < _tight(problem):
        if is_whole:
            return direct
        work /= 2

    annealed = _by_annealing(Bridge(field, theta, rng, first_width(problem)), work, draws)
    if not fit:
        return annealed
    if direct and annealed.least < direct.most:
        is_short = annealed.most < direct.least
        if is_short or (direct.width < annealed.width and fit.left_out < _LIGHT):
            return direct
    # The largest weight is left out: one lucky draw is no evidence of a mode.
    surely = fit.sample._replace(logs=np.sort(fit.sample.logs)[:-1])
    at_modes = direct.least if direct else surely.log_mass - 2 * ERRORS * surely.error
    rare_share = fit.rare_share * math.exp(min(surely.log_mass - annealed.middle.value, 0))
    return annealed._replace(at_modes=at_modes, rare_share=rare_share)
