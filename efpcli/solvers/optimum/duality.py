"""A run's duality gap, and from it V^σ in any dimension.

Let m̄ be the run's measure over its second half, W = δF/δm (m̄), and m̂ ∝ g exp(−W / λ). Then

    V^σ(m̄) = D + λ KL(m̄ | m̂),    where D = F(m̄) − ⟨W, m̄⟩ − λ log Z.

W has the mean of the run's residuals, which at a kink is the one subgradient that fits m̄.

For a convex F, the dual bound D is at most V*, so λ KL bounds the gap to the optimum (Nitanda, Oko,
Wu, Takenouchi and Suzuki, 2023). For another F it measures how far m̄ is from stationary. Summed
over the players of a game, it is Nikaido and Isoda's gap.
"""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.mixture import Landmarks
from efpcli.problem.field.field import Field
from efpcli.problem.objective import Objective
from efpcli.problem.system import SystemValue
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.solvers.algorithms.history import MeanMeasure
from efpcli.solvers.algorithms.start import generator
from efpcli.solvers.algorithms.together import Together
from efpcli.solvers.gibbs.divergence import divergence
from efpcli.solvers.gibbs.modes import find_landmarks
from efpcli.solvers.gibbs.normaliser import normalise
from efpcli.solvers.optimum.tightening import MOST_MEANS, tightened

USUAL_GRADIENTS = 2e5
"""Of a measurement at the usual effort, without annealing."""
_WALKERS = 1024
"""That sample m̂, at the usual effort."""
_ALONG_A_RUN = 0.5
"""The effort of each point of a curve."""
_UNKNOWN = 1.5
"""A standard error at which log Z says nothing, unless the gap is far greater."""
_SMALL = 0.05
"""In λ: a gap that is not worth tightening."""
_UNSEEN = 0.5
"""In λ a coordinate: what the estimate of KL may miss of a cloud that is near its response."""
_TOUCHES = 1e-4
"""In λ: how near a plane must come to a loss."""
_LASTING_DRAWS = 256
"""Of several partners. Their noise moves m̂, and so V^σ only in the second order."""


class NotMeasured(Exception):
    """No sample has come near enough to the best response to tell its Z."""


class Certificate(NamedTuple):
    """What one measurement shows, in the units of V^σ."""

    value: float
    """V^σ(m̄)."""
    loss: float
    """F(m̄)."""
    gains: list[float]
    """λ KL of each measure."""
    error: float
    """The standard error of `value`."""
    doubt: float
    """By how much N particles, and the constant of a reference, may shift it beyond that."""
    is_convex: bool
    landmarks: list[Landmarks]
    """The modes of each measure's best response."""

    @property
    def gap(self) -> float:
        return sum(self.gains)

    @property
    def dual_bound(self) -> float:
        return self.value - self.gap


class _Part(NamedTuple):
    """What one measure shows, while all else stands still."""

    loss: float
    value: float
    gain: float
    error: float
    landmarks: Landmarks


def _of_measure(
    member: Algorithm, late: MeanMeasure, cloud: Cloud, is_convex: bool,
    rng: np.random.Generator, effort: float, spare: float,
) -> _Part:  # fmt: skip
    problem = member.problem
    means = problem.means
    temperature = problem.temperature
    field = Field(problem, member.spec.precision, member.team)
    field.follow(cloud)
    f, r = (field.f, field.r) if late.means is None else late.means
    touching, r = means.supporting(f, r, _TOUCHES * temperature)
    # The plane lies below the loss by Fenchel and Young's gap. Without a kink that is slight.
    plane = means.value(touching) + means.inner(r, f - touching)
    slack = (means.value(f) - plane) / temperature
    intercept = plane - means.inner(r, f) + problem.coupled_intercept(cloud, member.team)
    others = problem.with_terms(term for term in problem.terms if term not in means.terms)
    loss = means.value(f) + Objective(others, member.spec.precision, member.team)(cloud)

    field.aim_at(touching, r)
    x = np.vstack([rng.permutation(half) for half in np.split(late.points, 2)])
    each = round(effort * max(_WALKERS, 16 * problem.dimension) / 2)
    starts = np.vstack([np.resize(half, (each, problem.dimension)) for half in np.split(x, 2)])
    landmarks = find_landmarks(field, x, member.landmarks, rng, effort)
    gibbs = normalise(field, starts, landmarks, rng, effort, spare)
    found = divergence(field, x, gibbs)
    if not gibbs.error < max(_UNKNOWN, found.value / 4):
        raise NotMeasured
    bound = intercept - temperature * gibbs.log_z
    rise = to_optimum = 0.0
    if is_convex and problem.has_field and means.size <= MOST_MEANS and found.value > _SMALL:
        rise, to_optimum = tightened(field, x, gibbs, rng)
    gap = slack + found.value
    if rise > gap + _UNSEEN * problem.dimension:
        # No dual bound exceeds V^σ(m̄), so the new one's response has modes that the sample lacks.
        rise = to_optimum = 0.0
    above = max(gap, to_optimum)
    error = temperature * math.hypot(gibbs.error, found.error)
    return _Part(loss, bound + temperature * above, temperature * (above - rise), error, landmarks)


def _present_means(member: Algorithm) -> Array:
    """Return f and r of the whole present measure, of which a history keeps only some points."""
    f = member.known_means()
    if f is None:
        f = Field(member.problem, member.spec.precision, member.team).predict(member.cloud)
    return np.array([f, member.problem.means.residual(f)])


def present_gap(run: Together, epoch: int) -> tuple[float, float]:
    """Return the dual bound and the gap of the present measure, as the papers define them."""
    try:
        found = certify(run, epoch, _ALONG_A_RUN, 0, of_present=True)
    except (NotMeasured, np.linalg.LinAlgError):
        return math.nan, math.nan
    return found.dual_bound, found.gap


@np.errstate(all="ignore")
def certify(
    run: Together, epoch: int, effort: float, spare: float, of_present: bool = False
) -> Certificate:
    """Measure the gap of a run that has had so many epochs, with a multiple of the usual effort.

    The phase of an F that is not convex may drift, and the players of a game may circle. There m̄ is
    taken over the last window alone.
    """
    system = run.system
    state = system.state
    precision = run.spec.precision
    present = [member.evenly_weighted(epoch) for member in run.members]
    is_convex = not of_present and run.is_convex(present)  # which leaves the gap untightened
    lates = []
    clouds = []
    for member, points in zip(run.members, present, strict=True):
        assert member.history
        first = epoch / 2 if is_convex and not system.is_game else member.history.ends[1]
        late = member.history.since(math.inf if of_present else first, points)
        lates.append(late._replace(means=_present_means(member)) if of_present else late)
        # A functional in Python may cost the square of its points, so it feels one cloud alone.
        takes_all = all(term.is_compiled for term in member.problem.coupled)
        clouds.append(Cloud.of(late.points if takes_all else points, precision))

    with state.lent():
        state.clouds = clouds
        state.lasting_draws = _LASTING_DRAWS
        run.value.share_means()
        rng = generator(run.spec, "gap", epoch)
        parts = [
            _of_measure(*part, is_convex, rng, effort, spare)
            for part in zip(run.members, lates, clouds, strict=True)
        ]
        losses, values, gains, errors, landmarks = zip(*parts, strict=True)
        signs = np.array([member.sign for member in system.members])
        # A term that joins measures is felt by each of them, and must count once.
        repeated = 0.0
        if system.is_coupled:
            felt = (
                one.with_terms(t for t in one.terms if t is not one.constraints)
                for one in system.problems
            )
            own = [
                Objective(one, precision, run.team)(cloud)
                for one, cloud in zip(felt, clouds, strict=True)
            ]
            repeated = signs @ own - SystemValue(system, run.team, precision)()

    temperature = run.problem.temperature
    doubts = (
        problem.finite_size_gain(points) + problem.reference.error
        for problem, points in zip(system.problems, present, strict=True)
    )
    return Certificate(
        value=float(signs @ values - repeated),
        loss=float(signs @ losses - repeated),
        gains=[*map(float, gains)],
        error=math.hypot(*errors),
        doubt=temperature * sum(doubts),
        is_convex=is_convex,
        landmarks=list(landmarks),
    )
