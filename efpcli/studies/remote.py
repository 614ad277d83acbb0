"""A Dask worker's side of a cluster. Only plain text and bytes travel, so systems may differ.

A task is one leg of a cell: it runs for some minutes at most, and returns the run's files. It does
so in a process of its own, so that a cell which runs out of memory takes no neighbour with it.
"""

import contextlib
import math
import os
import queue
import socket
import tempfile
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from efpcli import system
from efpcli.errors import EfpError, Stopped
from efpcli.jit.compiler.fingerprint import digest, of_sources
from efpcli.jit.kernels import machine
from efpcli.runs.frozen import Frozen
from efpcli.runs.options import Options
from efpcli.spec.schema import Spec
from efpcli.store import directory as names
from efpcli.store.files import read_bytes, write_bytes
from efpcli.studies.job import Job, perform
from efpcli.studies.worker import Death, Worker

Files = dict[str, bytes]
Leg = dict[str, Any]
_stopped: set[str] = set()
"""The studies whose legs are to save and return."""
_own = threading.local()
"""Each thread of the Dask worker keeps its process."""


def describe() -> tuple[str, str]:
    """Return its code, and a name that workers share if they share their cores."""
    task = [os.environ.get(f"SLURM_{name}") for name in ("JOB_ID", "STEP_ID", "PROCID")]
    own_task = task if "SLURM_CPUS_PER_TASK" in os.environ else None
    cores = sorted(getattr(os, "sched_getaffinity", lambda pid: ())(0))
    return of_sources(), digest(socket.gethostname(), own_task, cores)


def stop(study: str) -> None:
    _stopped.add(study)


def pack(home: Path) -> Files:
    files = (path for path in home.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(home).as_posix(): read_bytes(path) for path in files}


def unpack(files: Files, home: Path) -> None:
    """Write a run's files.

    The older checkpoint comes before the newer, and last what marks a cell as begun or done.
    """
    last = [*names.CHECKPOINTS[::-1], names.ENCODING, *map(names.REPORTS.get, ("optimum", "run"))]
    for name in sorted(files, key=lambda name: last.index(name) if name in last else -1):
        if not (home / name).resolve().is_relative_to(home.resolve()):
            raise EfpError(f"a worker sent a file outside its run: {name}")
        write_bytes(home / name, files[name])


def _perform(leg: Leg, inputs: Files, scratch: str, memory: int) -> tuple[str | None, Files]:
    machine.granted_memory[:] = [memory]
    with tempfile.TemporaryDirectory(prefix="efp-", dir=scratch) as folder:
        home = Path(folder, "run")
        kept = Path(folder, "inputs")
        unpack(inputs, kept)
        unpack(leg["begun"], home)
        spec = Spec.model_validate(leg["spec"])
        spec = spec.changed({key: kept / path for key, path in spec.files().items()})
        options = Options(**leg["options"])
        options = replace(
            options, threads=options.threads or max(1, machine.available_cores() // leg["sharing"])
        )
        system.hold_jax(options.threads)
        error = None
        with contextlib.suppress(Stopped):
            error = perform(Job.of(spec, home, Frozen(*leg["frozen"]), leg["is_optimum"]), options)
        for name, shown in leg["shown"].items():
            error = error and error.replace(str(kept / name), shown)
        return error, pack(home)


def _resident(worker: Worker) -> float:
    with contextlib.suppress(psutil.Error):
        return float(psutil.Process(worker.process.pid).memory_info().rss)
    return 0.0


def run_leg(leg: Leg, inputs: Files) -> tuple[str | None, Files]:
    """Do one leg of a cell, and return its error, if any, and the run's files."""
    import distributed

    host = distributed.get_worker()
    if leg["study"] in _stopped:
        return None, {}
    if getattr(_own, "worker", None) is None or _own.worker.process.poll() is not None:
        _own.worker = Worker(queue.Queue())
    worker = _own.worker
    memory = host.memory_manager.memory_limit or 0
    with tempfile.TemporaryDirectory(
        prefix="efp-", dir=host.local_directory, ignore_cleanup_errors=True
    ) as scratch:
        worker.ask(_perform, leg, inputs, scratch, memory)
        while True:
            with contextlib.suppress(queue.Empty):
                answer = worker.answers.get(timeout=0.05)[1]
                return (str(answer), {}) if isinstance(answer, Death) else answer
            if _resident(worker) > (memory or math.inf):
                _own.worker = None
                worker.process.kill()
                worker.process.wait()
                return (
                    f"it ran out of memory: the worker's --memory-limit is {memory / 1e9:.2g} GB",
                    {},
                )
            if leg["study"] in _stopped or host.status.name in ("closing", "closed"):
                _own.worker = None
                worker.stop()
