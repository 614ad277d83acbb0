"""The user's reference potential U.

`reference(x)` takes one particle. Beside a `reference_gradient`, both take a row for each.
"""

import math
from dataclasses import replace

import numpy as np

from efpcli.aliases import Array
from efpcli.frontend.checks.faithful import Formula
from efpcli.frontend.checks.finite_differences import PROBES, check_gradient
from efpcli.frontend.files.function import UserFunction, one_number
from efpcli.frontend.formulas import NotTraced, require_periodic, trace
from efpcli.jit.kernels.threads import ThreadTeam, single_blas
from efpcli.jit.tracing.graph import tabulate
from efpcli.numerics.mixture import Landmarks
from efpcli.numerics.weights import systematic
from efpcli.problem.domains.reference import Reference
from efpcli.problem.field.field import Field
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.problem.terms.linear import Linear
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.term import Term
from efpcli.solvers.gibbs.modes import find_landmarks
from efpcli.solvers.gibbs.normaliser import normalise
from efpcli.solvers.gibbs.walkers import Walkers, mixtures_for

_POINTS, _WALKS, _EFFORT = 1024, 3, 4.0
"""That walk to the reference, with a search for its modes before each walk; and the effort with
which its constant is then measured, to about 0.002 nats."""
_ERRORS, _HOPELESS = 3.5, 0.3
"""Standard errors of that constant that every interval holds; and one that is of no use."""
_WIDEST = 1e8
"""A sample that has come so far has run away."""


class UserReference(Reference):
    """The reference of a model file.

    e^(−U) need not integrate to 1: it is measured as any Gibbs measure is.
    """

    name = "the model's own"
    gaussian = False
    can_vanish = True
    formula: TracedModel | None = None
    """U up to a constant, if it can be traced."""
    check: Formula | None = None

    def __init__(self, function: UserFunction, problem: MeasureProblem) -> None:
        """Take the place of a problem's plain reference. Its start also guides the search."""
        domain = problem.domain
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
            check_gradient(function, self.unnormalised, self.gradients(x), x)
        try:
            self.formula, self.check = trace(
                one_number(function), lambda x, z: (x[None] if self._by_rows else x,), domain, 0
            )
        except NotTraced:
            if not self._by_rows:
                raise
        if domain.period:
            require_periodic(function, domain, self.unnormalised)
        self.std = domain.length
        self._log_mass = 0.0
        with np.errstate(all="ignore"), single_blas():
            self._measure(problem)

    def unnormalised(self, x: Array) -> Array:
        """Return U as the user wrote it."""
        if self.formula and not self._by_rows:
            return self.formula.values(x, x[:, :0])[:, 0]
        return self.function.array((len(x),), x)

    def gradients(self, x: Array) -> Array:
        if self.function.gradient:
            return self.function.gradient.array(x.shape, x.astype(float))
        assert self.formula
        return tabulate(self.formula.partials, len(x), x=x.astype(float))

    def _measure(self, problem: MeasureProblem) -> None:
        """Find its constant, its width, and weighted points that stand for it."""
        rng = np.random.default_rng(0)
        settings = problem.settings.model_copy(update={"temperature": 1.0})
        alone = replace(problem, settings=settings, reference=self, reference_term=self.as_term())
        field = Field(alone, "float64", ThreadTeam(1))
        x = problem.initial(rng, _POINTS) if problem.initial else self.domain.sample(rng, _POINTS)
        is_allowed = np.isfinite(self.unnormalised(x))
        if not is_allowed.any():
            raise self.function.error(
                "is not finite where it was tried. For walls, set problem.domain to a box"
            )

        walkers = Walkers(field, np.resize(x[is_allowed], x.shape), rng)
        landmarks = Landmarks.none(self.domain.atlas, x[0])
        for _ in range(_WALKS):
            x = walkers.points()
            landmarks = find_landmarks(field, x, landmarks, rng)
            walkers.walk(mixtures_for(x, landmarks, rng), rng, _POINTS // 10, hops=True)
        found = normalise(field, walkers.points(), landmarks, rng, _EFFORT)
        spread = math.sqrt(found.weights @ np.mean(found.points**2, axis=1))
        if not (found.error < _HOPELESS and spread < _WIDEST):
            raise self.function.error("gives an exp(-U) whose integral cannot be found")

        self._draws, self._weights = found.points, found.weights
        self._log_mass = found.log_z
        self.error = _ERRORS * found.error
        self.std = self.domain.length if self.domain.compact else spread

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
        return self.reference.gradients(x)
