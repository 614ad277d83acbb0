"""Solvers for mixtures and designs on a fixed grid, which owe us nothing."""

import numpy as np
from scipy.optimize import linprog, nnls


def em(likelihoods, enough, most):
    """Return the masses once EM has brought F to `enough` or run out of steps, and the steps."""
    masses = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for step in range(most):
        f = likelihoods @ masses
        if step % 10 == 0 and -np.log(f).mean() <= enough:
            break
        masses = masses * ((1 / f) @ likelihoods) / len(f)
        masses[masses < 1e-200] = 0  # subnormal numbers are slow
    return masses, step + 1


def active_set(likelihoods, gap=1e-8):
    """Maximise a mixture's likelihood by sequential quadratic programs on a growing support.

    This is the method of mixsqp (Kim, Carbonetto, Stephens and Anitescu, 2020) and of Wang (2007).
    """
    rows, count = likelihoods.shape
    masses = em(likelihoods, -np.inf, 10)[0]
    start = np.random.default_rng(0).choice(count, 40, p=masses)
    start = np.union1d(start, likelihoods[np.argsort(likelihoods @ masses)[:20]].argmax(axis=1))
    masses = np.isin(np.arange(count), start) / len(start)
    for _ in range(300):
        held = np.flatnonzero(masses)
        f = np.maximum(likelihoods[:, held] @ masses[held], 1e-100)
        gains = (1 / f) @ likelihoods / rows
        if gains.max() < 1 + gap:
            break
        if gains.max() > 10:  # a row without an atom is beyond the quadratic model
            masses *= 1 - 1 / rows
            masses[gains.argmax()] += 1 / rows
            continue
        above = np.flatnonzero(gains > 1)
        near = np.union1d(held, above[np.argsort(-gains[above])][:: 1 + len(above) // 30])
        scaled = likelihoods[:, near] / f[:, None]
        bends = scaled.T @ scaled / rows
        ridge = 1e-11 * np.maximum(np.diag(bends), 1)
        root = np.linalg.cholesky(bends + np.diag(ridge)).T
        wanted = np.linalg.solve(root.T, 2 * gains[near] - 1 + ridge * masses[near])
        way = nnls(root, wanted, maxiter=50 * len(near))[0]
        way = way / way.sum() - masses[near]
        change, share = scaled @ way, 1.0
        while (
            share > 1e-9
            and np.log(np.maximum(1 + share * change, 1e-300)).mean() < share * change.mean() / 4
        ):
            share /= 2
        masses[near] = np.maximum(masses[near] + share * way, 0)
    return masses / masses.sum()


def criterion_of(name, regressors, masses, aims):
    """Return a design's criterion, and the gain that each point promises.

    A, I and c are the summed variances of the estimates of `aims`, which has a column for each. A
    factorisation of the regressors keeps twice the digits that their information matrix would.
    """
    root = np.linalg.qr(np.sqrt(masses)[:, None] * regressors, "r")
    if len(root) < len(root.T):  # a c-optimal design may have fewer points than parameters
        wanted = np.linalg.lstsq(root.T, aims)[0]
        is_estimable = np.linalg.norm(root.T @ wanted - aims) < 1e-7 * np.linalg.norm(aims)
        return np.sum(wanted**2) if is_estimable else np.inf, None
    if name == "E":
        return -(np.linalg.svd(root)[1][-1] ** 2), None
    whitened = np.linalg.solve(root.T, regressors.T)
    if name == "D":
        return -2 * np.log(abs(np.diag(root))).sum(), np.sum(whitened**2, axis=0)
    wanted = np.linalg.solve(root.T, aims)
    return np.sum(wanted**2), np.linalg.norm(wanted.T @ whitened, axis=0)


def multiplicative(name, regressors, aims, steps=1500):
    """Return the criterion that the rule of Silvey, Titterington and Torsney (1978) reaches."""
    masses = np.full(len(regressors), 1 / len(regressors))
    for _ in range(steps):
        masses = masses * criterion_of(name, regressors, masses, aims)[1]
        masses = np.maximum(masses / masses.sum(), 1e-100)
    return criterion_of(name, regressors, masses, aims)[0]


def elfving(regressors, aim):
    """Return the least variance of one combination of the parameters, by Elfving's theorem."""
    basis, root = np.linalg.qr(regressors)
    wanted = np.linalg.solve(root.T, aim)
    size = np.linalg.norm(wanted)
    found = linprog(
        np.ones(2 * len(basis)), A_eq=np.hstack([basis.T, -basis.T]), b_eq=wanted / size
    )
    return (size * found.fun) ** 2


def least_eigenvalue(regressors, steps=3000):
    """Return minus the best least eigenvalue met by multiplicative steps on ever higher powers."""
    masses = np.full(len(regressors), 1 / len(regressors))
    best = 0.0
    for power in np.geomspace(1, 300, steps):
        values, vectors = np.linalg.eigh(regressors.T @ (masses[:, None] * regressors))
        best = max(best, values[0])
        gains = (regressors @ vectors) ** 2 @ (values[0] / values) ** (power + 1)
        masses = np.maximum(masses * gains ** (1 / (power + 1)), 1e-100)
        masses /= masses.sum()
    return -best
