"""A peer: Wang's constrained Newton method for normal means with unequal errors, in plain NumPy.

Run as a script on a table of z and s, it prints F and its gap. It imports nothing of ours.
"""

import sys

import numpy as np
from scipy.optimize import nnls


def solve(z, s, gap=1e-7):
    def features(x):
        table = np.subtract.outer(x, z) / s
        return np.exp(-0.5 * table * table) / (s * np.sqrt(2 * np.pi))

    grid = np.linspace(z.min(), z.max(), 100)
    on_grid = features(grid)
    x = grid[::8]
    masses = np.full(len(x), 1 / len(x))
    f = masses @ features(x)
    while True:
        gains = np.r_[-np.inf, on_grid @ (1 / f), -np.inf]
        new = grid[(gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:])]
        for _ in range(3):
            shares, pulls = features(new) / f, (z - new[:, None]) / s**2
            bends = np.sum(shares * (pulls**2 - s**-2), axis=1)
            steps = np.sum(shares * pulls, axis=1) / abs(bends)
            new = new + steps.clip(grid[0] - grid[1], grid[1] - grid[0])
        x, masses = np.r_[x, new], np.r_[masses, 0 * new]
        scaled = features(x) / f
        gains = scaled.mean(axis=1)
        if gains.max() - 1 < gap:
            return -np.log(f).mean(), gains.max() - 1
        root = np.linalg.cholesky(scaled @ scaled.T / len(z) + 1e-12 * np.eye(len(x))).T
        aim = nnls(root, np.linalg.solve(root.T, 2 * gains - 1 + 1e-12 * masses), maxiter=1000)[0]
        way = aim / aim.sum() - masses
        change = way @ scaled
        share = min(1.0, 0.9 / max(-change.min(), 1e-300))
        while np.log1p(share * change).mean() < share * change.mean() / 3:
            share /= 2
        masses, f = masses + share * way, f * (1 + share * change)
        x, masses = x[masses > 0], masses[masses > 0]


if __name__ == "__main__":
    print(*solve(*np.loadtxt(sys.argv[1], delimiter=",", skiprows=1).T))
