"""Random faults of mixed kinds, after which the results must have the bits of an unbroken run."""

import collections
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import efpcli
from benchmarks.common import SCRATCH

sys.path.append(TESTS := str(Path(__file__).parents[1] / "tests"))
from helpers import EFP, assert_same_bits, started, wait_for

SIGNALS = ("KILL", "TERM", "INT", "HUP", "USR1", "USR2", "XCPU")
KINDS = (
    *SIGNALS,
    "passing I/O error",
    "lasting I/O error",
    "damage",
    "no standard error",
    "foreign lock",
)
_FAILING = """
import sys
sys.path.append(sys.argv.pop(1))
from faults import failing
from efpcli.cli.app import main
with failing(sys.argv[4], int(sys.argv.pop(1)), int(sys.argv.pop(1))):
    main()
"""
OFTEN = ["--checkpoint-seconds=0.02", "--threads=1"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def _saved(directory: Path) -> list[int]:
    """The epochs of the checkpoints that can be read, oldest first."""
    epochs = []
    for path in directory.glob("checkpoint*.npz"):
        with contextlib.suppress(Exception), np.load(path) as arrays:
            epochs.append(json.loads(arrays["record"].item())["progress"]["epoch"])
    return sorted(epochs)


def _strike(kind: str, directory: Path, rng: np.random.Generator) -> None:
    """Resume the run, and end it by this fault."""
    arguments = ["resume", directory, *OFTEN]
    before, command = _saved(directory), [*EFP, *arguments]
    if kind.endswith("I/O error"):
        count = 2 if kind.startswith("passing") else 10**9
        command = [sys.executable, "-c", _FAILING, TESTS, rng.integers(200), count, *arguments]
    elif kind == "damage" and len(before) == 2:
        newest = directory / "checkpoint.npz"
        newest.write_bytes(newest.read_bytes()[: rng.integers(2000)])
    elif kind == "foreign lock":
        (directory / ".lock").write_text("1\nelsewhere\n")
        os.utime(directory / ".lock", (0, 0))
    with started(*command, stdout=subprocess.DEVNULL) as process:
        if kind == "no standard error":
            process.stderr.close()
        wait_for(
            lambda: process.poll() is not None or max(_saved(directory), default=0) > before[-1]
        )
        if kind == "lasting I/O error":
            assert process.wait(60) in (1, 2)
        else:
            time.sleep(rng.uniform(0, 0.2))
            assert process.poll() is None, kind
            process.send_signal(getattr(signal, f"SIG{kind}" if kind in SIGNALS else "SIGKILL"))
            process.wait(60)
    assert _saved(directory)[-1] >= before[0 if kind == "damage" else -1], kind


def faults() -> None:
    """30 faults on 3 runs."""
    rng, struck = np.random.default_rng(0), collections.Counter()
    for number in range(3):
        folder, algorithm = Path(tempfile.mkdtemp(dir=SCRATCH)), ("efp", "mfl", "pda")[number % 3]
        whole, cut = folder / "whole", folder / "cut"
        command = [*EFP, "run", "sine", f"--seed={number}", f"--set=algorithm={algorithm}"]
        command.append("--set=outer.horizon=7000")
        subprocess.run([*command, f"--out={whole}"], check=True, **QUIET)
        with started(*command, f"--out={cut}", *OFTEN, **QUIET):
            wait_for(partial(_saved, cut))
        for kind in rng.choice(KINDS, 10):
            _strike(str(kind), cut, rng)
            struck[str(kind)] += 1
        subprocess.run([*EFP, "resume", cut], check=True, **QUIET)
        assert_same_bits(efpcli.load(whole), efpcli.load(cut))
    print(f"nothing lost, and the same bits, after {struck.total()} faults: {dict(struck)}")
