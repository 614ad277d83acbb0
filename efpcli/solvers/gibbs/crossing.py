"""Moves of a whole cloud between the modes of its best response, by a fitted proposal.

Each particle chooses by weight among its own place and some fresh draws. That is iterated
importance resampling (Andrieu, Doucet and Holenstein, 2010), which keeps a Gibbs measure as it is.
Under a mean field the moves change their own target, so only as many are made as leave it still.
A loss of a few means that is not convex has phases, and the whole cloud may go to a better one.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.importance import Proposal
from efpcli.numerics.weights import systematic
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.solvers.gibbs.proposal import Effort, fit_proposal
from efpcli.solvers.gibbs.tilts import MOST_MEANS, Tilts
from efpcli.spec.schedule import MILESTONES

EPOCHS = frozenset(MILESTONES[4::5])
"""4, 14, 51, 190, 706 and so on: a handful, of which none falls in a usual run's second half."""
_EFFORT = Effort(starts=256, screened=2**16, draws=2048, rounds=5)
"""With the draws below, that is a few hundredths of a usual run's gradients in all."""
_TRIES, _MOST_DRAWS = 8, 2**17
"""Fresh draws for each particle, and for all together."""
_LEFT_OUT = 0.05
"""Of the mass, in modes that the proposal lacks. Past it, a cloud would crowd into the rest."""
_ROUNDS = 6
"""Under a mean field. After each the target is brought up to date."""
_SHARES = (0.01, 0.04, 0.12, 0.35, 1.0)
"""Of the particles that may move in a round."""
_PUSH_BACK = 0.5
"""In λ: by how much the moves may change the field where they end, over where they began."""
_TILTED_DRAWS, _NEWTON_STEPS = 2**13, 10
"""Of the search for a better phase."""
_SURE = 1.0
"""Over the root of the effective draws: a gain, in λ, that their noise does not give."""


def has_phases(problem: MeasureProblem) -> bool:
    """Whether F may have several stationary measures, among which `Tilts` can search."""
    is_few = problem.means.size <= MOST_MEANS
    return is_few and not (problem.is_convex or problem.coupling)


def _better_phase(
    field: Field, proposal: Proposal, count: int, rng: np.random.Generator
) -> Array | None:
    """Draw a cloud from a phase that is clearly better than the one that the field is in."""
    temperature = field.problem.temperature
    theta = field.r / temperature
    tilts = Tilts.drawn(field, theta, proposal, _TILTED_DRAWS, rng)
    here = tilts.settled(theta, _NEWTON_STEPS)
    there = tilts.settled(tilts.deepest(rng), _NEWTON_STEPS)
    noise = _SURE * math.sqrt(here.masses @ here.masses + there.masses @ there.masses)
    if not there.value < here.value - noise * temperature:
        return None
    chosen = rng.permutation(systematic(there.masses, count, rng))
    return np.asarray(tilts.restriction.points[chosen])


def _destinations(proposal: Proposal, points: Array, rng: np.random.Generator) -> Array:
    count = len(points)
    tries = int(np.clip(_MOST_DRAWS / count, 1, _TRIES))
    fresh = proposal.sample(rng, tries * count)
    places = np.vstack([points, fresh.points])
    logs = np.r_[proposal.log_weights(points), fresh.logs].reshape(-1, count)
    chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
    return np.asarray(places[chosen * count + np.arange(count)])


def _damped(field: Field, points: Array, ends: Array, order: Array) -> tuple[Array, float]:
    """Move the first particles in some order, as many as the field allows, which follows them.

    Returns the cloud, and the field's push back in λ.
    """

    def climbs() -> Array:
        there, here = (field.energies(Cloud.of(x, field.precision)) for x in (ends, points))
        return np.asarray((there - here) / field.target.temperature)

    before = climbs()
    allowed = points, 0.0
    # From few to many, as past a well of the loss the field can seem to have stood still.
    for share in _SHARES:
        movers = order[: math.ceil(share * len(points))]
        moved = points.copy()
        moved[movers] = ends[movers]
        field.follow(Cloud.of(moved, field.precision))
        push = float(np.mean(climbs() - before))
        # A cloud that is still far above its target gains more than a greater push can undo.
        fall = -float(np.mean(before)) - field.problem.dimension
        if not abs(push) < max(_PUSH_BACK, fall / 4):
            break
        allowed = moved, push
    return allowed


@np.errstate(all="ignore")
def crossed(field: Field, points: Array, rng: np.random.Generator, any_phase: bool) -> Array:
    """Return a cloud after its moves, which keep to its phase unless `any_phase` will do.

    The field is left following some other cloud.
    """
    fit = None
    push = math.inf
    seeks_phase = any_phase and has_phases(field.problem)
    for _ in range(_ROUNDS):
        field.follow(Cloud.of(points, field.precision))
        if abs(push) > 2 * _PUSH_BACK:
            fit = fit_proposal(field, points, _EFFORT, rng)
        if not fit or fit.left_out > _LEFT_OUT:
            break
        if seeks_phase:
            seeks_phase = False
            better = _better_phase(field, fit.proposal, len(points), rng)
            if better is not None:
                points = better
                continue
        ends = _destinations(fit.proposal, points, rng)
        if not field.problem.has_field:
            return ends
        points, push = _damped(field, points, ends, rng.permutation(len(points)))
        if abs(push) < _PUSH_BACK / 10:
            break
    return points
