"""The integral of a density e^(−U) that may be correlated, or have several modes far apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.weights import normalised

Function = Callable[[Array], Array]
_FREEDOM = 5
"""Of the Student laws that are drawn from: heavy enough for exponential tails."""
_ROUNDS = 10


class Sample(NamedTuple):
    """Weighted draws from a density, and the log of its integral."""

    points: Array
    weights: Array
    log_mass: float

    @property
    def error(self) -> float:
        """The standard error of `log_mass`, or a little more."""
        return float(np.sqrt(np.sum(self.weights**2)))


def _covariance_at(energy: Function, slopes: Function, mode: Array) -> Array:
    """Return the inverse curvature, taken over the lengths at which U has risen by a half."""
    lengths = np.geomspace(1e-9, 1e9, 61)
    axes = np.eye(len(mode))
    rises = [
        (energy(mode + h * axes) + energy(mode - h * axes)) / 2 - energy(mode[None])
        for h in lengths
    ]
    steps = lengths[np.argmax(~(np.array(rises) < 0.5), axis=0)]
    change = np.nan_to_num(slopes(mode + steps * axes) - slopes(mode - steps * axes)) * steps / 2
    bends, turn = np.linalg.eigh((change + change.T) / 2)
    return np.asarray(np.outer(steps, steps) * ((turn / np.maximum(abs(bends), 1e-6)) @ turn.T))


def integrate(energy: Function, slopes: Function, centres: Array, draws: int) -> Sample:
    """Draw from a Student law at each mode, refitted to the weighted draws that it answers for."""
    from scipy.special import logsumexp
    from scipy.stats import multivariate_t

    rng = np.random.default_rng(0)
    dimension = centres.shape[1]
    parts = [(mode, _covariance_at(energy, slopes, mode)) for mode in centres]
    shares = np.full(len(parts), 1 / len(parts))
    for count in [draws // 20] * _ROUNDS + [draws]:
        laws = [multivariate_t(*part, df=_FREEDOM, allow_singular=True) for part in parts]
        counts = np.ceil(shares * count).astype(int) + 1
        x = np.vstack([law.rvs(n, rng).reshape(n, -1) for law, n in zip(laws, counts, strict=True)])
        logs = np.array([law.logpdf(x) for law in laws]) + np.log(counts / len(x))[:, None]
        whole = logsumexp(logs, 0)
        weights, log_sum = normalised(-np.nan_to_num(energy(x), nan=np.inf) - whole)
        owned = np.exp(logs - whole) * weights
        shares = 0.8 * owned.sum(axis=1) + 0.2 / len(parts)
        for k in np.flatnonzero(owned.sum(axis=1) > 1e-100):
            w = owned[k] / owned[k].sum()
            centre = w @ x
            trust = 1 / (1 + 3 * dimension * (w @ w))
            fitted = centre, (w * (x - centre).T) @ (x - centre)
            parts[k] = tuple(
                old + trust * (new - old) for old, new in zip(parts[k], fitted, strict=True)
            )
    return Sample(x, weights, log_sum - float(np.log(len(x))))
