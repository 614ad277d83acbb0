"""Whole processes: start-up, memory, scaling, checkpoints and sweeps."""

import statistics
import tempfile
from functools import partial

from benchmarks.common import SCRATCH, in_turns, process, solve_seconds


def _median(repeats: int, *arguments: object) -> str:
    process(*arguments)
    seconds, megabytes = zip(*(process(*arguments) for _ in range(repeats)), strict=True)
    return f"{statistics.median(seconds):.2f} s, {max(megabytes):.0f} MB"


def processes() -> None:
    """Median wall time with a warm cache, and peak memory."""
    print("efp --help:", _median(5, "--help"), "(target 0.4 s)")
    print("efp run sine-paper:", _median(5, "run", "sine-paper"), "(target 2 s, 400 MB)")
    print("efp run sine:", _median(5, "run", "sine"), "(target 3.5 s, 400 MB)")
    seconds, megabytes = process("run", "sine", EFP_CACHE_DIR=tempfile.mkdtemp(dir=SCRATCH))
    print(f"the same with an empty cache: {seconds:.1f} s, {megabytes:.0f} MB (target 20 s)")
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
