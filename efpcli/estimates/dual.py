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
from efpcli.estimates.budget import tick
from efpcli.fields.features import FeatureMatrix
from efpcli.kernels.resample import normalised

_LEAST_CURVATURE = 1e-6
"""Added to the loss's, so that a flat loss still has a Cholesky factor."""
_MOST_ITERATIONS = 100
"""Of conjugate gradients. An inexact step serves, since a line search follows."""


class Gibbs(NamedTuple):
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


class Descent(NamedTuple):
    gibbs: Gibbs
    held_back: bool
    """Whether the caller's condition cut the last step short."""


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
        self.loss = self.features.field.problem.loss
        self.y = self.features.field.problem.data.train.y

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
        root, u = self._root(gibbs.f), np.random.default_rng(0).normal(size=self.y.size)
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
        matrix, (rows, outputs) = self.features.matrix, self.y.shape
        if matrix is not None:
            heavy = gibbs.second > 1e-16 * gibbs.second.max()
            scaled = matrix[heavy] * np.sqrt(gibbs.second[heavy])[:, None]
            covariance = (scaled.T @ scaled - np.outer(gibbs.f, gibbs.f)).reshape(rows, outputs, -1)
            system = (curvature @ covariance).reshape(gap.size, -1)
            system = system / rows + temperature * np.eye(gap.size)
            return np.linalg.solve(system, gap.ravel()).reshape(gap.shape)

        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator(
            (gap.size, gap.size),
            lambda u: temperature * u + self._curved(gibbs, root, u),
            dtype=float,
        )
        right = np.linalg.solve(root, gap[:, :, None]).ravel()
        u, _ = cg(operator, right, rtol=1e-3, maxiter=_MOST_ITERATIONS)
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

    def descend(
        self,
        gibbs: Gibbs,
        temperature: float,
        steps: int,
        tolerance: float,
        allowed: Callable[[Gibbs], bool] = lambda gibbs: True,
    ) -> Descent:
        """Take damped steps, until one gains less than `tolerance` nats or is held back."""
        for _ in range(steps):
            tick()
            inverse = self.loss.inverse(temperature * gibbs.theta)
            if inverse is not None and np.isnan(inverse).any():
                even = np.maximum(gibbs.f, gibbs.f.mean())
                gibbs = self.at(self.loss.residual(even, self.y) / temperature)
                inverse = self.loss.inverse(temperature * gibbs.theta)
            root = self._root(centre := gibbs.f if inverse is None else inverse)
            step, before = (
                self.step(gibbs, centre, root, temperature),
                gibbs.free_energy(temperature),
            )
            held_back = False
            for halvings in range(30):
                trial = self.at(gibbs.theta + step / 2**halvings)
                gain = self._dual_gain(gibbs, trial, root, temperature)
                if inverse is not None:
                    gain = self._dual(trial, temperature) - self._dual(gibbs, temperature)
                    if np.isnan(gain):
                        continue
                elif not self.loss.quadratic and gain > -tolerance:
                    gain = (before - trial.free_energy(temperature)) / temperature
                if not allowed(trial):
                    held_back = True
                elif gain > -tolerance:
                    gibbs = trial
                    break
            if held_back or not gain > tolerance:
                return Descent(gibbs, held_back)
        return Descent(gibbs, False)
