"""What is minimised: V^σ(m) = F(m) + λ H(m|g), where F is a sum of terms.

Solvers see F in three parts, by what its linearisation needs. The linear terms need nothing, the
moment term needs a residual for each row, and the coupled terms need the particles themselves.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data, Dataset
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.reference import Reference
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.in_numpy import RowlessFormula
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.moment import Moment
from efpcli.problem.terms.term import Term
from efpcli.spec.schema import ProblemSpec

_CONVEXITY_POINTS = 192
"""A matrix of their pairs is made and solved in a hundredth of a second."""


@dataclass(frozen=True)
class MeasureProblem:
    """A functional with its domain, its reference and its rows."""

    settings: ProblemSpec
    """With the loss filled in."""
    data: Dataset
    domain: Domain
    reference: Reference
    terms: tuple[Term, ...]
    coordinates: list[str]
    feature: Model | None = None
    """What predicts, if anything does. A rewrite of the terms leaves it as it is."""
    is_mixture: bool = False
    """Whether the feature is a likelihood, whose mean has the loss −log."""
    reference_term: Term | None = None
    """The mean of U, if that is neither Gaussian nor uniform."""
    initial: Callable[[np.random.Generator, int], Array] | None = None
    """Draws so many starting particles, if the model has a start of its own."""
    place: int = 0
    """Of its measure, where F has several."""

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @property
    def temperature(self) -> float:
        return self.settings.temperature

    @property
    def rows(self) -> int:
        return len(self.data.train.z)

    @property
    def is_own(self) -> bool:
        """Whether F comes from the user's code, which may have jumps and any units."""
        return self.settings.model.kind == "python"

    @functools.cached_property
    def moment(self) -> Moment | None:
        """The term that has a residual for each row. There is at most one."""
        return next((term for term in self.terms if isinstance(term, Moment)), None)

    @functools.cached_property
    def coupled(self) -> list[Term]:
        """The terms that tie the particles together other than through that residual."""
        return [term for term in self.terms if not (term.is_linear or term is self.moment)]

    @property
    def coupling(self) -> str:
        """The last of those in words, or nothing."""
        return self.coupled[-1].description if self.coupled else ""

    @property
    def means_shape(self) -> tuple[int, int]:
        """That of the predictions, and of their residual. Without a moment term they are empty."""
        return self.rows, self.moment.model.outputs if self.moment else 0

    @property
    def has_atoms(self) -> bool:
        """Whether its optimum is a list of points with weights, and no density."""
        return self.temperature == 0 or self.domain.points is not None

    @property
    def has_field(self) -> bool:
        """Whether what a particle feels depends on the others."""
        return not all(term.is_linear for term in self.terms)

    @property
    def is_fit(self) -> bool:
        """Whether F is the loss of its predictions, and otherwise constant."""
        others = (term for term in self.terms if term is not self.moment)
        is_whole = self.moment is not None and self.moment.model is self.feature
        return is_whole and all(term.is_constant for term in others)

    @property
    def has_steep_loss(self) -> bool:
        return self.moment is not None and self.moment.loss.steep

    @property
    def has_bounded_curvature(self) -> bool:
        """Whether W bends about alike everywhere, so that steps of one length serve."""
        return self.is_fit and self.reference.gaussian and not self.has_steep_loss

    @property
    def is_convex(self) -> bool:
        """Whether F is known to be convex, without a test."""
        return all(term.is_convex for term in self.terms)

    @property
    def is_compiled(self) -> bool:
        """Whether every term of F has kernels, so that no step returns to Python for it."""
        return all(term.is_compiled for term in self.terms)

    @property
    def has_compiled_reference(self) -> bool:
        return self.reference_term is None or self.reference_term.is_compiled

    def curves_up(self, near: Array) -> bool:
        """Test whether F is convex, at some points near its optimum and at draws from g.

        For a term that is not known to be convex, that is evidence and no proof.
        """
        if self.is_convex:
            return True
        rng = np.random.default_rng(0)
        near, wide = (
            rng.permutation(np.unique(x.astype(float), axis=0))[:_CONVEXITY_POINTS]
            for x in (near, self.reference.sample(rng, 4 * _CONVEXITY_POINTS))
        )
        with np.errstate(all="ignore"):
            return all(term.is_convex or term.curves_up(near, wide, rng) for term in self.terms)

    def finite_size_gain(self, points: Array) -> float:
        """Estimate by how many λ the V^σ of these N particles lies below that of their law."""
        return sum(term.finite_size_gain(points) for term in self.terms) / self.temperature

    def with_terms(self, terms: Iterable[Term]) -> Self:
        return replace(self, terms=tuple(terms))

    def uncoupled(self) -> Self:
        """Return the problem without its coupled terms."""
        return self.with_terms(term for term in self.terms if term not in self.coupled)

    def in_numpy(self) -> Self:
        """Return the same problem, in which a feature that takes no row needs no kernel."""
        moment = self.moment
        if (
            not (moment and isinstance(moment.model, TracedModel))
            or self.rows > 1
            or moment.model.inputs
        ):
            return self
        feature = RowlessFormula(moment.model)
        plain = Moment(feature, moment.loss, moment.rows)
        terms = tuple(plain if term is moment else term for term in self.terms)
        return replace(self, terms=terms, feature=feature)

    def on(self, train: Data) -> Self:
        """Return the same problem with other training rows."""
        terms = tuple(term.on(train) for term in self.terms)
        return replace(self, data=replace(self.data, train=train), terms=terms)
