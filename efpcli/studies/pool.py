"""Cells on this machine, in worker processes that start once.

`concurrent.futures` gives up on every cell when one worker dies, and cannot ask its workers to
save and stop.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import signal
import threading
from dataclasses import replace
from typing import Any

from efpcli import signals
from efpcli.errors import Stopped
from efpcli.runs.options import Observer, Options
from efpcli.studies.job import Job, Outcomes, perform


def _stop_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)


def _serve(pipe: Any, options: Options) -> None:
    with contextlib.suppress(Stopped, EOFError, OSError):
        signals.install()
        threading.Thread(target=_stop_with_parent, daemon=True).start()
        while True:
            pipe.send(perform(pipe.recv(), options))
    os._exit(0)


def _spawn(options: Options) -> tuple[Any, Any]:
    """Spawned, since a process with threads cannot be forked safely."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, options))
    # The worker inherits this, so Ctrl-C cannot catch it before it has its own handler.
    usual = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        process.start()
    finally:
        signal.signal(signal.SIGINT, usual)
    theirs.close()
    return ours, process


def in_workers(jobs: list[Job], workers: int, options: Options) -> Outcomes:
    options = replace(options, threads=max(1, options.cores() // workers), observer=Observer())
    waiting = jobs[::-1]
    processes: dict[Any, Any] = {}
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                idle = processes.keys() - busy.keys()
                if not idle:
                    processes.update([_spawn(options)])
                    continue
                pipe = idle.pop()
                busy[pipe] = waiting.pop()
                with contextlib.suppress(OSError):
                    pipe.send(busy[pipe])
            ready: list[Any] = multiprocessing.connection.wait(list(busy))
            for pipe in ready:
                try:
                    error = pipe.recv()
                except (EOFError, OSError):
                    processes[pipe].join()
                    error = f"its worker died (exit code {processes.pop(pipe).exitcode})"
                yield busy.pop(pipe), error
    finally:
        for process in processes.values():
            process.terminate()
        for process in processes.values():
            process.join()
