"""Newton's method on the dual, over a fixed set of points: a grid, or a sample.

In θ = r / λ, the GibbsOnGrid measure is μ ∝ g exp(−Φθ / K), and the optimum has λθ = ℓ'(f), where
f = E_μ Φ. With C = Cov_μ(Φ) and H = ℓ'', a step solves (λI + HC / K) s = ℓ'(f) − λθ. The line
search asks it to raise the dual of the loss's quadratic model, so no conjugate loss is needed.
Where that model is not the loss itself, the step must also lower V(μ), which is safe but slower.

Under −log f, a row that the points barely cover would make that step enormous. There the model is
taken at the f* with ℓ'(f*) = λθ, which makes it Newton's method on the true dual.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.newton import Outcome, conjugate_gradients, newton
from efpcli.numerics.weights import normalised
from efpcli.problem.field.features import FeatureMatrix
from efpcli.problem.terms.blocks import BlockDiagonal

_LEAST_CURVATURE = 1e-6
"""Added to the loss's, so that a flat loss still has a Cholesky factor."""
_MOST_ITERATIONS, _RESIDUAL = 100, 1e-6
"""Of conjugate gradients. An inexact step serves, since a line search follows."""


class GibbsOnGrid(NamedTuple):
    """One measure of a `GibbsFamily`, with its predictions and its loss."""

    theta: Array
    weights: Array
    first: Array
    """Each point's weight times its mean amplitude; `second`, times the mean square."""
    second: Array
    log_z: float
    f: Array
    loss: float
    entropy: float

    def free_energy(self, temperature: float) -> float:
        return self.loss + temperature * self.entropy


@dataclass
class GibbsFamily:
    """Gibbs measures on points i and amplitudes j, whose features are amplitudes[j] Φ_i.

    At θ = `origin` the pair has the unnormalised log weight log_base[i] + log_amplitudes[j].
    """

    features: FeatureMatrix
    log_base: Array
    origin: Array | float = 0.0
    amplitudes: Array = field(default_factory=lambda: np.ones(1))
    log_amplitudes: Array = field(default_factory=lambda: np.zeros(1))

    def __post_init__(self) -> None:
        self.means = self.features.means

    def log_weights(self, theta: Array) -> Array:
        logs = np.multiply.outer(-self.features.energies(theta - self.origin), self.amplitudes)
        logs += self.log_base[:, None]
        logs += self.log_amplitudes
        return np.asarray(logs)

    def at(self, theta: Array) -> GibbsOnGrid:
        joint, log_z = normalised(self.log_weights(theta))
        weights, first, second = (joint @ self.amplitudes[:, None] ** np.arange(3)).T.copy()
        f = self.features.mean(first)
        entropy = -self.means.inner(theta, f) - log_z
        return GibbsOnGrid(theta, weights, first, second, log_z, f, self.means.value(f), entropy)

    def spread(self, gibbs: GibbsOnGrid, direction: Array) -> Array:
        """Return C / K times a direction."""
        energies = self.features.energies(direction)
        moment = self.features.mean(gibbs.second * energies)
        return moment - gibbs.f * float(gibbs.first @ energies)

    def _root(self, f: Array) -> BlockDiagonal:
        """Return L with LLᵀ = H, a little raised so that it has an inverse."""

        def root(blocks: Array) -> Array:
            return np.linalg.cholesky(blocks + _LEAST_CURVATURE * np.eye(blocks.shape[-1]))

        return self.means.curvature(f).map(root)

    def _curved(self, gibbs: GibbsOnGrid, root: BlockDiagonal, u: Array) -> Array:
        """Return LᵀCL / K, which has the eigenvalues of HC / K, times a vector."""
        return root.map(np.matrix_transpose) @ self.spread(gibbs, root @ u)

    def top_eigenvalue(self, gibbs: GibbsOnGrid) -> float:
        """Return the top eigenvalue of HC / K, by power iteration."""
        root = self._root(gibbs.f)
        u = np.random.default_rng(0).normal(size=self.means.size)
        for _ in range(20):
            u = self._curved(gibbs, root, u / max(float(np.linalg.norm(u)), 1e-300))
        return float(np.linalg.norm(u))

    def step(
        self, gibbs: GibbsOnGrid, centre: Array, root: BlockDiagonal, temperature: float
    ) -> Array:
        """Return Newton's step in θ, with the loss's quadratic model around the means `centre`."""
        shares = self.means.shares
        curvature = self.means.curvature(centre)
        gap = (
            self.means.residual(centre) - temperature * gibbs.theta + curvature @ (gibbs.f - centre)
        )

        matrix = self.features.matrix
        if matrix is not None:
            heavy = gibbs.second > 1e-16 * gibbs.second.max()
            scaled = matrix[heavy] * np.sqrt(gibbs.second[heavy])[:, None]
            covariance = scaled.T @ scaled - np.outer(gibbs.f, gibbs.f)
            system = (curvature @ covariance) * shares + temperature * np.eye(gap.size)
            return np.linalg.solve(system, gap)

        def times(u: Array) -> Array:
            return u + self._curved(gibbs, root, u) / temperature

        right = root.map(np.linalg.inv) @ gap / temperature
        return root @ conjugate_gradients(times, right, shares, _MOST_ITERATIONS, _RESIDUAL)

    def _dual_gain(
        self, gibbs: GibbsOnGrid, trial: GibbsOnGrid, root: BlockDiagonal, temperature: float
    ) -> float:
        """Return the rise of the quadratic model's dual, in nats.

        For the squared loss it is that of the true dual.
        """
        step = trial.theta - gibbs.theta
        gap = self.means.residual(gibbs.f) - temperature * (gibbs.theta + step / 2)
        inverse = root.map(np.linalg.inv)
        model = self.means.inner(inverse @ step, inverse @ gap) - self.means.inner(step, gibbs.f)
        return model - (trial.log_z - gibbs.log_z)

    def _dual(self, gibbs: GibbsOnGrid, temperature: float) -> float:
        """Return the dual in nats, for a loss with an inverse. It may be NaN."""
        f = self.means.inverse(temperature * gibbs.theta)
        assert f is not None
        return self.means.value(f) / temperature - self.means.inner(gibbs.theta, f) - gibbs.log_z

    def _within_the_dual(self, gibbs: GibbsOnGrid, temperature: float) -> GibbsOnGrid:
        """Return the measure, or one near it, whose θ is the residual of some predictions."""
        inverse = self.means.inverse(temperature * gibbs.theta)
        if inverse is None or not np.isnan(inverse).any():
            return gibbs
        even = np.maximum(gibbs.f, gibbs.f.mean())
        return self.at(self.means.residual(even) / temperature)

    def descend(
        self,
        gibbs: GibbsOnGrid,
        temperature: float,
        steps: int,
        tolerance: float,
        allowed: Callable[[GibbsOnGrid], bool] = lambda gibbs: True,
    ) -> Outcome[GibbsOnGrid]:
        """Take damped steps, until one gains less than `tolerance` nats or is held back."""
        has_inverse = self.means.inverse(temperature * gibbs.theta) is not None
        root = BlockDiagonal([])

        def directions(gibbs: GibbsOnGrid) -> list[Array]:
            nonlocal root
            inverse = self.means.inverse(temperature * gibbs.theta)
            centre = gibbs.f if inverse is None else inverse
            root = self._root(centre)
            return [self.step(gibbs, centre, root, temperature)]

        def tried(gibbs: GibbsOnGrid, step: Array) -> tuple[GibbsOnGrid, float] | None:
            trial = self.at(gibbs.theta + step)
            if has_inverse:
                gain = self._dual(trial, temperature) - self._dual(gibbs, temperature)
            else:
                gain = self._dual_gain(gibbs, trial, root, temperature)
                if not self.means.is_quadratic and gain > -tolerance:
                    fall = gibbs.free_energy(temperature) - trial.free_energy(temperature)
                    gain = fall / temperature
            return (trial, gain + tolerance) if np.isnan(gain) or allowed(trial) else None

        return newton(
            self._within_the_dual(gibbs, temperature), directions, tried, steps, 2 * tolerance
        )
