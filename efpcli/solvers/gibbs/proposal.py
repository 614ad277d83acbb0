"""The fitted proposal of a Gibbs measure: a law at each mode that a search finds, and wide ones."""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.importance import Function, Proposal, Sample
from efpcli.numerics.student import Student, laws_at
from efpcli.numerics.weights import normalised
from efpcli.problem.field.field import Field
from efpcli.solvers.gibbs.modes import find_modes, in_nats

MOST_COORDINATES = 200
"""With more, a few thousand draws cannot fit a law's matrix well enough for any to be taken."""
_MOST_LAWS, _MOST_ENTRIES = 24, 20_000
"""Of a proposal, and in all their matrices, so that its density costs about what a step does."""
_UNCOVERED = 5.0
"""The log of a weight, over the mean one, at which a mode gets too few draws to be weighed."""
_LOST = 1e12
"""In nats: an energy so large that float64 no longer holds its differences."""
_RARE = 2
"""Starts. By Good and Turing, the modes that so few have found tell of those that none has."""


class Effort(NamedTuple):
    """What a fit may spend."""

    starts: int
    screened: int
    """Draws among which more starts are sought."""
    draws: int
    """In each round of refitting."""
    rounds: int


class FittedProposal(NamedTuple):
    """A proposal, with what its making has shown."""

    proposal: Proposal
    sample: Sample
    modes: Array
    rare_share: float
    """The greatest share of the mass in a mode that hardly any start has led to."""
    left_out: float
    """That of the modes which it does not cover, as judged by their depths alone."""


def log_density_of(field: Field) -> Function:
    """Return log(g exp(−δF/δm / λ)), whose integral is the Z of the field's present target."""
    reference = field.problem.reference

    def log_density(x: Array) -> Array:
        energies = field.energies(Cloud.of(x, field.precision))
        return -energies / field.target.temperature - reference.potential(x)

    return log_density


@np.errstate(all="ignore")
def fit_proposal(
    field: Field, cloud: Array, effort: Effort, rng: np.random.Generator
) -> FittedProposal | None:
    """Fit a proposal to a field's present target, unless none of its draws has any weight.

    `cloud` is some points that may lie near that measure, such as a run's particles.
    """
    problem = field.problem
    atlas = problem.domain.atlas
    if problem.dimension > MOST_COORDINATES:
        return None
    most = int(np.clip(_MOST_ENTRIES / problem.dimension**2, 2, _MOST_LAWS))
    modes = find_modes(field, effort.starts, effort.screened, 2 * most, cloud, rng)
    if not len(modes.points):
        return None
    try:
        clouds = cloud, problem.reference.sample(rng, 256 + 8 * problem.dimension)
        wide = [Student.around(atlas, modes.points[0], points) for points in clouds]
        laws = [*laws_at(in_nats(field), atlas, modes.points[:most]), wide[0]]
        first = Proposal(log_density_of(field), laws, np.full(len(laws), 1 / len(laws)), wide)
        proposal, sample = first.adapted(rng, effort.draws, effort.rounds, most)
    except np.linalg.LinAlgError:
        return None
    if not (sample.evenness and abs(sample.log_mass) < _LOST):
        return None
    finds = modes.finds[:most]
    is_uncovered = proposal.log_weights(modes.points) > sample.log_mass + _UNCOVERED
    return FittedProposal(
        proposal=proposal,
        sample=sample,
        modes=modes.points[:most],
        rare_share=float(proposal.masses[: len(finds)][finds <= _RARE].max(initial=0)),
        left_out=float(normalised(-modes.heights)[0] @ is_uncovered),
    )
