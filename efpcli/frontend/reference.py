"""The user's reference potential U.

`reference(x)` takes one particle. Beside a `reference_gradient`, both take a row for each.
"""

import contextlib
import math

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.checks.faithful import Formula
from efpcli.frontend.checks.finite_differences import PROBES, check_gradient
from efpcli.frontend.files.function import UserFunction, one_number
from efpcli.frontend.formulas import NotTraced, require_periodic, trace
from efpcli.jit.tracing.graph import tabulate
from efpcli.numerics.importance import Proposal, Sample
from efpcli.numerics.multistart import deepest_of_each, distinct_minima, multistart
from efpcli.numerics.student import laws_at
from efpcli.numerics.weights import normalised, systematic
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.reference import Reference
from efpcli.problem.terms.linear import Linear
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.term import Term
from efpcli.results.notices import Notice, warning

MOST_MODES = 32
_REACHES = np.geomspace(0.1, 1000, 192)
"""Of the starts of the search for modes, in widths of the reference."""
_NEGLIGIBLE = 25.0
"""A mode that is so much higher in U than the best would have to be e^25 times as wide to count."""
_DRAWS = 200_000
"""With even weights, they give the constant to about 0.002 nats."""
_DOUBTFUL, _HOPELESS = 0.015, 0.1
"""Standard errors of that constant. At the second, a hundred draws carry all the weight."""


class UserReference(Reference):
    """The reference of a model file.

    e^(−U) need not integrate to 1: importance sampling finds the constant.
    """

    gaussian = False
    can_vanish = True
    formula: TracedModel | None = None
    """U up to a constant, if it can be traced."""
    check: Formula | None = None

    def __init__(self, function: UserFunction, domain: Domain, hints: Array | None = None) -> None:
        """`hints` are points near which the user expects mass."""
        self.notices: list[Notice] = []
        self.function = function
        self.domain = domain
        self.dimension = domain.dimension
        self._by_rows = function.gradient is not None
        if self._by_rows:
            x = domain.sample(np.random.default_rng(0), PROBES)
            x = (
                x[np.isfinite(self.unnormalised(x))]
                if np.isfinite(self.unnormalised(x)).any()
                else x
            )
            check_gradient(function, self.unnormalised, self.slopes(x), x)
        try:
            self.formula, self.check = trace(
                one_number(function), lambda x, z: (x[None] if self._by_rows else x,), domain, 0
            )
        except NotTraced:
            if not self._by_rows:
                raise
        if domain.period:
            require_periodic(function, domain, self.unnormalised)
        with np.errstate(all="ignore"):
            found = self._integrate(hints)
        self._draws = found.points
        self._weights = found.weights
        self._log_mass = found.log_mass
        self.std = float(np.sqrt(self._weights @ np.mean(self._draws**2, axis=1)))
        if domain.compact:
            self.std = domain.length

    def unnormalised(self, x: Array) -> Array:
        """Return U as the user wrote it."""
        if self.formula and not self._by_rows:
            return self.formula.values(x, x[:, :0])[:, 0]
        return self.function.array((len(x),), x)

    def slopes(self, x: Array) -> Array:
        if self.function.gradient:
            return self.function.gradient.array(x.shape, x.astype(float))
        assert self.formula
        return tabulate(self.formula.slopes, len(x), x=x.astype(float))

    def _modes(self, centre: Array, width: float, hints: Array) -> Array:
        """Return the modes that a multi-start search finds, lowest first."""
        noise = np.random.default_rng(0).normal(size=(len(_REACHES), self.dimension))
        reach = _REACHES[:, None] * noise
        starts = np.vstack([centre + width * reach, -reach, hints])
        ends, heights = multistart(self._surface, starts)
        matter = heights < np.nanmin(heights, initial=np.inf) + _NEGLIGIBLE
        labels = distinct_minima(self.unnormalised, ends[matter], heights[matter], MOST_MODES + 1)
        return np.asarray(ends[deepest_of_each(labels, MOST_MODES + 1)])

    def _surface(self, x: Array, _: Array) -> tuple[Array, Array]:
        return self.unnormalised(x), self.slopes(x)

    def _mixed_sample(self, modes: Array) -> Sample:
        """Draw from a proposal that is fitted around some modes."""
        rng = np.random.default_rng(0)
        laws = laws_at(self._surface, self.domain.atlas, modes)
        first = Proposal(lambda x: -self.unnormalised(x), laws, np.full(len(laws), 1 / len(laws)))
        return first.adapted(rng, _DRAWS // 20, 10, MOST_MODES)[0].sample(rng, _DRAWS)

    def _integrate(self, hints: Array | None) -> Sample:
        """Find the constant by importance sampling: from a mixture, if one simple law fails."""
        found = self._simple_sample()
        count = 1
        if not self.domain.compact:
            centre = found.weights @ found.points
            width = float(np.sqrt(found.weights @ np.mean((found.points - centre) ** 2, axis=1)))
            hints = centre[None] if hints is None else np.vstack([hints, centre])
            centres = self._modes(centre, width or 1.0, hints)
            count = len(centres)
            if count > 1 or (count and not found.error < _DOUBTFUL):
                with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                    mixed = self._mixed_sample(centres[:MOST_MODES])
                    more = mixed.log_mass - found.log_mass > 4 * math.hypot(
                        found.error, mixed.error
                    )
                    found = mixed if more or (mixed.error < found.error > _DOUBTFUL) else found
        if not found.error < _HOPELESS:
            raise self.function.error("gives an exp(-U) whose integral cannot be found")
        if found.error > _DOUBTFUL or count > MOST_MODES:
            doubt = f"has over {MOST_MODES} modes" if count > MOST_MODES else "is hard to integrate"
            text = (
                f"The reference {doubt}, so its constant, and with it the entropy, may be off by "
                f"{2 * found.error:.2f} or more. Move its rough part, times λ, into the potential."
            )
            self.notices.append(warning("reference_constant", text))
        return found

    def _simple_sample(self) -> Sample:
        """Draw from a Student t, whose centre and widths are refitted to the weighted draws."""
        from scipy.stats import multivariate_t

        rng = np.random.default_rng(0)
        if self.domain.compact:
            x = self.domain.sample(rng, _DRAWS)
            return Sample(x, self.domain.log_volume - self.unnormalised(x))
        centre = np.zeros(self.dimension)
        variances = np.ones(self.dimension)
        for count in [_DRAWS // 20] * 12 + [_DRAWS]:
            proposal = multivariate_t(centre, np.diag(variances), df=4, allow_singular=True)
            x = proposal.rvs(count, random_state=rng).reshape(count, -1)
            logs = -self.unnormalised(x) - proposal.logpdf(x)
            weights, log_sum = normalised(logs)
            if not np.isfinite(log_sum):
                raise self.function.error(
                    "is not finite everywhere. For walls, set problem.domain to a box"
                )
            centre = weights @ x
            variances = np.maximum(weights @ (x - centre) ** 2, variances / 10)
        if variances.max() > 1e12:
            raise self.function.error("gives an exp(-U) whose integral cannot be found")
        return Sample(x, logs)

    def potential(self, x: Array) -> Array:
        return self.unnormalised(x.astype(float)) + self._log_mass

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._draws[systematic(self._weights, count, rng)]

    def as_term(self) -> Term:
        """Return the mean of U, which the particles feel beside the terms of F."""
        return Linear(self.formula) if self.formula else _Interpreted(self)


class _Interpreted(Term):
    """The mean of a U that only Python can evaluate."""

    is_linear = is_convex = True

    def __init__(self, reference: Reference) -> None:
        self.reference = reference

    def derivative(self, x: Array, points: Array, weights: Array) -> Array:
        return self.reference.potential(x)

    def gradient(self, x: Array, points: Array, weights: Array) -> Array:
        return self.reference.slopes(x)
