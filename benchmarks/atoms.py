"""The temperature 0: whether the atoms are right, and their time beside other solvers."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import efpcli
from benchmarks.common import SCRATCH, in_turns, process, seconds, spread, whole_command
from benchmarks.known import atomic, on_a_grid
from benchmarks.trust import over_seeds

FIRST_SEED, PROBLEMS = 1000, 200
"""The search was developed on seeds below 200."""


def _judged(seed):
    drawn = atomic.draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        found = drawn.solve(folder, threads=1)
    lower = -np.inf if found.final["lower"] is None else found.final["lower"]
    ours, theirs = drawn.value(found.atoms[:, 1:], found.atoms[:, 0]), drawn.on_grid()
    gap = max(ours, found.final["upper"]) - lower
    return (
        f"seed {seed}, {drawn.name}",
        gap,
        theirs - ours,
        lower > min(theirs, ours),
        found.warnings,
    )


def atoms():
    """Random mixtures and designs, against solvers on a grid. SEEDS=FIRST,COUNT draws others."""
    found = []
    for one in over_seeds(_judged, FIRST_SEED, PROBLEMS):
        found.append(one)
        name, gap, lead, is_false, warnings = one
        if is_false or warnings or lead < -1e-6 or not gap < 1e-6:
            print(f"  {'FALSE ' * bool(is_false)}{name}: gap {gap:.2g}, lead {lead:.2g}", *warnings)
    _, gaps, leads, false, warnings = zip(*found, strict=True)
    print(f"  gap {spread(gaps, '.1g')}; the grid's F less ours {spread(leads, '.1g')}")
    print(f"  of {len(found)}: {sum(gap < 1e-6 for gap in gaps)} have a gap under 1e-6,", end=" ")
    print(f"{sum(false)} a false lower bound, and {sum(map(bool, warnings))} a warning")


MEANS = """import numpy as np
dimension = 1
def feature(x, z):
    return np.exp(-0.5 * ((z[0] - x[0]) / z[1]) ** 2) / (z[1] * np.sqrt(2 * np.pi))
"""
MIXSQP = """d <- read.csv('means.csv'); g <- seq(min(d$z), max(d$z), length.out = 300)
L <- dnorm(outer(d$z, g, '-') / d$s) / d$s
w <- mixsqp::mixsqp(L, control = list(verbose = FALSE))$x
cat(sprintf('%.12f', -mean(log(L %*% w))))"""


def _normal_means(count):
    """Write rows whose means are 0 or, for a quarter, normal about 3. Returns a spec."""
    rng = np.random.default_rng(count)
    errors = rng.uniform(0.5, 1.5, count)
    z = rng.normal(3, 1, count) * (rng.random(count) < 0.25) + errors * rng.normal(size=count)
    np.savetxt(SCRATCH / "means.csv", np.c_[z, errors], "%.6f", ",", header="z,s", comments="")
    (SCRATCH / "means.py").write_text(MEANS)
    (spec := SCRATCH / "means.yaml").write_text(
        "problem:\n  data: {kind: csv, path: means.csv, validation: 0, standardize: false}\n"
        "  model: {kind: python, path: means.py}\n  temperature: 0\n"
    )
    return spec


def _beside_mixsqp(value, count):
    """mixsqp is on conda-forge, as r-mixsqp. RSCRIPT may name its Rscript."""
    rscript = os.environ.get("RSCRIPT") or shutil.which("Rscript")
    if not rscript:
        print("    no Rscript, so no mixsqp")
        return
    done = []
    options = {"cwd": SCRATCH, "capture_output": True, "text": True, "check": True}
    took = seconds(lambda: done.append(subprocess.run([rscript, "-e", MIXSQP], **options)))
    loss = count * (float(done[0].stdout) - value)
    print(f"    mixsqp on 300 points: {took:.1f} s, and {loss:.2g} lower in log-likelihood")


def mixtures():
    """Whole commands on normal means with unequal errors, beside Wang's method in NumPy."""
    script = Path(__file__).with_name("normal_means.py")
    for count in (10_000, 100_000, 1_000_000):
        ours = ["optimum", _normal_means(count), "--out", SCRATCH / "means", "--overwrite"]
        peak = process(*ours)[1]
        contenders = {
            "ours": lambda ours=ours: process(*ours)[0],
            "NumPy": lambda: whole_command(sys.executable, script, "means.csv")[0],
        }
        times = in_turns(contenders, 1 if count > 100_000 else 5)
        final = efpcli.load(SCRATCH / "means").final
        print(
            f"  {count:,} rows: {times['ours']:.2f} s, {peak:.0f} MB, gap "
            f"{final['upper'] - final['lower']:.1g}; NumPy {times['NumPy']:.2f} s"
        )
        if count <= 100_000:
            _beside_mixsqp(final["upper"], count)


QUADRATIC = """import itertools, numpy as np
dimension = {factors}
def regressors(x):
    pairs = itertools.combinations_with_replacement(range(dimension), 2)
    return np.array([1 + 0 * x[0], *x, *(x[i] * x[j] for i, j in pairs)])
G = regressors(np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=dimension))).T)
K = np.linalg.cholesky(G @ G.T / G.shape[1])
def feature(x):
    return np.outer(regressors(x), regressors(x))
def loss(f):
    return {loss}
"""


def _design(source, domain):
    """Return the seconds of a design from an empty cache and from a full one, and its figures."""
    (SCRATCH / "design.py").write_text(source)
    settings = ["--set", "problem.temperature=0", "--set", f"problem.domain={domain}"]
    command = ["optimum", "design.py", *settings, "--out", SCRATCH / "design", "--overwrite"]
    cache = tempfile.mkdtemp(dir=SCRATCH)
    cold, *warm = (process(*command, EFP_CACHE_DIR=cache)[0] for _ in range(4))
    final = efpcli.load(SCRATCH / "design").final
    return f"cold {cold:.2f} s, warm {np.median(warm):.2f} s", final


def designs():
    """Full quadratic designs, beside 1500 multiplicative steps on three levels; and a long list."""
    for factors, name in itertools.product(range(2, 7), "DAI"):
        source = QUADRATIC.format(factors=factors, loss=atomic.LOSSES[name][0])
        times, final = _design(source, "{kind: box, low: -1, high: 1}")
        exec(source, space := {})
        table = space["regressors"](atomic.mesh(-np.ones(factors), np.ones(factors), 3).T).T
        aims = space["K"] if name == "I" else np.eye(table.shape[1])
        lead = on_a_grid.multiplicative(name, table, aims) - final["upper"]
        gap = final["upper"] - final["lower"]
        print(f"  {name} in {factors}: {times}, gap {gap:.1g}; the peer's F less ours {lead:.1g}")
    points = np.random.default_rng(1).normal(size=(50_000, 3))
    np.savetxt(SCRATCH / "list.csv", points, "%.3f", ",", header="a,b,c", comments="")
    source = (
        "import numpy as np\ndef feature(x): return np.outer(np.append(1, x), np.append(1, x))\n"
    )
    source += f"def loss(f): return {atomic.LOSSES['D'][0]}"
    times, final = _design(source, "{kind: points, path: list.csv}")
    print(f"  50,000 candidates: {times}, gap {final['upper'] - final['lower']:.1g}")
