"""The measures ∝ g exp(−βV − θ·Φ) on one weighted sample, among which `newton` takes its steps.

It lowers β (E V + L(f)) + H, where f = E Φ. With C the covariance of Φ, Newton's step is
Δθ = (I + β ∇²L C)⁻¹ (β ∇L − θ). No step leaves too few effective points to tell of its measure.

Under −log f, a row that the sample barely covers would make that step enormous. There L's quadratic
model is taken at the f* with β ∇L(f*) = θ, which makes it Newton's method on the dual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.weights import covariance_root, effective_share, normalised
from efpcli.problem.measure_problem import MeasureProblem

_LEFT_BY_RISE, _LEFT_BY_STEPS = 0.7, 0.5
"""Of the effective sample size: what the rise of β leaves, and what Newton's steps then do."""
_MOST_RISE = 4.0
"""The factor by which β may rise where there are means, as their answer is known to first order."""
_MOST_GROWTH = 30.0
"""In a stage, of the θ of a row, which doubles at each step for as long as no point covers it."""
_STEPS, _HALVINGS, _SECANTS = 60, 30, 12
_SOLVED, _NEAR = 1e-4, 0.05
"""In nats: a gain that ends the steps, and one that is lost in the sample's noise."""
_FLATTEST = 0.3
"""Of the curvature of H alone: the least that a step assumes, where L bends the wrong way."""
_PULL = 10.0
"""The curvature of a loss that draws the means to a goal, against that of H."""


class MeansLoss(NamedTuple):
    """L, in nats, with its derivatives. The Hessian is anything that can multiply a matrix."""

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Any]
    inverse: Callable[[Array], Array | None] = lambda gradient: None
    """Of the gradient, where that is known."""
    may_kink: Array | bool = False
    """In each mean. Only those are stiffened, as a smooth valley may lie askew to the means."""

    @classmethod
    def of(cls, problem: MeasureProblem) -> "MeansLoss":
        means = problem.means
        temperature = problem.temperature
        may_kink = np.ones(means.size, bool)
        for term, part in means.split(may_kink):
            part[:] = term.loss.may_kink
        return cls(
            lambda f: means.value(f) / temperature,
            lambda f: means.residual(f) * means.shares / temperature,
            lambda f: means.curvature(f).map(lambda rows: rows / (len(rows) * temperature)),
            lambda gradient: means.inverse(gradient * temperature / means.shares),
            may_kink,
        )


class Tilt(NamedTuple):
    """The exponent of a measure."""

    beta: float
    theta: Array


class Tilted(NamedTuple):
    """A measure on the sample."""

    tilt: Tilt
    weights: Array
    f: Array
    centre: Array
    """Of L's quadratic model."""
    log_z: float
    value: float
    """What a step must lower."""
    rests: bool = True
    """Whether Newton's steps have come as near to their solution as the sample can tell."""


def _solve(root: Array, pushed: Array, right: Array) -> tuple[Array, float]:
    """Return s = (I + β ∇²L C)⁻¹ right, and right·Cs, which is twice what a step would gain.

    C is RRᵀ for the root R, and `pushed` is β ∇²L R.
    """
    curvature = np.eye(len(root)) + root.T @ pushed
    gradient = root.T @ right
    try:
        np.linalg.cholesky(curvature - _FLATTEST * np.eye(len(root)))
        step = np.linalg.solve(curvature, gradient)
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(np.nan_to_num(curvature))
        step = axes @ (axes.T @ gradient / np.maximum(abs(values), _FLATTEST))
    return right - pushed @ step, float(gradient @ step)


@dataclass
class Tilting:
    """Points with the log weights that make them a sample at `start`, and V and Φ at each."""

    logs: Array
    potential: Array
    features: Array
    start: Tilt
    loss: MeansLoss

    def __post_init__(self) -> None:
        is_sound = np.isfinite(self.potential + self.features.sum(axis=1))
        self.logs = np.where(is_sound, self.logs, -np.inf)
        self.potential = np.where(is_sound, self.potential, 0)
        self.features = np.where(is_sound[:, None], self.features, 0)
        self._has_dual = self.loss.inverse(self.start.theta) is not None
        self._share = effective_share(normalised(self.logs)[0])

    def _logs_at(self, tilt: Tilt) -> Array:
        logs = self.logs - (tilt.beta - self.start.beta) * self.potential
        return np.asarray(logs - self.features @ (tilt.theta - self.start.theta))

    def at(self, tilt: Tilt) -> Tilted:
        weights, log_z = normalised(self._logs_at(tilt))
        f = weights @ self.features
        inverse = self.loss.inverse(tilt.theta / tilt.beta) if tilt.beta else None
        centre = f if inverse is None else inverse
        value = tilt.beta * self.loss.value(centre) - tilt.theta @ centre - log_z
        return Tilted(tilt, weights, f, centre, log_z, value if inverse is None else -value)

    def _step(self, now: Tilted, stiffening: Array) -> tuple[Array, float]:
        """Return Newton's step, and twice what it would gain.

        The Hessian tells nothing of a kink that lies ahead. So where L rises far more than its
        model, each mean gets the curvature that its secant shows. `stiffening` keeps those.
        """
        beta, theta = now.tilt
        loss = self.loss
        root = covariance_root(self.features, now.weights)
        hessian = loss.hessian(now.centre)
        curved = hessian @ root
        gradient = loss.gradient(now.centre) + hessian @ (now.f - now.centre)
        for _ in range(_SECANTS):
            pushed = beta * (curved + stiffening[:, None] * root)
            step, decrement = _solve(root, pushed, beta * gradient - theta)
            if self._has_dual:
                return step, float(step @ (now.f - now.centre))
            change = -root @ (step @ root)
            modelled = hessian @ change + stiffening * change
            rise = loss.value(now.f + change) - loss.value(now.f)
            if not beta * (rise - (gradient + modelled / 2) @ change) > decrement / 4:
                break
            missed = (loss.gradient(now.f + change) - gradient - modelled) / change
            stiffening += loss.may_kink * np.maximum(np.nan_to_num(missed, posinf=0), 0)
        return step, decrement

    def raised(self) -> Tilt:
        """Raise β, with θ following it to first order, as far as leaves enough of the sample."""
        beta, theta = self.start
        if beta == 1:
            return self.start
        now = self.at(self.start)
        centred = self.potential - now.weights @ self.potential
        if self._has_dual:  # θ must keep its sign, and a row that g misses must not rule it
            even = np.maximum(now.f, now.f.mean())
            following = 0 * theta if beta else self.loss.gradient(even)
        else:
            hessian = self.loss.hessian(now.f)
            drift = hessian @ (now.weights * centred @ self.features)
            gradient = theta / beta if beta else self.loss.gradient(now.f)
            root = covariance_root(self.features, now.weights)
            following = _solve(root, beta * (hessian @ root), gradient - beta * drift)[0]

        def tilt(rise: float) -> Tilt:
            return Tilt(min(beta + rise, 1.0), theta + rise * following)

        def is_allowed(rise: float) -> bool:
            return (
                effective_share(normalised(self._logs_at(tilt(rise)))[0])
                > _LEFT_BY_RISE * self._share
            )

        most = min(1.0 - beta, (_MOST_RISE - 1) * beta if beta and theta.size else 1.0)
        if is_allowed(most):
            return tilt(most)._replace(beta=1.0) if most == 1.0 - beta else tilt(most)
        low, high = -700.0, np.log(most)
        while high - low > 0.05:
            middle = (low + high) / 2
            low, high = (middle, high) if is_allowed(np.exp(middle)) else (low, middle)
        return tilt(np.exp(low))

    def solved(self, tilt: Tilt) -> Tilted:
        """Take Newton's steps in θ, until they are done or have used up the sample."""
        now = self.at(tilt)
        stiffening = np.zeros_like(tilt.theta)
        decrement = 0.0
        for _ in range(_STEPS if tilt.theta.size else 0):
            beta, theta = now.tilt
            stiffening /= 2
            step, decrement = self._step(now, stiffening)
            if not decrement > 2 * _SOLVED:
                return now

            # No point that is light now may come to outweigh all the others.
            logs = self._logs_at(now.tilt)
            rises = (now.f - self.features) @ step
            share = np.min((logs.max() + 3 - logs)[rises > 0] / rises[rises > 0], initial=1.0)
            is_held = False
            for halvings in range(_HALVINGS):
                trial = self.at(Tilt(beta, theta + share * step / 2**halvings))
                is_thin = not effective_share(trial.weights) > _LEFT_BY_STEPS * self._share
                is_thin |= self._has_dual and (trial.tilt.theta / tilt.theta).max() > _MOST_GROWTH
                is_held |= is_thin and not trial.value > now.value
                if not is_thin and trial.value <= now.value:
                    break
            else:
                return now._replace(rests=not is_held)
            now = trial
            if is_held:
                return now._replace(rests=decrement < 2 * _NEAR)
        return now._replace(rests=decrement < 2 * _NEAR)


def pull_to_another_phase(loss: MeansLoss, near: Array, wide: Array) -> MeansLoss | None:
    """Return a loss that draws the means to those of the best single particle.

    It is sought among the features of the present cloud and of draws from g. There is none if L is
    convex on the way there.
    """
    candidates = np.vstack([near, wide])
    goal = candidates[np.argmin(np.nan_to_num([*map(loss.value, candidates)], nan=np.inf))]
    values = [loss.value(f) for f in np.linspace(near.mean(axis=0), goal, 17)]
    if not np.diff(values, 2).min() < -1e-6:
        return None
    whitening = np.linalg.pinv(covariance_root(near, np.full(len(near), 1 / len(near))), 1e-5)
    hessian = _PULL * whitening.T @ whitening
    return MeansLoss(
        lambda f: float((f - goal) @ hessian @ (f - goal)) / 2,
        lambda f: hessian @ (f - goal),
        lambda f: hessian,
    )
