"""The integral of a density e^(−U) that may be correlated, or have several modes far apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.kernels.resample import normalised

Function = Callable[[Array], Array]
MOST_MODES = 32
_SCOUTS, _DESCENT = 384, 80
"""They start from a tenth to a thousand widths out, and take so many steps."""
_NEGLIGIBLE = 25.0
"""A mode that is so much higher in U than the best would have to be e^25 times as wide to count."""
_FREEDOM = 5
"""Of the Student laws that are drawn from: heavy enough for exponential tails."""
_ROUNDS = 10


class Sample(NamedTuple):
    points: Array
    weights: Array
    log_mass: float

    @property
    def error(self) -> float:
        """The standard error of `log_mass`, or a little more."""
        return float(np.sqrt(np.sum(self.weights**2)))


def descended(
    energy: Function, slopes: Function, x: Array, steps: int = _DESCENT,
    confined: Function = lambda x: x,
) -> tuple[Array, Array]:  # fmt: skip
    """Descend from each point, by Barzilai and Borwein's steps where those lower U."""
    u, g = energy(x), np.nan_to_num(slopes(x))
    step = 0.1 * np.linalg.norm(x, axis=1) / (np.linalg.norm(g, axis=1) + 1e-300)
    for _ in range(steps):
        move = -np.minimum(step, 1e30)[:, None] * g
        v, h = energy(ahead := confined(x + move)), np.nan_to_num(slopes(ahead))
        bend, lower = np.sum(move * (h - g), axis=1), v < u
        step = np.where(
            lower, np.where(bend > 0, np.sum(move**2, axis=1) / bend, 3 * step), step / 3
        )
        x, g, u = (
            np.where(lower[:, None], ahead, x),
            np.where(lower[:, None], h, g),
            np.where(lower, v, u),
        )
    return x, u


def modes(energy: Function, slopes: Function, centre: Array, width: float, hints: Array) -> Array:
    """Return the modes that scouts find, lowest first. A ridge between two points parts them."""
    rng = np.random.default_rng(0)
    reach = np.geomspace(0.1, 1000, _SCOUTS // 2)[:, None] * rng.normal(
        size=(_SCOUTS // 2, len(centre))
    )
    x, u = descended(energy, slopes, np.vstack([centre + width * reach, -reach, hints]))
    order = np.argsort(u)[: np.sum(u < np.nanmin(u, initial=np.inf) + _NEGLIGIBLE)]
    x, u, found = x[order], u[order], list[Array]()
    while len(x) and len(found) <= MOST_MODES:
        found.append(x[0])
        ridge = np.max([energy(x[0] + share * (x - x[0])) for share in np.arange(1, 8) / 8], axis=0)
        x, u = x[~(ridge <= u + 0.5)], u[~(ridge <= u + 0.5)]
    return np.reshape(found, (-1, len(centre)))


def _covariance_at(energy: Function, slopes: Function, mode: Array) -> Array:
    """Return the inverse curvature, taken over the lengths at which U has risen by a half."""
    lengths, axes = np.geomspace(1e-9, 1e9, 61), np.eye(len(mode))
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

    rng, dimension = np.random.default_rng(0), centres.shape[1]
    parts = [(mode, _covariance_at(energy, slopes, mode)) for mode in centres]
    shares = np.full(len(parts), 1 / len(parts))
    for count in [draws // 20] * _ROUNDS + [draws]:
        laws = [multivariate_t(*part, df=_FREEDOM, allow_singular=True) for part in parts]
        counts = np.ceil(shares * count).astype(int) + 1
        x = np.vstack([law.rvs(n, rng).reshape(n, -1) for law, n in zip(laws, counts, strict=True)])
        logs = np.array([law.logpdf(x) for law in laws]) + np.log(counts / len(x))[:, None]
        weights, log_sum = normalised(
            -np.nan_to_num(energy(x), nan=np.inf) - (whole := logsumexp(logs, 0))
        )
        owned = np.exp(logs - whole) * weights
        shares = 0.8 * owned.sum(axis=1) + 0.2 / len(parts)
        for k in np.flatnonzero(owned.sum(axis=1) > 1e-100):
            w = owned[k] / owned[k].sum()
            centre, trust = w @ x, 1 / (1 + 3 * dimension * (w @ w))
            fitted = centre, (w * (x - centre).T) @ (x - centre)
            parts[k] = tuple(
                old + trust * (new - old) for old, new in zip(parts[k], fitted, strict=True)
            )
    return Sample(x, weights, log_sum - float(np.log(len(x))))
