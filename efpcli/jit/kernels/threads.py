"""Threads that share a kernel's tasks, from Python or from inside another kernel.

A task kernel has the signature `(job, task, worker)`. Its result may depend on the task but
not on the worker, which only names scratch space; so any number of threads gives the same bits.

A mean-field Langevin step lasts some ten microseconds, less than waking a thread takes. So
helpers poll for work while it keeps coming, and sleep only after a pause. Each worker has a
share of the tasks, which keeps its particles in its own cache, and then takes from the others.
"""

import contextlib
import functools
import importlib
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from efpcli import signals, system
from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel, inline
from efpcli.jit.compiler.primitives import atomic_add, atomic_load, atomic_store, call
from efpcli.jit.compiler.signature import Ints, Struct, aligned_zeros

# Words of the queue, spaced so that threads do not fight over a cache line.
_LINE = 16
_KERNEL, _JOB, _DONE, _BUSY, _SHARES = 0, 1, _LINE, 2 * _LINE, 3 * _LINE
_LOW_HALF = 2**32 - 1
_POLLS_BEFORE_YIELD = 2000
"""Some microseconds: about the pause between two kernels of a step."""
_POLLS_BEFORE_SLEEP = _POLLS_BEFORE_YIELD + 1000
_SLICE_SECONDS = 0.1
"""The longest that a signal should wait."""
_WORTH_SHARING = 1e-4
"""Seconds in a round, above which sharing it is always the quicker way."""


@dataclass
class TaskQueue(Struct):
    """What the workers share. A share is one word: its end, and below that its next task."""

    words: Ints
    workers: int
    yield_core: int


@inline
def _has_tasks(share: int) -> bool:
    return share & _LOW_HALF < share >> 32


@inline
def _work(queue: TaskQueue, worker: int) -> None:
    words = queue.words
    done = 0
    for turn in range(queue.workers):
        slot = _SHARES + (worker + turn) % queue.workers * _LINE
        while _has_tasks(atomic_load(words, slot)):
            claim = atomic_add(words, slot, 1)
            # The kernel and the job are read after the claim: they cannot change until it is done.
            if _has_tasks(claim):
                call(words[_KERNEL], words[_JOB], claim & _LOW_HALF, worker)
                done += 1
    atomic_add(words, _DONE, done)


@inline
def share_out(queue: TaskQueue, kernel: int, job: int, first: int, last: int) -> None:
    """Run tasks `first` to `last` (exclusive) of a kernel, and return when all are done."""
    count = last - first
    if count == 1 or queue.workers == 1:
        for task in range(first, last):
            call(kernel, job, task, 0)
        return
    words = queue.words
    words[_KERNEL] = kernel
    words[_JOB] = job
    goal = atomic_load(words, _DONE) + count
    for worker in range(queue.workers - 1, -1, -1):
        start = first + count * worker // queue.workers
        end = first + count * (worker + 1) // queue.workers
        atomic_store(words, _SHARES + worker * _LINE, end << 32 | start)
    _work(queue, 0)
    polls = 0
    while atomic_load(words, _DONE) < goal:
        polls += 1
        if polls > _POLLS_BEFORE_YIELD:
            call(queue.yield_core)


@Kernel
def lead(queue: TaskQueue, kernel: int, job: int, first: int, last: int) -> None:
    atomic_store(queue.words, _BUSY, 1)
    share_out(queue, kernel, job, first, last)
    atomic_store(queue.words, _BUSY, 0)


@Kernel
def assist(queue: TaskQueue, worker: int) -> None:
    polls = 0
    while polls < _POLLS_BEFORE_SLEEP or atomic_load(queue.words, _BUSY):
        polls += 1
        if _has_tasks(atomic_load(queue.words, _SHARES + worker * _LINE)):
            _work(queue, worker)
            polls = 0
        elif polls > _POLLS_BEFORE_YIELD:
            call(queue.yield_core)


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


@functools.cache
def _pools() -> Any:
    """Find the BLAS libraries. SciPy's must be among them, unless it will start with one thread."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        importlib.import_module("scipy.linalg")
    return ThreadpoolController()


@contextlib.contextmanager
def single_blas() -> Iterator[None]:
    """Give BLAS one thread, until the last of the threads that are in here has left."""
    with _blas_lock:
        _blas_limits.append(_pools().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            # The first limit remembers the caller's setting, and goes last.
            _blas_limits.pop().restore_original_limits()


class TimeSlicer:
    """Learns how many units of one kind of work fit in a tenth of a second."""

    def __init__(self) -> None:
        self.units = 1.0

    def slices(self, total: int, cost: float = 1, least: int = 1) -> Iterator[tuple[int, int]]:
        """Cut `total` items of `cost` units each into ranges, timing the caller's work on each."""
        first = 0
        while first < total:
            last = min(total, first + max(least, int(self.units / cost)))
            start = time.perf_counter()
            yield first, last
            elapsed = max(time.perf_counter() - start, 1e-9)
            self.units = (last - first) * cost * _SLICE_SECONDS / elapsed
            first = last


class ThreadChoice:
    """Picks the quicker of the whole team and one thread, for tasks of a few microseconds.

    Passing a cache line between cores can take longer than such a task, and on a virtual
    machine that changes from one second to the next. So the slower way is tried now and then.
    """

    def __init__(self, team: TaskQueue) -> None:
        self._queues = team, replace(team, workers=1)
        self._seconds = [0.0, 0.0]
        self._turn = 0

    @contextlib.contextmanager
    def timed(self, units: int) -> Iterator[TaskQueue]:
        together, alone = self._seconds
        self._turn += 1
        choice = int(together < _WORTH_SHARING and (alone < together) != (self._turn % 32 == 0))
        start = time.perf_counter()
        yield self._queues[choice]
        self._seconds[choice] = (time.perf_counter() - start) / units


class ThreadTeam:
    """The calling thread and its helpers."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        words = aligned_zeros((_SHARES + threads * _LINE,), np.int64)
        self.queue = TaskQueue(words, threads, system.yield_address())
        self._address = self.queue.address
        self._asleep: list[threading.Lock] = []
        self._open = True
        self.rooms: weakref.WeakValueDictionary[object, Array] = weakref.WeakValueDictionary()
        """Working memory, by its shape, which jobs share since they run one after another."""

    @functools.cached_property
    def _lead(self) -> Callable[..., None]:
        """Start the helpers, and return the kernel that shares out work.

        The helpers start with the first work, so that a caller can compile before that.
        """
        if self.threads > 1:
            self._help = assist.from_python()
        for worker in range(1, self.threads):
            threading.Thread(target=self._serve, args=(worker,), daemon=True).start()
        return lead.from_python()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._open = False
        self._wake()

    def launch(self, kernel: int, job: Struct, first: int = 0, last: int = 1) -> None:
        """Run a range of tasks in one native call, without the GIL."""
        signals.heed()
        self._wake()
        self._lead(self._address, kernel, job.address, first, last)

    def run(
        self, kernel: int, job: Struct, tasks: int, slicer: TimeSlicer, cost: float = 1
    ) -> None:
        """Run all tasks, returning to Python several times a second."""
        for first, last in slicer.slices(tasks, cost, self.threads):
            self.launch(kernel, job, first, last)

    def _wake(self) -> None:
        while self._asleep:
            self._asleep.pop().release()

    def _serve(self, worker: int) -> None:
        alarm = threading.Lock()
        alarm.acquire()
        while True:
            self._asleep.append(alarm)
            if not self._open:
                return
            alarm.acquire()
            self._help(self._address, worker)
