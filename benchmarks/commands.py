"""Whole processes: start-up, memory, scaling, checkpoints and sweeps."""

import io
import statistics
import subprocess
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import SCRATCH, in_turns, process, solve_seconds

FIRST_RELEASE = "75a1b69"


def _median(repeats: int, *arguments: object) -> str:
    process(*arguments)
    seconds, megabytes = zip(*(process(*arguments) for _ in range(repeats)), strict=True)
    return f"{statistics.median(seconds):.2f} s, {max(megabytes):.0f} MB"


def processes() -> None:
    """Median wall time with a warm cache, and peak memory."""
    print("efp --help:", _median(5, "--help"), "(target 0.4 s)")
    print("efp run sine-paper:", _median(5, "run", "sine-paper"), "(target 2 s, 400 MB)")
    print("efp run sine:", _median(5, "run", "sine"), "(target 3.5 s, 400 MB)")
    print("efp compare efp mfl pda:", _median(3, "compare", "efp", "mfl", "pda"), "(target 25 s)")


def scaling() -> None:
    """`seconds.solve` of sine-paper at other sizes. Median of 3."""
    for key, sizes in (("particles", (1000, 4000, 16000)), ("outer.horizon", (120, 480, 1920))):
        times = in_turns({str(size): partial(solve_seconds, {key: size}) for size in sizes}, 3)
        print(key, ", ".join(f"{size}: {time:.2f} s" for size, time in times.items()))
    for horizon in (120, 12000):
        peak = process("run", "sine-paper", "--set", f"outer.horizon={horizon}")[1]
        print(f"peak memory over {horizon * 5} epochs: {peak:.0f} MB")


def checkpoints() -> None:
    """The cost of one checkpoint, from a run that saves at every epoch."""
    for particles in (1000, 100_000):
        command = ("run", "sine-paper", "--set=outer.horizon=20", f"--set=particles={particles}")
        extra = process(*command, "--checkpoint-seconds=0")[0] - process(*command)[0]
        print(f"{particles} particles: {10 * extra:.0f} ms, {extra / 1000:.2%} of 10 s (target 2%)")


def sweep() -> None:
    """120 small cells. Median of 3."""
    command = ("sweep", "sine-paper", "--vary=particles=250,500,1000", "--seeds=40")

    def timed(workers: int) -> float:
        return process(*command, f"--workers={workers}", f"--threads={workers}")[0]

    times = in_turns({"one": partial(timed, 1), "two": partial(timed, 2)}, 3)
    print(f"one worker {times['one']:.1f} s, two {times['two']:.1f} s:", end=" ")
    print(f"{times['one'] / times['two']:.2f} times as fast (target 1.7)")


def _first_release() -> str:
    """Its package, from this repository's history."""
    folder, root = Path(tempfile.mkdtemp(dir=SCRATCH)), Path(__file__).parents[1]
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE], cwd=root, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return str(folder)


def release() -> None:
    """Whole commands, as ratios to the first release in the same run. Medians."""
    versions = {"now": {}, "then": {"PYTHONPATH": _first_release()}}

    def timed(command: str, cold: bool, environment: dict[str, str]) -> float:
        cache = tempfile.mkdtemp(dir=SCRATCH) if cold else str(SCRATCH / "warm")
        return process(*command.split(), EFP_CACHE_DIR=cache, **environment)[0]

    rows = np.random.default_rng(0).normal(size=(10**6, 6))
    np.savetxt(SCRATCH / "long.csv", rows, "%.17g", ",", header="a,b,c,d,e,y", comments="")
    (SCRATCH / "long.yaml").write_text(
        "problem: {data: {kind: csv, path: long.csv, target: y}}\nparticles: 16\n"
        "outer: {step: 1, horizon: 1}\ninner: {step: 1, batch: 100}"
    )
    for command, cold, rounds, target in (
        ("run sine", False, 9, 0.65),
        ("compare efp mfl pda", False, 3, 0.6),
        ("run teacher", True, 3, 0.5),
        ("run penguins", True, 3, 0.5),
        ("run long.yaml", False, 3, 1),
    ):
        contenders = {name: partial(timed, command, cold, one) for name, one in versions.items()}
        if not cold:
            in_turns(contenders, 1)
        times = in_turns(contenders, rounds)
        print(
            f"efp {command}{', with an empty cache' * cold}: {times['now']:.2f} s and",
            f"{times['then']:.2f} s, {times['now'] / times['then']:.2f} (target {target})",
        )
