"""Bettering a few atoms by their places: moving them, and merging those that coincide."""

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.newton import newton
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.support import WHOLE, Support, Transfers
from efpcli.solvers.optimum.atomic.weights import Tolerance, model_step, reweighed

_STENCIL = 1e-3
"""Of the distance between atoms, in differences of the features and of the gradient of δF/δm."""
_MOST_SHIFTS = 1200
"""Coordinates that move in one step. Their matrix is solved in a tenth of a second."""
_SETTLED = 0.01
"""Of the gap that will do: a step that gains less is the last."""
_HALVINGS = 8
"""Of a move. One that fails so often has met a kink, where only new atoms help."""
_FEW, _ALLOWANCES = 40, (1e-4, 1e-6, 1e-8)
"""Atoms that someone may read one by one; and what a bold merger may cost, in F's scale."""


def _sides(evaluator: Evaluator, x: Array) -> Array:
    """Return a length for each coordinate: the domain's, or else the range of the atoms."""
    if evaluator.domain.compact:
        return evaluator.domain.units
    ranges = np.ptp(x, axis=0)
    width = evaluator.problem.reference.std
    return np.where(ranges > _STENCIL * ranges.max(), ranges, ranges.max() or width)


def distances(evaluator: Evaluator, x: Array, others: Array) -> Array:
    """Return the distance from each point to each of some others, in those lengths."""
    domain = evaluator.domain
    sides = _sides(evaluator, np.vstack([x, others])) if domain.is_convex else 1
    columns = zip(domain.embedded(x / sides).T, domain.embedded(others / sides).T, strict=True)
    return np.asarray(np.sqrt(sum(np.subtract.outer(one, other) ** 2 for one, other in columns)))


def _nearest(evaluator: Evaluator, x: Array) -> tuple[Array, Array]:
    """Return each atom's distance to the nearest other, and that other."""
    apart = distances(evaluator, x, x) + np.diag(np.full(len(x), np.inf))
    return apart.min(axis=1), apart.argmin(axis=1)


class _Stencil:
    """The coordinates of a measure's atoms that may move, and a point just beside each.

    A shift is measured in `lengths`, about the distance between atoms.
    """

    def __init__(self, evaluator: Evaluator, measure: Atoms) -> None:
        domain = evaluator.domain
        x = measure.x
        sides = _sides(evaluator, x)
        spacing = np.clip(np.median(_nearest(evaluator, x)[0]), 1e-6, 1)
        lengths = spacing * sides
        heights, gradients = evaluator.surface(x)
        self.depths = heights - measure.masses @ heights
        self.gradients = np.nan_to_num(gradients, posinf=0, neginf=0) * lengths
        free = abs(domain.along(x, self.gradients))
        is_free = (free > 0) | (self.gradients == 0)
        keenest = np.argsort(-measure.masses * free.max(axis=1), kind="stable")
        is_free[keenest[is_free[keenest].sum(axis=1).cumsum() > _MOST_SHIFTS]] = False
        self.atoms, self.axes = np.nonzero(is_free)
        self.lengths = lengths[self.axes]
        self.low, self.high = (
            (wall[self.axes] - x[self.atoms, self.axes]) / self.lengths for wall in domain.walls
        )
        self.shifts = np.where(self.high > -self.low, _STENCIL, -_STENCIL)
        beside = x[self.atoms]
        beside[np.arange(len(beside)), self.axes] += self.shifts * self.lengths
        self.points = domain.projected(beside)
        gradients = np.nan_to_num(evaluator.surface(self.points)[1]) if len(beside) else beside
        self._changes = (gradients * lengths - self.gradients[self.atoms]) / self.shifts[:, None]

    def own_hessian(self) -> Array:
        """Return the curvature of δF/δm between the shifts of each atom, with its signs dropped."""
        found = np.zeros((len(self.atoms), len(self.atoms)))
        _, firsts, counts = np.unique(self.atoms, return_index=True, return_counts=True)
        for count in set(counts.tolist()):
            own = firsts[counts == count, None] + np.arange(count)
            blocks = self._changes[own[:, :, None], self.axes[own][:, None]]
            values, axes = np.linalg.eigh((blocks + blocks.swapaxes(1, 2)) / 2)
            found[own[:, :, None], own[:, None]] = axes * abs(values[:, None]) @ axes.swapaxes(1, 2)
        return found


def _joint_step(
    evaluator: Evaluator, measure: Atoms, tolerance: Tolerance, fixed_masses: bool
) -> list[Array]:
    """Return Newton's step as a row for each atom: the change of its mass, and then its shift."""
    x = measure.x
    count = len(x)
    stencil = _Stencil(evaluator, measure)
    atoms = stencil.atoms
    if not len(atoms):
        return []
    support = Support(evaluator.stand_in, np.vstack([x, stencil.points]))
    now = support.at(np.r_[measure.masses, np.zeros(len(atoms))])
    changes = Transfers.single(
        np.arange(len(support.points)),
        np.r_[np.full(count, WHOLE), atoms],
        np.r_[np.ones(count), 1 / stencil.shifts],
    )
    carried = measure.masses[atoms]
    factors = np.r_[np.ones(count), carried]
    hessian = support.hessian(now, changes, tolerance.scale) * np.outer(factors, factors)
    hessian[count:, count:] += carried[:, None] * stencil.own_hessian()
    gradient = np.r_[stencil.depths, carried * stencil.gradients[atoms, stencil.axes]]
    room = 0.0 if fixed_masses else 1.0
    low = np.r_[-room * measure.masses, np.clip(stencil.low, -1, 0)]
    high = np.r_[np.full(count, room), np.clip(stencil.high, 0, 1)]
    for step in model_step(hessian, gradient, low, high, count, tolerance.scale):
        # δF/δm changes by about the root of what F gains.
        if -gradient @ step > tolerance.gap**2 / tolerance.scale:
            direction = np.zeros((count, 1 + x.shape[1]))
            direction[:, 0] = step[:count]
            direction[atoms, 1 + stencil.axes] = step[count:] * stencil.lengths
            return [direction]
    return []


def relocated(
    evaluator: Evaluator, measure: Atoms, tolerance: Tolerance, steps: int,
    fixed_masses: bool = False,
) -> Atoms:  # fmt: skip
    """Take Newton's steps in the atoms' places and masses together."""
    domain = evaluator.domain

    def directions(now: Atoms) -> list[Array]:
        return _joint_step(evaluator, now, tolerance, fixed_masses)

    def tried(now: Atoms, direction: Array) -> tuple[Atoms, float]:
        masses = now.masses + direction[:, 0]
        kept = masses > 1e-9 * now.masses
        x = domain.confined(domain.projected(now.x + direction[:, 1:]))
        trial = evaluator.follow(x[kept], masses[kept] / masses[kept].sum())
        return trial, now.value + tolerance.slack(now) - trial.value

    start = evaluator.follow(measure.x, measure.masses)
    least_gain = 2 * tolerance.slack(start) + _SETTLED * tolerance.gap
    return newton(start, directions, tried, steps, least_gain, _HALVINGS).state


def _pairs(evaluator: Evaluator, x: Array) -> Array:
    """Pair atoms with their nearest others, the closest first, and none twice."""
    apart, others = _nearest(evaluator, x)
    pairs = {tuple(sorted((i, int(others[i])))): None for i in np.argsort(apart).tolist()}
    return np.array(list(pairs))


def _apart(pairs: Array, order: Array) -> list[int]:
    """Return those of some pairs, in an order, that share no atom with an earlier one."""
    chosen = []
    used: set[int] = set()
    for index in order.tolist():
        if used.isdisjoint(pairs[index]):
            used.update(pairs[index])
            chosen.append(index)
    return chosen


def _merged_once(evaluator: Evaluator, measure: Atoms, allowed: float) -> Atoms:
    x = measure.x
    pairs = _pairs(evaluator, x)
    weights = measure.masses[pairs]
    domain = evaluator.domain
    means = [domain.moments(x[pair], w[None])[0] for pair, w in zip(pairs, weights, strict=True)]
    centres = domain.projected(np.vstack(means))
    support = Support(evaluator.stand_in, np.vstack([x, centres]))
    now = support.at(np.r_[measure.masses, np.zeros(len(pairs))])
    places = len(x) + np.arange(len(pairs))
    values = support.values(now, Transfers(np.column_stack([places, places]), pairs, weights))
    chosen = _apart(pairs, np.argsort(values)[: np.sum(values <= now.value + allowed)])
    while chosen:
        kept = np.setdiff1d(np.arange(len(x)), pairs[chosen])
        masses = np.r_[measure.masses[kept], weights[chosen].sum(axis=1)]
        trial = evaluator.follow(np.vstack([x[kept], centres[chosen]]), masses)
        if trial.value <= measure.value + allowed:
            return trial
        chosen = chosen[: len(chosen) // 2]
    return measure


def merged(
    evaluator: Evaluator, measure: Atoms, tolerance: Tolerance, allowance: float = 0.0
) -> Atoms:
    """Join atoms with their nearest neighbours, at their centre of mass, where F does not rise."""
    while len(measure.x) > 1:
        before = measure
        measure = _merged_once(evaluator, measure, allowance + tolerance.slack(measure))
        if measure is before:
            break
    return measure


def fewer(evaluator: Evaluator, measure: Atoms, tolerance: Tolerance, steps: int) -> Atoms:
    """Merge atoms boldly and move the rest, if that ends with an F as low.

    Where F is flat, a few near atoms often stand in for one.
    """
    tried = len(measure.x)
    for allowance in _ALLOWANCES if len(measure.x) <= _FEW else ():
        trial = merged(evaluator, measure, tolerance, allowance * tolerance.scale)
        if len(trial.x) < len(measure.x) and len(trial.x) != tried:
            tried = len(trial.x)
            trial = relocated(evaluator, trial, tolerance, steps)
            trial = reweighed(evaluator, trial, trial.x[:0], tolerance)
            if trial.value <= measure.value + tolerance.gap / 1000 + tolerance.slack(measure):
                return trial
    return measure
