"""`efp optimum`, a run's V^σ and its verdict, on problems whose V* is known.

The rows of a problem with one input are laid along a line in many inputs. The other directions of
the weights stay Gaussian, so V* is that of the one-input problem, which a grid gives.
"""

import tempfile
import time
from unittest import mock

import numpy as np

import efpcli
from benchmarks.common import SCRATCH, SINE_OPTIMUM, run, spread
from efpcli.compiler.kernel import compile_seconds
from efpcli.runs.plan import check
from efpcli.runs.verdicts.entropy_bound import tightened
from efpcli.spec.source import SpecSource, bundled_experiments

SEEDS = range(100, 110)
KINDS = (
    ("clipped_relu", "squared", 100, 2e-3),
    ("tanh", "squared", 5, 3e-3),
    ("sigmoid", "squared", 148, 3e-3),
    ("relu", "huber", 20, 1e-2),
    ("softplus", "squared", 50, 5e-3),
    ("tanh", "cross_entropy", 30, 1e-2),
)
"""The activation, the loss, the inputs and the temperature."""
KINETIC = {"algorithm": "mfl", "inner.sampler": "underdamped", "inner.friction": "auto"}


def optimum_of(spec, data=None, **options):
    return efpcli.optimum(
        spec, data=data, out=tempfile.mkdtemp(dir=SCRATCH), progress=False, **options
    )


def along_a_line(t, inputs, rng):
    direction = rng.normal(size=inputs)
    return np.outer(t, direction / np.linalg.norm(direction))


def known_problem(kind, seed):
    """The spec, the data and V*. Every seed draws other data."""
    (activation, loss, inputs, temperature), rng = kind, np.random.default_rng(seed)
    t = rng.uniform(-1.5, 1.5, 100)
    y = np.sin(rng.uniform(0.8, 1.6) * t + rng.uniform(0, 3)) + 0.1 * rng.normal(size=100)
    y = y + 0.3 * rng.normal(size=100) > np.median(y) if loss == "cross_entropy" else y
    problem = {"data": {"validation": 0, "standardize": False}, "loss": loss}
    spec = {"problem": problem | {"model": {"activation": activation}, "temperature": temperature}}
    best = optimum_of(spec, (t, y)).final
    assert best["method"] == "quadrature"
    return spec, (along_a_line(t, inputs, rng), y), best["free_energy"]


def interval() -> None:
    """`efp optimum` with its defaults, as ratios to V*. Ten seeds of each kind."""
    for kind in KINDS:
        rows = []
        for seed in SEEDS:
            spec, data, best = known_problem(kind, seed)
            found = optimum_of(spec, data, seed=seed)
            ends = [found.final[key] or np.nan for key in ("lower", "free_energy", "upper")]
            rows.append([*np.divide(ends, best), found.report["seconds"]["total"]])
        lower, estimate, upper, time = np.array(rows).T
        print(
            kind, f"holds V* in {np.sum((lower <= 1) & (upper >= 1))} of {len(rows)};",
            f"width {spread(upper - lower, '.1%')}; estimate {spread(estimate - 1, '+.2%')};",
            f"{spread(time, '.1f')} s",
        )  # fmt: skip


def far_modes() -> None:
    """The sine along a line in 20 inputs, whose far modes no cooling finds. Ten seeds."""
    t, rows = np.arange(101) / 101, []
    spec = {"problem": {"data": {"validation": 0, "standardize": False}}}
    for seed in SEEDS:
        data = along_a_line(t, 20, np.random.default_rng(seed)), np.sin(2 * np.pi * t)
        found = optimum_of(spec, data, seed=seed)
        lower = -np.inf if found.final["lower"] is None else found.final["lower"]
        rows.append([lower, found.final["upper"], bool(found.warnings)])
    lower, upper, warned = np.array(rows).T
    print(f"V* = {SINE_OPTIMUM:.5f}; lower {spread(lower)}, upper {spread(upper)};", end=" ")
    print(
        f"holds V* in {np.sum((lower <= SINE_OPTIMUM) & (upper >= SINE_OPTIMUM))}, warns "
        f"in {warned.sum():.0f}"
    )


def settled() -> None:
    """Long runs, and their V^σ over V*. Then runs that are far above V*, and falling."""
    flagged, far = [], []
    for kind in KINDS:
        ratios = []
        for seed in SEEDS:
            spec, data, best = known_problem(kind, seed)
            # Six times the reference's relaxation time, in epochs of length 2 or less.
            method = KINETIC if seed % 2 else {"outer.horizon": 0.6 / kind[3]}
            result = run(spec, {"outer.horizon": 300} | method, data=data, seed=seed)
            ratios.append(result.final["free_energy"] / best)
            flagged.append(not result.final["settled"])
            early = {"initial_std": 2 + seed % 4, "outer.horizon": 0.01 * (1 + seed % 5) / kind[3]}
            result = run(
                spec, early | {"algorithm": ("efp", "mfl", "pda")[seed % 3]}, data=data, seed=seed
            )
            energy = result.metrics["free_energy"]
            if (
                energy[-1] > 1.25 * best
                and energy[-1] < energy[result.metrics["epoch"] * 2 <= result.report["epoch"]][-1]
            ):
                far.append(not result.final["settled"])
        print(kind, f"V^σ / V* = {spread(ratios, '.3f')}")
    for seed in SEEDS:
        for horizon in (1, 3, 10, 30, 100):
            result = run("sine", {"outer.horizon": horizon}, seed=seed)
            if result.final["free_energy"] > 1.25 * SINE_OPTIMUM:
                far.append(not result.final["settled"])
    print(f"flagged: {sum(flagged)} of {len(flagged)} long runs (target 1 in 10 at most),", end=" ")
    print(f"{sum(far)} of {len(far)} that are over 25% above V* (target 9 in 10)")


def quiet() -> None:
    """Seeds, of ten, on which a bundled experiment draws a warning."""
    for name in bundled_experiments():
        print(name, sum(bool(run(name, seed=seed).warnings) for seed in SEEDS), end="; ")
    print()


def jumps() -> None:
    """`sine-jumps` beside `sine`. Ten seeds, in turns."""
    results = {name: [] for name in ("sine", "sine-jumps")}
    for seed in SEEDS:
        for name, found in results.items():
            found.append(run(name, seed=seed))
    for name, found in results.items():
        gaps = (one.final["free_energy"] / SINE_OPTIMUM - 1 for one in found)
        print(
            f"{name}: {spread(gaps, '+.1%')} from V*, in "
            f"{spread(one.report['seconds']['solve'] for one in found)} s"
        )


def _arrival(result, loss):
    """The steps and seconds at which the validation loss stays under a value for three rows."""
    under = np.convolve(result.metrics["validation_loss"] <= loss, np.ones(3), "valid") == 3
    if not under.any():
        return np.inf, np.inf
    row = under.argmax()
    return result.metrics["gradient_evaluations"][row] / len(result.weights), result.metrics[
        "seconds"
    ][row]


def kinetic() -> None:
    """`teacher` with 20 inputs at the temperature 1e-4: the way to a validation loss of 0.008."""
    from benchmarks import own_peers

    problem = {"problem.data.inputs": 20, "problem.temperature": 1e-4, "particles": 1024}
    arrivals = [_arrival(run("teacher", problem | KINETIC, seed=seed), 0.008) for seed in SEEDS]
    steps, times = zip(*arrivals, strict=True)
    print(f"kinetic mfl: {spread(steps, ',.0f')} steps, {spread(times)} s")
    result = run("teacher", problem | {"outer.horizon": 8000})
    print("efp, one seed: {:,.0f} steps, {:.3g} s".format(*_arrival(result, 0.008)))
    data = check(SpecSource.read(result.directory).spec()).problem.data
    found = own_peers.plain_langevin(data, 1e-4, result.spec["inner"]["step"], 0.008)
    print(
        "plain mean-field Langevin in JAX, with the same step: {:,.0f} steps, {:.3g} s".format(
            *found
        )
    )


def bound() -> None:
    """The seconds that the bound on the entropy adds (target: 1, or a third of the run)."""
    wide = {"problem.data.inputs": 100, "outer.horizon": 100}
    for name, changes in (
        ("teacher", {}),
        ("penguins", {}),
        ("parity", {}),
        ("picture", {}),
        ("teacher", wide),
    ):
        spent = []

        def timed(*arguments, spent=spent):
            start = time.perf_counter() - compile_seconds()
            found = tightened(*arguments)
            spent.append(time.perf_counter() - compile_seconds() - start)
            return found

        with mock.patch("efpcli.runs.driver.tightened", timed):
            solve = run(name, changes).report["seconds"]["solve"]
        print(f"{name} {changes or ''}: {spent[0]:.2f} s, after {solve:.2f} s of solving")
