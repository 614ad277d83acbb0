"""Newton's method on the dual, over a fixed set of points: a grid, or a sample.

In θ = r / λ, the Gibbs measure is μ ∝ g exp(−Φθ / K), and the optimum has λθ = ℓ'(f), where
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
from efpcli.problem.terms.losses.quadratic import Quadratic

_LEAST_CURVATURE = 1e-6
"""Added to the loss's, so that a flat loss still has a Cholesky factor."""
_MOST_ITERATIONS, _RESIDUAL = 100, 1e-6
"""Of conjugate gradients. An inexact step serves, since a line search follows."""


class Gibbs(NamedTuple):
    """One measure of a `GibbsFamily`, with its predictions and its loss."""

    theta: Array
    weights: Array
    first: Array
    """Each point's weight times its mean amplitude; `second`, times the mean square."""
    second: Array
    log_z: float
    f: Array
    loss: float

    @property
    def entropy(self) -> float:
        return -float(np.vdot(self.theta, self.f)) / len(self.f) - self.log_z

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
        """Take the loss of the moment term. A linear F has the quadratic form in no means."""
        moment = self.features.field.problem.moment
        self.loss = moment.loss if moment else Quadratic(np.zeros((1, 1)))
        self.y = moment.rows.y if moment else self.features.field.f

    def log_weights(self, theta: Array) -> Array:
        logs = np.multiply.outer(-self.features.energies(theta - self.origin), self.amplitudes)
        logs += self.log_base[:, None]
        logs += self.log_amplitudes
        return np.asarray(logs)

    def at(self, theta: Array) -> Gibbs:
        joint, log_z = normalised(self.log_weights(theta))
        weights, first, second = (joint @ self.amplitudes[:, None] ** np.arange(3)).T.copy()
        f = self.features.mean(first)
        return Gibbs(theta, weights, first, second, log_z, f, self.loss.value(f, self.y).mean())

    def spread(self, gibbs: Gibbs, direction: Array) -> Array:
        """Return C / K times a direction."""
        energies = self.features.energies(direction)
        moment = self.features.mean(gibbs.second * energies)
        return moment - gibbs.f * float(gibbs.first @ energies)

    def _root(self, f: Array) -> Array:
        """Return L with LLᵀ = H for each row, a little raised so that it has an inverse."""
        curvature = self.loss.curvature(f, self.y)
        return np.linalg.cholesky(curvature + _LEAST_CURVATURE * np.eye(self.y.shape[1]))

    def _curved(self, gibbs: Gibbs, root: Array, u: Array) -> Array:
        """Return LᵀCL / K, which is symmetric and has the eigenvalues of HC / K, times a flat
        vector.
        """
        direction = np.einsum("kcd,kd->kc", root, u.reshape(self.y.shape))
        return np.asarray(np.einsum("kcd,kc->kd", root, self.spread(gibbs, direction)).ravel())

    def top_eigenvalue(self, gibbs: Gibbs) -> float:
        """Return the top eigenvalue of HC / K, by power iteration."""
        root = self._root(gibbs.f)
        u = np.random.default_rng(0).normal(size=self.y.size)
        for _ in range(20):
            u = self._curved(gibbs, root, u / max(float(np.linalg.norm(u)), 1e-300))
        return float(np.linalg.norm(u))

    def step(self, gibbs: Gibbs, centre: Array, root: Array, temperature: float) -> Array:
        """Return Newton's step in θ, with the loss's quadratic model around the predictions
        `centre`.
        """
        curvature = self.loss.curvature(centre, self.y)
        gap = self.loss.residual(centre, self.y) - temperature * gibbs.theta
        gap += np.einsum("kcd,kd->kc", curvature, gibbs.f - centre)
        matrix = self.features.matrix
        rows, outputs = self.y.shape
        if matrix is not None:
            heavy = gibbs.second > 1e-16 * gibbs.second.max()
            scaled = matrix[heavy] * np.sqrt(gibbs.second[heavy])[:, None]
            covariance = scaled.T @ scaled - np.outer(gibbs.f, gibbs.f)
            system = curvature @ covariance.reshape(rows, outputs, gap.size)
            system = system.reshape(gap.size, gap.size)
            system = system / rows + temperature * np.eye(gap.size)
            return np.linalg.solve(system, gap.ravel()).reshape(gap.shape)

        right = np.linalg.solve(root, gap[:, :, None]).ravel() / temperature
        u = conjugate_gradients(
            lambda u: u + self._curved(gibbs, root, u) / temperature,
            right,
            1.0,
            _MOST_ITERATIONS,
            _RESIDUAL,
        )
        return np.asarray(np.einsum("kcd,kd->kc", root, u.reshape(gap.shape)))

    def _dual_gain(self, gibbs: Gibbs, trial: Gibbs, root: Array, temperature: float) -> float:
        """Return the rise of the quadratic model's dual, in nats.

        For the squared loss it is that of the true dual.
        """
        step = trial.theta - gibbs.theta
        gap = self.loss.residual(gibbs.f, self.y) - temperature * (gibbs.theta + step / 2)
        left, right = (np.linalg.solve(root, one[:, :, None]) for one in (step, gap))
        model = float(np.vdot(left, right) - np.vdot(step, gibbs.f)) / len(step)
        return model - (trial.log_z - gibbs.log_z)

    def _dual(self, gibbs: Gibbs, temperature: float) -> float:
        """Return the dual, in nats, for a loss with an inverse.

        NaN where θ is the residual of no predictions.
        """
        f = self.loss.inverse(temperature * gibbs.theta)
        assert f is not None
        loss = float(self.loss.value(f, self.y).mean()) / temperature
        return loss - float(np.vdot(gibbs.theta, f)) / len(f) - gibbs.log_z

    def _within_the_dual(self, gibbs: Gibbs, temperature: float) -> Gibbs:
        """Return the measure, or one near it, whose θ is the residual of some predictions."""
        inverse = self.loss.inverse(temperature * gibbs.theta)
        if inverse is None or not np.isnan(inverse).any():
            return gibbs
        even = np.maximum(gibbs.f, gibbs.f.mean())
        return self.at(self.loss.residual(even, self.y) / temperature)

    def descend(
        self,
        gibbs: Gibbs,
        temperature: float,
        steps: int,
        tolerance: float,
        allowed: Callable[[Gibbs], bool] = lambda gibbs: True,
    ) -> Outcome[Gibbs]:
        """Take damped steps, until one gains less than `tolerance` nats or is held back."""
        has_inverse = self.loss.inverse(temperature * gibbs.theta) is not None
        root = np.zeros(0)

        def ways(gibbs: Gibbs) -> list[Array]:
            nonlocal root
            inverse = self.loss.inverse(temperature * gibbs.theta)
            centre = gibbs.f if inverse is None else inverse
            root = self._root(centre)
            return [self.step(gibbs, centre, root, temperature)]

        def moved(gibbs: Gibbs, step: Array) -> tuple[Gibbs, float] | None:
            trial = self.at(gibbs.theta + step)
            if has_inverse:
                gain = self._dual(trial, temperature) - self._dual(gibbs, temperature)
            else:
                gain = self._dual_gain(gibbs, trial, root, temperature)
                if not self.loss.quadratic and gain > -tolerance:
                    fall = gibbs.free_energy(temperature) - trial.free_energy(temperature)
                    gain = fall / temperature
            return (trial, gain + tolerance) if np.isnan(gain) or allowed(trial) else None

        return newton(self._within_the_dual(gibbs, temperature), ways, moved, steps, 2 * tolerance)
