"""Seeded mixtures and designs at the temperature 0."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import efpcli
from benchmarks.known import on_a_grid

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
    aims: np.ndarray | None = None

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
        return on_a_grid.criterion_of(self.criterion, table, masses, self.aims)[0]

    def on_grid(self):
        """The value of the best measure that a peer finds on the grid."""
        table = self.table(self.grid)
        if self.criterion == "likelihood":
            return self.value(self.grid, on_a_grid.active_set(table))
        if self.criterion == "E":
            return on_a_grid.least_eigenvalue(table)
        if self.criterion == "c":
            return on_a_grid.elfving(table, self.aims[:, 0])
        return on_a_grid.multiplicative(self.criterion, table, self.aims)


def mesh(low, high, side=None):
    axes = np.linspace(low, high, side or GRID[len(low)]).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))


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


EDGED = {
    "interval censoring": "1.0 * ((x[..., 0] > z[0]) & (x[..., 0] <= z[1]))",
    "current status": "np.where(z[1] > 0, 1.0 * (x[..., 0] <= z[0]), 1.0 * (x[..., 0] > z[0]))",
    "uniform noise": "np.where(abs(z[0] - x[..., 0]) < z[1], 0.5 / z[1], 0)",
    "triangular noise": "np.maximum(1 - abs(z[0] - x[..., 0]) / z[1], 0) / z[1]",
    "parabolic noise": "np.maximum(1 - ((z[0] - x[..., 0]) / z[1]) ** 2, 0) * 0.75 / z[1]",
    "falling density": "np.where(z[0] <= x[..., 0], 1 / x[..., 0], 0)",
    "delay": "stats.expon.pdf(z[0], x[..., 0], z[1])",
    "censored lifetime": "np.where(z[1] > 0, 1 / x[..., 0], 1) * np.exp(-z[0] / x[..., 0])",
}
"""Likelihoods of censored data, and kernels with edges."""


def _edged(rng, _):
    kind = str(rng.choice(list(EDGED)))
    count, scale = int(rng.integers(40, 400)), 10 ** rng.uniform(-2, 2)
    x = 3 + rng.gamma(rng.uniform(1, 6), 1, count) + rng.choice([0, 5], count)
    widths = rng.uniform(0.05, 1, count) * rng.uniform(0.2, 2)
    shares, looks = rng.random(count), rng.uniform(3, 15, count)
    lives = rng.exponential(x)
    z = {
        "interval censoring": [x - shares * widths, x + (1 - shares) * widths],
        "current status": [looks, x <= looks],
        "falling density": [shares * x + 0.1],
        "delay": [x + rng.exponential(widths), widths],
        "censored lifetime": [np.minimum(lives, looks) + 0.1, lives < looks],
    }.get(kind, [x + (2 * shares - 1) * widths, widths])
    z = scale * np.column_stack(z)
    low, high = 0.05 * scale, 1.5 * z.max() + 20 * scale
    source = f"dimension = 1\ndef feature(x, z):\n    return {EDGED[kind]}\n"
    exec(HEAD + source, space := {})
    edges = np.r_[z.ravel(), z[:, 0] - z[:, -1], z[:, 0] + z[:, -1]]
    grid = np.r_[np.linspace(low, high, 1000), edges * (1 - 1e-11), edges * (1 + 1e-11)]

    def table(points):
        return np.array([space["feature"](points, row) for row in z])

    problem = {"domain": {"kind": "box", "low": low, "high": float(high)}}
    return Drawn(kind, source, problem, z, np.unique(grid.clip(low, high))[:, None], table)


LOSSES = {
    "D": ["-np.linalg.slogdet(f)[1]", "-np.log(np.linalg.det(f))"],
    "A": ["np.trace(np.linalg.inv(f))", "np.sum(1 / np.linalg.eigvalsh(f))"],
    "I": ["np.trace(np.linalg.solve(f, K @ K.T))", "np.trace(K @ K.T @ np.linalg.inv(f))"],
    "c": ["K[:, 0] @ np.linalg.solve(f, K[:, 0])", "K[:, 0] @ np.linalg.inv(f) @ K[:, 0]"],
    "E": ["-np.linalg.eigvalsh(f)[0]", "-np.min(np.linalg.eigvalsh(f))"],
}
"""Each criterion as textbooks write it."""


def _design(rng, name, regressors, low, high, criteria="DAIcE"):
    """Return a design for a criterion. `regressors` is the source of a function of that name."""
    criterion = str(rng.choice(list(criteria)))
    exec(HEAD + regressors, space := {})
    grid = mesh(np.array(low), np.array(high))
    table = space["regressors"](grid)
    size = table.shape[1]
    aims = {
        "I": np.linalg.qr(table / np.sqrt(len(grid)), "r").T,
        "c": (np.eye(size)[rng.integers(size)] if rng.random() < 0.5 else rng.normal(size=size))[
            :, None
        ],
    }.get(criterion, np.eye(size))
    source = f"""dimension, K = {len(low)}, np.array({aims.tolist()})
{regressors}
def feature(x):
    return np.outer(regressors(x), regressors(x))
def loss(f):
    return {rng.choice(LOSSES[criterion])}
"""
    problem = {"domain": {"kind": "box", "low": [*map(float, low)], "high": [*map(float, high)]}}
    name = f"{criterion}-optimal {name} design"
    return Drawn(name, source, problem, None, grid, space["regressors"], criterion, aims)


def _regression(rng, d):
    link = rng.choice(["linear", "logistic", "poisson"])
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
    regressors = f"""P, B = np.array({powers.tolist()}), np.array({slopes.tolist()})
def regressors(x):
    r = np.array([np.prod(x**p, axis=-1) for p in P]).T
    return (r.T * ({information[link]})).T
"""
    return _design(rng, link, regressors, low, high)


CURVES = {
    "Emax": ("1 + 0 * t, t / (a + t), -t / (a + t) ** 2", 0, 10),
    "Michaelis and Menten": ("t / (a + t), -t / (a + t) ** 2", 0, 5),
    "two decays": (
        "np.exp(-a * t), -t * np.exp(-a * t), np.exp(-4 * a * t), -t * np.exp(-4 * a * t)", 0, 6,
    ),
    "absorption": (
        "np.exp(-a * t / 5) - np.exp(-3 * t), -t * np.exp(-a * t / 5), t * np.exp(-3 * t)", 0, 24,
    ),
    "growth": (
        "1 / (1 + np.exp(a - t)), 1 / (1 + np.cosh(a - t)), t / (1 + np.cosh(a - t))", -4, 8,
    ),
}  # fmt: skip
"""The gradients of nonlinear models in their parameters, and the ranges of t."""


def _nonlinear(rng, _):
    name = str(rng.choice(list(CURVES)))
    gradient, low, high = CURVES[name]
    regressors = f"def regressors(x):\n    t, a = x[..., 0], {rng.uniform(0.5, 2):.3f}\n"
    return _design(rng, name, f"{regressors}    return np.array([{gradient}]).T", [low], [high])


def _far(rng, d):
    """A polynomial on a range that lies up to five of its widths from the origin."""
    d = 1 + d % 2
    widths = 10 ** rng.uniform(0, 2, d)
    low = widths * rng.uniform(1, 5, d)
    degree = int(rng.integers(1, 4)) if d == 1 else 2
    powers = [p for p in mesh(np.zeros(d), np.full(d, degree), degree + 1) if p.sum() <= degree]
    regressors = f"P = np.array({np.array(powers, int).tolist()})\ndef regressors(x):\n"
    regressors += "    return np.array([np.prod(x**p, axis=-1) for p in P]).T"
    return _design(rng, "far polynomial", regressors, low, low + widths, "DDI")


FAMILIES = (_mixture, _regression, _edged, _nonlinear, _mixture, _regression, _far)


def draw(seed):
    """Return a mixture or a design, in 1 to 5 coordinates."""
    turn, place = divmod(seed, len(FAMILIES))
    drawn = FAMILIES[place](np.random.default_rng(seed), 1 + turn % 5)
    return drawn._replace(name=f"{drawn.name} in {drawn.grid.shape[1]}")
