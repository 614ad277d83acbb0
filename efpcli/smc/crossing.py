"""Moves of a whole cloud between the modes of its best response, by a fitted proposal.

Each particle chooses by weight among its own place and some fresh draws. That is iterated
importance resampling (Andrieu, Doucet and Holenstein, 2010), which keeps a Gibbs measure as it is.
Under a mean field the moves change their own target, so only as many are made as leave it still.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.fields.field import Field
from efpcli.kernels.cloud import Cloud
from efpcli.numerics.importance import Proposal
from efpcli.smc.proposal import Effort, fit_proposal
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
def crossed(field: Field, points: Array, rng: np.random.Generator) -> Array:
    """Return a cloud after its moves. The field is left following some other cloud."""
    fit = None
    push = math.inf
    for _ in range(_ROUNDS):
        field.follow(Cloud.of(points, field.precision))
        if abs(push) > 2 * _PUSH_BACK:
            fit = fit_proposal(field, points, _EFFORT, rng)
        if not fit or fit.left_out > _LEFT_OUT:
            break
        ends = _destinations(fit.proposal, points, rng)
        if not field.problem.has_field:
            return ends
        points, push = _damped(field, points, ends, rng.permutation(len(points)))
        if abs(push) < _PUSH_BACK / 10:
            break
    return points
