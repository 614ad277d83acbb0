"""A spec's `problem`, built:

F(m) = mean over the rows of ℓ(E φ(x, z), y) + E potential + ½ E E interaction + functional(m).
"""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data, Dataset
from efpcli.problems.domains.base import Domain
from efpcli.problems.losses.base import Loss
from efpcli.problems.losses.weighted import loss_on
from efpcli.problems.models.base import Model
from efpcli.problems.models.traced import TracedModel
from efpcli.problems.reference import Reference
from efpcli.problems.user.functional import Functional
from efpcli.problems.user.model import UserModel
from efpcli.results.notices import Notice
from efpcli.spec.schema import ProblemSpec

MOST_REPEATED = 10**7
"""Rows that whole weights may stand for, where the user's function needs them written out."""
_INTERPRETED = 100
"""Roughly how many times slower than a kernel a functional is."""


@dataclass
class Problem:
    settings: ProblemSpec
    """With the loss filled in, and the files that the model was seen to read."""
    data: Dataset
    model: Model
    loss: Loss
    """With the weights of the training rows."""
    domain: Domain
    reference: Reference
    potential: TracedModel | None = None
    interaction: TracedModel | None = None
    functional: Functional | None = None
    code: UserModel | None = None
    written: "Problem | None" = None
    """The problem as the user gave it, if `separated.py` has rewritten it."""

    def __post_init__(self) -> None:
        self.loss = loss_on(self.loss, self.data.train)

    @property
    def dimension(self) -> int:
        return len(self.model.coordinates)

    @property
    def as_written(self) -> "Problem":
        return self.written or self

    @property
    def fits(self) -> bool:
        """Whether the user's model has a feature."""
        return self.as_written.model.predicts

    @property
    def pairing(self) -> str | None:
        """How the interaction is computed, if there is one."""
        ways = ["means"] * bool(self.written) + ["pairs"] * bool(self.interaction)
        return " and ".join(ways) or None

    @property
    def rows(self) -> int:
        return len(self.data.train.z)

    @property
    def notices(self) -> list[Notice]:
        return self.data.notices + (self.code.file.notices + self.code.notices if self.code else [])

    @property
    def coupling(self) -> str:
        """Return what ties the particles together other than through the rows, if anything does."""
        if self.functional:
            return "a general functional"
        return "an interaction that does not separate" if self.interaction else ""

    @property
    def has_field(self) -> bool:
        """Whether what a particle feels depends on the others."""
        return self.model.predicts or bool(self.coupling)

    def defines(self, name: str) -> bool:
        return self.code is not None and name in self.code.names

    def shown(self, data: Data) -> Data | None:
        """Return the rows as the user's functions get them: as often as whole weights say."""
        if self.settings.data.kind == "none":
            return None
        z, y = data.z, data.y[:, : self.as_written.data.train.y.shape[1]]
        if data.weights is None or not can_repeat(data):
            return Data(z, y)
        return Data(*(np.repeat(one, data.weights.astype(int), axis=0) for one in (z, y)))

    @functools.cached_property
    def shown_train(self) -> Data | None:
        """The training rows so. As they are one object, JAX is handed them once."""
        return self.shown(self.data.train)

    def potential_rows(self, data: Data) -> Array:
        """Return the potential's rows: one empty row, unless the potential is a mean over the
        rows.
        """
        assert self.potential
        return (
            np.hstack(data)[:, : self.potential.inputs]
            if self.potential.inputs
            else np.zeros((1, 0))
        )

    def work(self, rows: int, particles: int) -> int:
        """Return the cost of one particle's gradient, in units of a built-in model's work on one
        row.
        """
        work = rows * self.model.slowness * self.model.predicts
        if self.potential:
            work += self.potential.slowness * (rows if self.potential.inputs else 1)
        if self.interaction:
            work += self.interaction.slowness * particles
        return max(1, work + _INTERPRETED * max(rows, 100) * bool(self.functional))

    def nanoseconds(self, particles: int) -> float:
        """Return the rough time of one particle's gradient on all the rows, on one core."""
        return (self.work(self.rows, particles) + 30) * (0.5 + 0.035 * self.dimension)

    def on(self, train: Data) -> Self:
        """Return the same problem with other training rows."""
        return replace(self, data=replace(self.data, train=train))


def can_repeat(data: Data) -> bool:
    """Whether the rows can be written out, each as often as its weight says."""
    weights = data.weights
    return weights is None or bool(not (weights % 1).any() and weights.sum() <= MOST_REPEATED)
