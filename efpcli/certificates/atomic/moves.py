"""The three ways to better a few atoms: by their masses, by merging them, and by moving them."""

import contextlib
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.atomic.evaluator import Evaluator, Measure, Support
from efpcli.numerics.newton import newton
from efpcli.numerics.points import nearest

_ROUNDING = 4e-15
"""Of F: a change so small is no change."""
_LEAST_MASS = 1e-14
_FEW = 40
"""Nobody reads more atoms one by one."""


def _slack(value: float, scale: float) -> float:
    return _ROUNDING * (abs(value) + scale)


def _best_masses(masses: Array, slope: Array, curvature: Array, scale: float) -> Array:
    """Minimise F's quadratic model over masses that are not negative, as a least-squares fit.

    The model is centred, so a penalty on the total mass leaves its optimum where it is.
    """
    from scipy.optimize import nnls

    sizes = np.sqrt(abs(np.diag(curvature)) + scale)
    bends, axes = np.linalg.eigh((curvature + scale) / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(abs(bends), 1e-13 * abs(bends).max()))
    root = roots[:, None] * axes.T
    wanted = root @ (sizes * masses) - axes.T @ (slope / sizes) / roots
    found = nnls(root, wanted, maxiter=30 * len(masses))[0] / sizes
    return np.asarray(found / found.sum())


def _kept(x: Array, masses: Array, value: float) -> Measure:
    heavy = masses > _LEAST_MASS
    return Measure(x[heavy], masses[heavy] / masses[heavy].sum(), value)


class _Masses(NamedTuple):
    masses: Array
    value: float
    slope: Array
    f: Array


def _settled(support: Support, masses: Array, scale: float, enough: float, steps: int) -> Measure:
    """Take Newton's steps in the masses, until no point lies `enough` below the mean of δF/δm."""

    def ways(now: _Masses) -> list[Array]:
        if -now.slope.min() > enough:
            bends = support.restriction.hessian(now.masses, now.f)
            # Rounding, or a curvature that is not finite, can keep the fit from ending.
            with contextlib.suppress(RuntimeError, ValueError):
                return [_best_masses(now.masses, now.slope, bends, scale) - now.masses]
        return []

    def moved(now: _Masses, way: Array) -> tuple[_Masses, float]:
        ahead = now.masses + way
        trial = _Masses(ahead, *support.at(ahead))
        armijo = now.value + 0.1 * float(now.slope @ way) + _slack(now.value, scale)
        return trial, armijo - trial.value

    end = newton(_Masses(masses, *support.at(masses)), ways, moved, steps).state
    return _kept(support.restriction.points, end.masses, end.value)


def reweighed(
    evaluator: Evaluator, measure: Measure, new: Array, scale: float, enough: float
) -> Measure:
    """Offer some new points, and find the best masses for all."""
    support = evaluator.on(np.vstack([measure.x, new]))
    masses = old = np.r_[measure.masses, np.zeros(len(new))]
    value, slope, _ = support.at(old)
    # Newton's steps only double a likelihood that is far too small, so such points are seeded.
    urgent = slope < -3 * scale
    if urgent.any():
        for share in (0.5, 0.1, 1e-2, 1e-4, 1e-7):
            trial = old + share * (urgent / urgent.sum() - old)
            lower = support.at(trial)[0]
            if lower < value:
                masses = trial
                value = lower
    evaluator.spent += 2.0 * len(masses) ** 2 * (evaluator.entries / 8 + 10 * len(masses))
    return _settled(support, masses, scale, enough, 6)


def merged(evaluator: Evaluator, measure: Measure, scale: float, enough: float) -> Measure:
    """Join atoms with their nearest neighbours, at their centre of mass, where F does not rise."""
    domain = evaluator.domain
    while len(measure.x) > 1:
        x, masses, _ = measure
        count = len(measure.x)
        apart, others = nearest(domain.embedded(x) / domain.units.max(), 1)
        pairs = {tuple(sorted((i, int(others[i, 0])))): None for i in np.argsort(apart).tolist()}
        joins = [(i, j) for i, j in pairs if i != j]
        centres = [domain.moments(x[[i, j]], masses[None, [i, j]])[0] for i, j in joins]
        support = evaluator.on(np.vstack([x, domain.projected(np.vstack(centres))]))
        masses = np.r_[masses, np.zeros(len(joins))]
        value = support.at(masses)[0]
        before = masses
        for place, (i, j) in enumerate(joins, count):
            trial = masses.copy()
            trial[[i, j, place]] = 0, 0, masses[i] + masses[j]
            if masses[i] and masses[j]:
                found = support.at(trial)[0]
                if found <= value + enough + _slack(value, scale):
                    masses = trial
                    value = found
        if masses is before:
            break
        measure = _kept(support.restriction.points, masses, value)
    return measure


def polished(evaluator: Evaluator, measure: Measure, scale: float, steps: int) -> Measure:
    """Move the atoms and their masses together, by L-BFGS in units of their curvatures."""
    from scipy.optimize import Bounds, minimize

    domain = evaluator.domain
    x, masses, _ = measure
    count = len(x)
    low, high = domain.walls

    def slopes(at: Array, weights: Array) -> tuple[Measure, Array, Array]:
        found = evaluator.follow(domain.projected(at), weights / weights.sum())
        heights, pulls = evaluator.surface(found.x)
        pulls = np.nan_to_num(domain.along(found.x, pulls, False), posinf=0, neginf=0)
        if domain.tangent:
            pulls /= np.linalg.norm(at, axis=1, keepdims=True)
        return found, (heights - found.masses @ heights) / weights.sum(), pulls

    # One difference for each coordinate tells how stiff it is, with the atoms moving to and fro.
    lengths = (
        domain.units if domain.compact else np.ptp(x, axis=0) + abs(x).max(axis=0) / 100 + 1e-9
    )
    best, _, pulls = slopes(x, masses)
    bends = scale / lengths**2
    for j in range(x.shape[1] if x.shape[1] <= 20 else 0):
        shift = 1e-5 * lengths[j] * np.outer((-1) ** np.arange(count), np.arange(x.shape[1]) == j)
        shift = np.where((x + shift < low) | (x + shift > high), -shift, shift)
        change = np.sum((slopes(x + shift, masses)[2] - pulls) * shift, axis=1)
        bends[j] = np.fmax(masses @ abs(change) / (1e-5 * lengths[j]) ** 2, 1e-3 * bends[j])
    weights = np.maximum(masses, 1e-7)
    units = np.r_[np.sqrt(weights), np.sqrt(scale / np.outer(weights, bends)).ravel()] / 100
    start = np.r_[masses, x.ravel()]
    first = best.value

    def objective(u: Array) -> tuple[float, Array]:
        nonlocal best
        now = start + u * units
        found, heights, pulls = slopes(now[count:].reshape(x.shape), np.maximum(now[:count], 0))
        best = found if found.value < best.value else best
        slope = np.r_[heights, (found.masses[:, None] * pulls).ravel()] * units / scale
        if not np.isfinite(found.value + slope.sum()):
            return 1.0, np.zeros_like(u)
        return (found.value - first) / scale, slope

    ends = np.r_[0 * masses, np.tile(low, count)], np.r_[np.inf + masses, np.tile(high, count)]
    options = {"maxfun": steps, "maxiter": steps, "maxcor": 20, "ftol": 1e-16, "gtol": 1e-12}
    bounds = Bounds(*((end - start) / units for end in ends))
    minimize(objective, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return _kept(domain.confined(best.x), best.masses, best.value)


def fewer(
    evaluator: Evaluator, measure: Measure, scale: float, enough: float, steps: int
) -> Measure:
    """Merge atoms boldly and move the rest, if that ends with an F as low.

    Where F is flat, a few near atoms often stand in for one.
    """
    least = measure.value
    tried = len(measure.x)
    for allowance in (1e-4, 1e-6, 1e-8, 1e-10) * bool(steps and len(measure.x) <= _FEW):
        trial = merged(evaluator, measure, scale, allowance * scale)
        if len(trial.x) < len(measure.x) and len(trial.x) != tried:
            tried = len(trial.x)
            trial = polished(evaluator, trial, scale, 2 * steps)
            trial = reweighed(evaluator, trial, trial.x[:0], scale, enough / 10)
            if trial.value <= least + enough / 1000:
                return trial
    return measure
