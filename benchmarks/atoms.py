"""The temperature 0: whether the atoms are right, and their time beside solvers on a grid."""

import tempfile

import numpy as np

import efpcli
from benchmarks.common import SCRATCH, process, seconds, spread
from benchmarks.known import atomic

FIRST_SEED, PROBLEMS = 100, 50
"""The search was developed on earlier seeds."""


def atoms():
    """The atoms of random mixtures and designs, against another solver on a fine grid."""
    gaps, leads, warned = [], [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + PROBLEMS):
        drawn = atomic.draw(seed)
        found = drawn.solve(SCRATCH)
        ours, theirs = drawn.value(found.atoms[:, 1:], found.atoms[:, 0]), drawn.on_grid()
        gaps.append(ours - found.final["lower"])
        leads.append(theirs - ours)
        warned += bool(found.warnings)
        if leads[-1] < -1e-7 or found.final["lower"] > theirs or not 0 <= gaps[-1] < 1e-5:
            print(f"  seed {seed}, {drawn.name}: gap {gaps[-1]:.2g}, lead {leads[-1]:.2g}")
    print(f"  certified gap {spread(gaps, '.1g')}; the grid's F less ours {spread(leads, '.1g')}")
    print(f"  {warned} of {PROBLEMS} warned")


def _normal_means(count, dimension):
    """Write rows whose means are 0 or, for a quarter, normal about 3. Returns them and a spec."""
    rng = np.random.default_rng(count + dimension)
    rows = rng.normal(3, 1, (count, dimension)) * (rng.random((count, 1)) < 0.25)
    rows += rng.normal(size=rows.shape)
    header = ",".join("abc"[:dimension])
    np.savetxt(SCRATCH / "means.csv", rows, "%.17g", ",", header=header, comments="")
    (spec := SCRATCH / "means.yaml").write_text(
        "problem:\n  data: {kind: csv, path: means.csv, validation: 0, standardize: false}\n"
        "  model: {kind: mixture, bandwidth: 1}\n  temperature: 0\n"
    )
    return rows, spec


def _likelihoods(rows, grid):
    table = rows @ grid.T
    table -= np.sum(grid**2, axis=1) / 2 + rows.shape[1] * np.log(2 * np.pi) / 2
    table -= np.sum(rows**2, axis=1, keepdims=True) / 2
    return np.exp(np.maximum(table, -300, out=table), out=table)


def _beside_a_grid(dimension, count=10_000):
    rows, spec = _normal_means(count, dimension)
    grid = atomic.mesh(rows.min(axis=0), rows.max(axis=0), {1: 300, 2: 18, 3: 7}[dimension])
    for _ in range(2):
        ours = efpcli.optimum(spec, out=tempfile.mkdtemp(dir=SCRATCH), progress=False)
    table, found = _likelihoods(rows, grid), {}
    convex = seconds(lambda: found.update(masses=atomic.active_set(_likelihoods(rows, grid))))
    best = -np.log(table @ found["masses"]).mean()
    slow = seconds(lambda: found.update(em=atomic.em(table, best + 1e-5, 20_000)))
    print(
        f"  {dimension} coordinates: ours {ours.report['seconds']['total']:.2f} s; convex solver"
        f" {convex:.2f} s, and {count * (best - ours.final['upper']):.2g} lower in log-likelihood;"
        f" EM {slow:.1f} s and {found['em'][1]} steps to within 1e-5 of the grid's best"
    )


def mixtures():
    """Whole commands at the temperature 0; and 10,000 normal means beside a grid of 300 points."""
    for name in ("galaxies", "claims", "design"):
        times = [process("optimum", name)[0] for _ in range(4)][1:]
        print(f"  {name}: {spread(times)} s")
    for count in (25_000, 100_000, 400_000):
        spec = _normal_means(count, 1)[1]
        took, peak = process("optimum", spec, "--out", out := SCRATCH / f"means{count}")
        final = efpcli.load(out).final
        gap = final["upper"] - final["lower"]
        print(f"  {count:,} rows: {took:.1f} s, {peak:.0f} MB, gap {gap:.1g}")
    for dimension in (1, 2, 3):
        _beside_a_grid(dimension)
