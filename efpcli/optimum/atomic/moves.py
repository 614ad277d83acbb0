"""The three ways to better a few atoms: by their masses, by merging them, and by moving them."""

import numpy as np

from efpcli.aliases import Array
from efpcli.optimum.atomic.terms import Measure, Support, Terms
from efpcli.problems.domains.base import nearest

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


def _settled(support: Support, masses: Array, scale: float, enough: float, steps: int) -> Measure:
    """Take Newton's steps in the masses, until no point lies `enough` below the mean of δF/δm."""
    value, slope, f = support.at(masses)
    for _ in range(steps):
        if not (-slope.min() > enough and np.isfinite(bends := support.curvature(masses, f)).all()):
            break
        try:
            way = _best_masses(masses, slope, bends, scale) - masses
        except (RuntimeError, ValueError):  # rounding has kept the fit from ending
            break
        for share in 0.5 ** np.arange(25):
            trial = support.at(ahead := masses + share * way)
            if trial[0] <= value + 0.1 * share * float(slope @ way) + _slack(value, scale):
                break
        else:
            break
        masses, (value, slope, f) = ahead, trial
    return _kept(support.nodes.points, masses, value)


def reweighed(terms: Terms, measure: Measure, new: Array, scale: float, enough: float) -> Measure:
    """Offer some new points, and find the best masses for all."""
    support = terms.on(np.vstack([measure.x, new]))
    masses = old = np.r_[measure.masses, np.zeros(len(new))]
    value, slope, _ = support.at(old)
    # Newton's steps only double a likelihood that is far too small, so such points are seeded.
    if (urgent := slope < -3 * scale).any():
        for share in (0.5, 0.1, 1e-2, 1e-4, 1e-7):
            trial = old + share * (urgent / urgent.sum() - old)
            if (lower := support.at(trial)[0]) < value:
                masses, value = trial, lower
    terms.spent += 2.0 * len(masses) ** 2 * (terms.problem.data.train.y.size / 8 + 10 * len(masses))
    return _settled(support, masses, scale, enough, 6)


def merged(terms: Terms, measure: Measure, scale: float, enough: float) -> Measure:
    """Join atoms with their nearest neighbours, at their centre of mass, where F does not rise."""
    domain = terms.domain
    while len(measure.x) > 1:
        (x, masses, _), count = measure, len(measure.x)
        apart, others = nearest(domain.embedded(x) / domain.units.max(), 1)
        pairs = {tuple(sorted((i, int(others[i, 0])))): None for i in np.argsort(apart).tolist()}
        joins = [(i, j) for i, j in pairs if i != j]
        centres = [domain.moments(x[[i, j]], masses[None, [i, j]])[0] for i, j in joins]
        support = terms.on(np.vstack([x, domain.projected(np.vstack(centres))]))
        masses = np.r_[masses, np.zeros(len(joins))]
        value, before = support.at(masses)[0], masses
        for place, (i, j) in enumerate(joins, count):
            trial = masses.copy()
            trial[[i, j, place]] = 0, 0, masses[i] + masses[j]
            if masses[i] and masses[j]:
                found = support.at(trial)[0]
                if found <= value + enough + _slack(value, scale):
                    masses, value = trial, found
        if masses is before:
            break
        measure = _kept(support.nodes.points, masses, value)
    return measure


def polished(terms: Terms, measure: Measure, scale: float, steps: int) -> Measure:
    """Move the atoms and their masses together, by L-BFGS in units of their curvatures."""
    from scipy.optimize import Bounds, minimize

    domain, (x, masses, _) = terms.domain, measure
    count, (low, high) = len(x), domain.walls

    def slopes(at: Array, weights: Array) -> tuple[Measure, Array, Array]:
        found = terms.follow(domain.projected(at), weights / weights.sum())
        heights, pulls = terms.surface(found.x)
        pulls = np.nan_to_num(domain.along(found.x, pulls, False), posinf=0, neginf=0)
        if domain.tangent:
            pulls /= np.linalg.norm(at, axis=1, keepdims=True)
        return found, (heights - found.masses @ heights) / weights.sum(), pulls

    # One difference for each coordinate tells how stiff it is, with the atoms moving to and fro.
    lengths = (
        domain.units if domain.compact else np.ptp(x, axis=0) + abs(x).max(axis=0) / 100 + 1e-9
    )
    (best, _, pulls), bends = slopes(x, masses), scale / lengths**2
    for j in range(x.shape[1] if x.shape[1] <= 20 else 0):
        shift = 1e-5 * lengths[j] * np.outer((-1) ** np.arange(count), np.arange(x.shape[1]) == j)
        shift = np.where((x + shift < low) | (x + shift > high), -shift, shift)
        change = np.sum((slopes(x + shift, masses)[2] - pulls) * shift, axis=1)
        bends[j] = np.fmax(masses @ abs(change) / (1e-5 * lengths[j]) ** 2, 1e-3 * bends[j])
    weights = np.maximum(masses, 1e-7)
    units = np.r_[np.sqrt(weights), np.sqrt(scale / np.outer(weights, bends)).ravel()] / 100
    start, first = np.r_[masses, x.ravel()], best.value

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


def fewer(terms: Terms, measure: Measure, scale: float, enough: float, steps: int) -> Measure:
    """Merge atoms boldly and move the rest, if that ends with an F as low.

    Where F is flat, a few near atoms often stand in for one.
    """
    least, tried = measure.value, len(measure.x)
    for allowance in (1e-4, 1e-6, 1e-8, 1e-10) * bool(steps and len(measure.x) <= _FEW):
        trial = merged(terms, measure, scale, allowance * scale)
        if len(trial.x) < len(measure.x) and len(trial.x) != tried:
            tried, trial = len(trial.x), polished(terms, trial, scale, 2 * steps)
            trial = reweighed(terms, trial, trial.x[:0], scale, enough / 10)
            if trial.value <= least + enough / 1000:
                return trial
    return measure
