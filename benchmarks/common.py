"""Running the product and timing it."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import efpcli

_folder = tempfile.TemporaryDirectory(prefix="efp-bench-")
SCRATCH = Path(_folder.name)
OPTIMA = json.loads((Path(__file__).parents[1] / "tests/optima.json").read_text())
SINE_OPTIMUM = OPTIMA[2]["free_energy"]

# A small process starts the command, because a child's peak memory starts at its parent's.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / 1024)
sys.exit(bool(status))
"""


def run(spec: Any, changes: dict[str, Any] | None = None, **options: Any) -> efpcli.Run:
    return efpcli.run(
        spec, overrides=changes, out=tempfile.mkdtemp(dir=SCRATCH), progress=False, **options
    )


def solve_seconds(changes: dict[str, Any]) -> float:
    """Of the paper's schedule."""
    return float(run("sine-paper", changes).report["seconds"]["solve"])


def process(*arguments: object, **environment: str) -> tuple[float, float]:
    """Seconds and peak megabytes of one `efp` command."""
    return whole_command(Path(sys.executable).with_name("efp"), *arguments, **environment)


def whole_command(*words: object, **environment: str) -> tuple[float, float]:
    """Seconds and peak megabytes of any command."""
    command = [sys.executable, "-c", _MEASURE, *map(str, words)]
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its byte code
    done = subprocess.run(
        command, cwd=SCRATCH, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, megabytes = map(float, done.stdout.split())
    return seconds, megabytes


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_flops() -> float:
    """Of NumPy's product of float32 matrices, on all cores."""
    square = np.ones((2048, 2048), np.float32)
    return 2 * 2048**3 / min(seconds(lambda: square @ square) for _ in range(5))


def in_turns(contenders: dict[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The median of each. They take turns, so that a busy moment hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            time.sleep(0.2)  # until the last one's threads have stopped spinning
            times[name].append(contender())
    return {name: statistics.median(values) for name, values in times.items()}


def spread(values: Iterable[float], form: str = ".3g") -> str:
    ordered = sorted(values)
    return f"{statistics.median(ordered):{form}} [{ordered[0]:{form}}, {ordered[-1]:{form}}]"
