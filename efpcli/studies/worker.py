"""A process that does cells, one after another. It starts once, and its crash harms no other.

`multiprocessing` would run the user's script again in it, and on Windows could not ask it to save
and stop. Here, the end of its input asks that, whether its parent closed the pipe or died. The
executors of `loky` cannot start at all within a Dask worker, which is a daemon.
"""

import contextlib
import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from efpcli import signals, system
from efpcli.errors import Stopped


class Death(NamedTuple):
    """A worker's end, in place of an answer."""

    code: int

    def __str__(self) -> str:
        killed = ", as the system does when it runs out of memory" if self.code == -9 else ""
        return f"its worker died (exit code {self.code}{killed})"


class Worker:
    """A child process that carries out cells."""

    def __init__(self, answers: "queue.Queue[tuple[Worker, Any]]") -> None:
        self.answers = answers
        command = system.python_command(f"from {__name__} import serve; serve()")
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self.process.stdout
        with (
            self.process.stdout as pipe,
            contextlib.suppress(EOFError, OSError, pickle.PickleError),
        ):
            while True:
                self.answers.put((self, pickle.load(pipe)))
        self.stop()
        self.answers.put((self, Death(self.process.wait())))

    def ask(self, function: Callable[..., Any], *arguments: Any) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError, ValueError):
            pickle.dump((function, arguments), self.process.stdin)
            self.process.stdin.flush()

    def stop(self) -> None:
        """Ask the worker to save what it is doing, and end."""
        assert self.process.stdin
        with contextlib.suppress(OSError):
            self.process.stdin.close()


def serve() -> None:
    questions = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2 if sys.stderr else os.open(os.devnull, os.O_WRONLY), 1)
    system.hold_blas_to_one_thread()
    gc.set_threshold(100_000)
    waiting: queue.Queue[Any] = queue.Queue()

    def listen() -> None:
        with contextlib.suppress(EOFError, OSError, pickle.PickleError):
            while True:
                waiting.put(pickle.load(questions))
        signals.request_stop()
        waiting.put(None)

    try:
        signals.install()
        threading.Thread(target=listen, daemon=True).start()
        while question := waiting.get():
            function, arguments = question
            pickle.dump(function(*arguments), answers)
            answers.flush()
            signals.heed()
    except (Stopped, BrokenPipeError):
        pass
    os._exit(0)
