"""The user's reference potential: `reference(x)` and `reference_gradient(x)` on rows of x."""

import ctypes
import functools

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.kernels.cloud import BLOCK
from efpcli.kernels.resample import normalised, systematic
from efpcli.problems.reference import Reference
from efpcli.problems.user.file import UserFile, block_at
from efpcli.problems.user.finite_differences import PROBES, check_gradient

_DRAWS = 200_000


class UserReference(Reference):
    """e^(−U) need not integrate to 1: importance sampling finds the constant."""

    gaussian = False

    def __init__(self, file: UserFile, dimension: int) -> None:
        file.require("reference", "reference_gradient")
        self.file = file
        self.dimension = dimension
        x = np.random.default_rng(0).normal(size=(PROBES, dimension))
        check_gradient(file, "reference", self._raw, self._slopes(x), x)
        self._draws, self._weights, self._log_mass = self._integrate()
        self.std = float(np.sqrt(self._weights @ np.mean(self._draws**2, axis=1)))

    def _raw(self, x: Array) -> Array:
        return self.file.call("reference", (len(x),), x)

    def _slopes(self, x: Array) -> Array:
        return self.file.call("reference_gradient", x.shape, x)

    def _integrate(self) -> tuple[Array, Array, float]:
        """Draws from a Student t, whose centre and widths are refitted to the weighted draws."""
        from scipy.stats import multivariate_t

        rng = np.random.default_rng(0)
        centre, variances = np.zeros(self.dimension), np.ones(self.dimension)
        for count in [_DRAWS // 20] * 12 + [_DRAWS]:
            proposal = multivariate_t(centre, np.diag(variances), df=4, allow_singular=True)
            x = proposal.rvs(count, random_state=rng).reshape(count, -1)
            weights, log_sum = normalised(-self._raw(x) - proposal.logpdf(x))
            if not np.isfinite(log_sum):
                raise self.file.error("reference", "is not finite everywhere")
            centre = weights @ x
            variances = np.maximum(weights @ (x - centre) ** 2, variances / 10)
        if np.sum(weights**2) > 1e-3 or variances.max() > 1e12:
            raise self.file.error("reference", "gives an exp(-U) whose integral cannot be found")
        return x, weights, log_sum - float(np.log(count))

    def potential(self, x: Array) -> Array:
        return self._raw(x.astype(float)) + self._log_mass

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self._draws[systematic(self._weights, count, rng)]

    def callback(self, precision: str) -> int:
        block = functools.partial(block_at, precision=precision)

        def add(x: int, weight: float, slope: int, energy: int) -> None:
            points = block(x, self.dimension).reshape(BLOCK, -1).astype(float)
            slopes, energies = block(slope, self.dimension), block(energy, 1)
            slopes += weight * self._slopes(points).reshape(slopes.shape)
            energies += weight * self.potential(points).reshape(energies.shape)

        address = ctypes.c_int64
        return self.file.callback(add, address, ctypes.c_double, address, address)
