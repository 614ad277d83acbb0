"""The user's reference potential U.

`reference(x)` takes one particle. Beside a `reference_gradient`, both take a row for each.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.kernels.resample import normalised, systematic
from efpcli.problems.domains.base import Domain
from efpcli.problems.reference import Reference
from efpcli.problems.user.file import UserFile
from efpcli.problems.user.finite_differences import PROBES, check_gradient
from efpcli.problems.user.formulas import NotTraced, trace
from efpcli.tracing.graph import tabulate

_DRAWS = 200_000
"""With even weights, they give the constant to about 0.002 nats."""


class UserReference(Reference):
    """The reference of a model file.

    e^(−U) need not integrate to 1: importance sampling finds the constant.
    """

    gaussian = False

    def __init__(self, file: UserFile, domain: Domain) -> None:
        self.file = file
        self.domain = domain
        self.dimension = domain.dimension
        self._by_rows = file.has("reference_gradient")
        if self._by_rows:
            x = domain.sample(np.random.default_rng(0), PROBES)
            x = x[np.isfinite(self._raw(x))] if np.isfinite(self._raw(x)).any() else x
            check_gradient(file, "reference", self._raw, self.slopes(x), x)
        try:
            self.formula = trace(
                file, "reference", lambda x, z: (x[None] if self._by_rows else x,), domain, 0
            )
        except NotTraced:
            if not self._by_rows:
                raise
            self.interpreted = True
        self._draws, self._weights, self._log_mass = self._integrate()
        self.std = float(np.sqrt(self._weights @ np.mean(self._draws**2, axis=1)))
        if domain.compact:
            self.std = domain.length

    def _raw(self, x: Array) -> Array:
        if self.formula and not self._by_rows:
            return self.formula.values(x, x[:, :0])[:, 0]
        return self.file.call("reference", (len(x),), x)

    def slopes(self, x: Array) -> Array:
        if self._by_rows:
            return self.file.call("reference_gradient", x.shape, x.astype(float))
        assert self.formula
        return tabulate(self.formula.slopes, len(x), x=x.astype(float))

    def _integrate(self) -> tuple[Array, Array, float]:
        """Draws from a Student t, whose centre and widths are refitted to the weighted draws."""
        from scipy.stats import multivariate_t

        rng = np.random.default_rng(0)
        if self.domain.compact:
            x = self.domain.sample(rng, _DRAWS)
            weights, log_sum = normalised(self.domain.log_volume - self._raw(x))
            if not np.sum(weights**2) <= 1e-3:
                raise self.file.error(
                    "reference", "gives an exp(-U) whose integral cannot be found"
                )
            return x, weights, log_sum - float(np.log(_DRAWS))
        centre, variances = np.zeros(self.dimension), np.ones(self.dimension)
        for count in [_DRAWS // 20] * 12 + [_DRAWS]:
            proposal = multivariate_t(centre, np.diag(variances), df=4, allow_singular=True)
            x = proposal.rvs(count, random_state=rng).reshape(count, -1)
            weights, log_sum = normalised(-self._raw(x) - proposal.logpdf(x))
            if not np.isfinite(log_sum):
                raise self.file.error(
                    "reference", "is not finite everywhere. For walls, set problem.domain to a box"
                )
            centre = weights @ x
            variances = np.maximum(weights @ (x - centre) ** 2, variances / 10)
        if np.sum(weights**2) > 1e-3 or variances.max() > 1e12:
            raise self.file.error("reference", "gives an exp(-U) whose integral cannot be found")
        return x, weights, log_sum - float(np.log(count))

    def potential(self, x: Array) -> Array:
        return self._raw(x.astype(float)) + self._log_mass

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._draws[systematic(self._weights, count, rng)]
