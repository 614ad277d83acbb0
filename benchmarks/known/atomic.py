"""Seeded mixtures and designs at the temperature 0, and solvers on a grid that owe us nothing."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import nnls

import efpcli

HEAD = "import numpy as np\nfrom scipy import stats\n"
GRID = {1: 2001, 2: 81, 3: 21, 4: 11, 5: 7}
"""Points along each coordinate."""


class Drawn(NamedTuple):
    name: str
    source: str
    problem: dict
    rows: np.ndarray | None
    grid: np.ndarray
    table: object
    """Takes points, and returns their likelihoods for each row, or else their regressors."""
    criterion: str = "likelihood"

    def solve(self, within, **options):
        folder = Path(tempfile.mkdtemp(dir=within))
        (folder / "model.py").write_text(HEAD + self.source)
        problem = {"model": {"kind": "python", "path": str(folder / "model.py")}, "temperature": 0}
        if self.rows is not None:
            header = ",".join(f"z{j}" for j in range(self.rows.shape[1]))
            np.savetxt(
                path := folder / "z.csv", self.rows, "%.17g", ",", header=header, comments=""
            )
            data = {"kind": "csv", "path": str(path), "validation": 0, "standardize": False}
            problem |= {"data": data, "loss": "negative_log"}
        spec = {"problem": problem | self.problem}
        return efpcli.optimum(spec, out=folder / "out", progress=False, **options)

    def value(self, points, masses):
        """F, by NumPy."""
        table = self.table(points)
        if self.criterion == "likelihood":
            return -np.log(table @ masses).mean()
        return _design(self.criterion, table, masses)[0]

    def on_grid(self):
        """The value of the best measure that a peer finds on the grid."""
        table = self.table(self.grid)
        if self.criterion == "likelihood":
            return self.value(self.grid, active_set(table))
        return self.value(self.grid, multiplicative(self.criterion, table))


def mesh(low, high, side=None):
    axes = np.linspace(low, high, side or GRID[len(low)]).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))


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
        root = np.linalg.cholesky(scaled.T @ scaled / rows + 1e-11 * np.eye(len(near))).T
        wanted = np.linalg.solve(root.T, 2 * gains[near] - 1 + 1e-11 * masses[near])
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


def _design(criterion, regressors, masses):
    """Return a design's criterion, and the gain that each point promises."""
    inverse = np.linalg.inv(regressors.T @ (masses[:, None] * regressors))
    turned = regressors @ inverse
    if criterion == "D":
        return np.linalg.slogdet(inverse)[1], np.sum(turned * regressors, axis=1)
    return np.trace(inverse), np.sqrt(np.sum(turned**2, axis=1))


def multiplicative(criterion, regressors, steps=1500):
    """Find a design by the rule of Silvey, Titterington and Torsney (1978)."""
    masses = np.full(len(regressors), 1 / len(regressors))
    for _ in range(steps):
        masses = masses * _design(criterion, regressors, masses)[1]
        masses = np.where(masses > 1e-100, masses / masses.sum(), 0)
    return masses


def _mixture(rng, d):
    count, scale = int(rng.integers(40, 400)), 10 ** rng.uniform(-2, 2)
    centres = rng.normal(size=(int(rng.integers(1, 6)), d)) * rng.uniform(1, 4)
    x = centres[rng.integers(len(centres), size=count)]
    x = x + rng.choice([0, 0.7]) * rng.normal(size=x.shape)
    kind = rng.choice(
        ["normal", "errors", "student", "poisson", "binomial", "decay" if d == 2 else "normal"]
    )
    problem, shift = {}, rng.choice([0, 30])
    if kind in ("normal", "student"):
        law = "norm.pdf(z, x, S)" if kind == "normal" else "t.pdf(z, 4, x, S)"
        noise = rng.normal(size=x.shape) if kind == "normal" else rng.standard_t(4, x.shape)
        z = scale * (x + noise + shift)
        low, high = z.min(axis=0), z.max(axis=0)
    elif kind == "errors":
        law, errors = "norm.pdf(z[..., :-1], x, z[..., -1:])", rng.uniform(0.4, 2, (count, 1))
        z = scale * np.hstack([x + errors * rng.normal(size=x.shape) + shift, errors])
        low, high = z.min(axis=0)[:-1], z.max(axis=0)[:-1]
    elif kind == "poisson":
        law, z = "poisson.pmf(z, x)", rng.poisson(2 * np.exp(x / 3)).astype(float)
        low, high = np.zeros(d), z.max(axis=0) + 1
    elif kind == "binomial":
        law, z = "binom.pmf(z, 12, x)", rng.binomial(12, stats.norm.cdf(x / 3)).astype(float)
        low, high = np.zeros(d), np.ones(d)
    else:  # a drug's concentration at three times, from its volume and its rate of clearance
        law = "norm.pdf(z, 10 / x[..., :1] * np.exp(-x[..., 1:] * np.array([0.5, 2, 6])), 0.3)"
        x, low, high = np.exp(x / 10) * [2, 0.3], np.array([0.4, 0.02]), np.array([10, 2])
        z = rng.normal(10 / x[:, :1] * np.exp(-x[:, 1:] * [0.5, 2, 6]), 0.3)
    if kind in ("poisson", "binomial", "decay"):
        problem["domain"] = {"kind": "box", "low": low.tolist(), "high": high.tolist()}
    source = f"dimension, S = {d}, {scale!r}\ndef feature(x, z):\n"
    source += f"    return np.prod(stats.{law}, axis=-1)\n"
    exec(HEAD + source, space := {})

    def table(points):
        return np.array([space["feature"](points, row) for row in z])

    return Drawn(f"{kind} mixture", source, problem, z, mesh(low, high), table)


def _regression(rng, d):
    criterion, link = (
        str(rng.choice(["D", "D", "A"])),
        rng.choice(["linear", "logistic", "poisson"]),
    )
    powers = np.vstack(
        [np.zeros(d), np.eye(d), rng.integers(0, 4 if d < 3 else 2, (3, d)), 2 * np.eye(d)[:2]]
    )
    powers = np.unique(powers.astype(int), axis=0)
    low, high = -rng.uniform(0.3, 2, d), rng.uniform(0.3, 2, d)
    slopes = (rng.normal(size=len(powers)) / 2 ** powers.sum(axis=1)).round(2)
    information = {
        "linear": "1",
        "logistic": "1 / (2 * np.cosh(r @ B / 2))",
        "poisson": "np.exp(r @ B / 2)",
    }
    loss = "-np.linalg.slogdet(f)[1]" if criterion == "D" else "np.trace(np.linalg.inv(f))"
    source = f"""dimension, P, B = {d}, np.array({powers.tolist()}), np.array({slopes.tolist()})
def regressors(x):
    r = np.array([np.prod(x**p, axis=-1) for p in P]).T
    return (r.T * ({information[link]})).T
def feature(x):
    return np.outer(regressors(x), regressors(x))
def loss(f):
    return {loss}
"""
    exec(HEAD + source, space := {})
    problem = {"domain": {"kind": "box", "low": low.tolist(), "high": high.tolist()}}
    name = f"{criterion}-optimal {link} design"
    return Drawn(name, source, problem, None, mesh(low, high), space["regressors"], criterion)


def draw(seed):
    """Return a mixture or a design, in 1 to 5 coordinates."""
    drawn = (_mixture, _regression)[seed % 2](np.random.default_rng(seed), 1 + seed // 2 % 5)
    return drawn._replace(name=f"{drawn.name} in {drawn.grid.shape[1]}")
