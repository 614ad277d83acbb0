"""Cells on this machine, in worker processes."""

import contextlib
import queue
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from efpcli import system
from efpcli.runs.options import Observer, Options
from efpcli.studies.job import Job, Outcomes, perform
from efpcli.studies.worker import Death, Worker


def _perform(job: Job, options: Options) -> str | None:
    system.hold_jax(options.threads)
    return perform(job, options)


def in_workers(
    jobs: list[Job], count: int, options: Options, name: Callable[[Job], str]
) -> Outcomes:
    observer = options.observer
    options = replace(options, threads=max(1, options.cores() // count), observer=Observer())
    answers: queue.Queue[tuple[Worker, Any]] = queue.Queue()
    waiting = jobs[::-1]
    workers = list[Worker]()
    busy: dict[Worker, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if len(workers) == len(busy):
                    workers.append(Worker(answers))
                worker = next(one for one in workers if one not in busy)
                busy[worker] = waiting.pop()
                worker.ask(_perform, busy[worker], options)
            observer.working("; ".join(map(name, busy.values()))[:100])
            # On Windows, a wait without an end would not notice Ctrl-C.
            with contextlib.suppress(queue.Empty):
                worker, answer = answers.get(timeout=0.5)
                if isinstance(answer, Death):
                    workers.remove(worker)
                if worker in busy:
                    yield busy.pop(worker), answer and str(answer)
    finally:
        for worker in workers:
            worker.stop()
        for worker in workers:
            worker.process.wait()
