"""How near the optimum each method comes, over many seeds. Figures are median [least, most]."""

import time

import numpy as np

from benchmarks.common import OPTIMA, SINE_LOSS, SINE_OPTIMUM, run, spread
from efpcli import Run
from efpcli.optimum.exact import solve
from efpcli.runs.options import Options, engine
from efpcli.runs.plan import check
from efpcli.spec.source import SpecSource


def _gaps(runs: list[Run], optimum: float | None = None) -> str:
    bests = [optimum or one.report["exact"]["free_energy"] for one in runs]
    gaps = [one.final["free_energy"] / best - 1 for one, best in zip(runs, bests, strict=True)]
    return (
        f"gap {spread(gaps, '+.1%')}, {spread(one.report['seconds']['solve'] for one in runs)} s, "
        f"{sum(bool(one.warnings) for one in runs)} of {len(runs)} warned"
    )


def _line(label: object, runs: list[Run], optimum: float | None = None) -> None:
    losses = spread(one.final["validation_loss"] for one in runs)
    print(f"{label}: validation loss {losses}, {_gaps(runs, optimum)}")


def convergence() -> None:
    """The sine problem, seeds 0 to 19."""
    _line("sine-paper", [run("sine-paper", seed=seed) for seed in range(20)], SINE_OPTIMUM)
    for name in ("efp", "mfl", "pda", "newton"):
        _line(name, [run("sine", {"algorithm": name}, seed=s) for s in range(20)], SINE_OPTIMUM)


def automatic() -> None:
    """sine.yaml with both steps `auto`, seeds 0 to 4."""
    for temperature in (1e-2, 5e-4, 1e-4):
        for name in ("efp", "mfl", "pda"):
            changes = {"problem.temperature": temperature, "algorithm": name}
            changes |= {"inner.step": "auto", "outer.step": "auto"}
            runs = [run("sine", changes, seed=seed, exact=True) for seed in range(5)]
            _line(f"{name} at {temperature:g} {list(runs[0].report['auto'].values())}", runs)


def exact() -> None:
    """The grid solver, without its cache, against independently computed optima."""
    for row in (OPTIMA[0], *OPTIMA):  # the first turn may compile
        source = SpecSource.read("sine").set("problem.temperature", row["temperature"], "")
        problem = check(
            source.set("problem.model.activation", row["activation"], "").spec()
        ).problem
        start = time.perf_counter()
        with engine(Options()) as team:
            found = solve(problem, team)
        error = found.final["free_energy"] / row["free_energy"] - 1
        print(f"{row['activation']} at {row['temperature']:g}: off by {error:+.3%}", end=" ")
        print(f"in {time.perf_counter() - start:.1f} s (target 0.1%, 10 s)")


def newton() -> None:
    """Against `efp exact`, with 4000 particles unless stated."""
    runs = [run("sine", {"algorithm": "newton"}, seed=seed) for seed in range(10)]
    losses = [one.final["validation_loss"] / SINE_LOSS - 1 for one in runs]
    print(f"1000 particles: loss {spread(losses, '+.1%')}, {_gaps(runs, SINE_OPTIMUM)}")
    linear = {"problem.model.kind": "linear"}
    for changes in (
        {},
        {"problem.temperature": 0.1},
        {"problem.temperature": 1e-4},
        {"problem.data.frequency": 2},
        {"problem.model.activation": "tanh", "problem.temperature": 2e-3},
        {"problem.model.activation": "sigmoid"},
        {"problem.data": {"kind": "teacher", "inputs": 1, "train": 200, "noise": 0.1}},
        {"problem.data": {"kind": "teacher", "inputs": 10, "noise": 0.1}} | linear,
        {"problem.data": {"kind": "teacher", "inputs": 30, "noise": 0.1}} | linear,
        {"problem.data": {"kind": "teacher", "inputs": 30}, "problem.temperature": 0.05} | linear,
    ):
        every = changes | {"algorithm": "newton", "particles": 4000}
        print(changes, _gaps([run("sine", every, seed=seed, exact=True) for seed in range(3)]))


def teacher() -> None:
    """teacher.yaml with 1000 particles, seed 0. V^σ is a lower bound, except for newton."""
    for inputs in (5, 20):
        for temperature in (1e-2, 1e-3, 1e-4):
            changes = {"problem.data.inputs": inputs, "problem.temperature": temperature}
            for name in ("efp", "newton"):
                one = run("teacher", changes | {"algorithm": name, "particles": 1000})
                print(
                    f"{inputs} inputs at {temperature:g}, {name}: "
                    f"V {one.final['free_energy']:.4g} ± {one.final.get('standard_error', 0):.1g}, "
                    f"validation loss {one.final['validation_loss']:.3g}, "
                    f"{one.report['seconds']['solve']:.1f} s, {len(one.warnings)} warnings"
                )


def race() -> None:
    """Seconds of solving to come within 3% of V* on sine.yaml, with 30 s allowed. Seed 0."""
    for name in ("efp", "mfl", "pda", "newton"):
        one = run("sine", {"algorithm": name})
        while name != "newton" and one.report["seconds"]["solve"] < 30:
            horizon = one.spec["outer"]["horizon"] * 40 / one.report["seconds"]["solve"]
            one = run("sine", {"algorithm": name, "outer.horizon": horizon})
        seconds = one.metrics["seconds"]
        gaps = one.metrics["free_energy"][seconds <= 30] / SINE_OPTIMUM - 1
        # One row's entropy is noisy, and newton's is provisional until its last.
        gaps = np.r_[[np.inf] * (len(gaps) - 1), gaps[-1]] if name == "newton" else _smooth(gaps)
        reached = np.flatnonzero(np.abs(gaps) <= 0.03)
        missed = f"not reached; best gap {gaps.min():.1%} in {min(seconds[-1], 30):.0f} s"
        print(f"{name}: {f'{seconds[reached[0]]:.2f} s' if len(reached) else missed}")


def _smooth(values: np.ndarray) -> np.ndarray:
    """The median of each row and the four before it."""
    padded = np.r_[[np.inf] * 4, values]
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
