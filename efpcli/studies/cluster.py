"""Cells on a Dask cluster. Files travel with the tasks, so workers need no shared disk.

The client chooses each task's worker. Left to Dask, a worker that fails at once would take the
whole queue, and a task could be neither stopped nor asked for its checkpoint.
"""

import collections
import concurrent.futures
import contextlib
import functools
import hashlib
import itertools
import logging
import secrets
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from efpcli.errors import EfpError, InputError
from efpcli.runs.options import Options
from efpcli.spec.schema import Spec, put
from efpcli.spec.source import to_yaml
from efpcli.store import directory as names
from efpcli.store.files import read_bytes, read_json, to_json
from efpcli.store.inputs import InputFiles, relative_paths, saved_spec, tables
from efpcli.studies import remote
from efpcli.studies.job import Job, Outcomes
from efpcli.studies.roster import LOST, Roster
from efpcli.studies.study import DONE

CONNECT_SECONDS = 4
"""A scheduler that is there answers well within this."""
LEG_SECONDS = 120.0
"""How often a long cell comes home, unless --checkpoint-seconds says otherwise."""
_POLL_SECONDS, _STOP_SECONDS, _UNFIT_SECONDS = 0.3, 30.0, 60.0
_MOST_FAILURES, _MOST_DEATHS = 5, 3
"""Workers on which one cell may fail, or that may die under it, before it is blamed."""


@contextlib.contextmanager
def _dask_silenced() -> Iterator[None]:
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    """Yield a client. Meanwhile, we tell of what goes wrong, and Dask does not."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install the extra efpcli[cluster]: in a checkout, "
            "pip install '.[cluster]'"
        ) from None
    with _dask_silenced():
        try:
            with warnings.catch_warnings(action="ignore"):
                client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            reason = f"no Dask scheduler answers ({error!s:.200})"
            if address.startswith("tls:"):
                reason += (
                    ". TLS needs certificates: set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, and "
                    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and __KEY"
                )
            raise InputError(f"--scheduler {address}: {reason}") from None
        with contextlib.closing(client):
            roster = Roster(client, lambda text: None)
            roster.refresh()
            if roster.unfit and not roster.slots:
                raise InputError(roster.complaint())
            yield client


@dataclass
class _Errand:
    job: Job
    errors: dict[str, str] = field(default_factory=dict)
    """By the worker on which it failed."""
    deaths: int = 0
    worker: str = ""


class _Dispatcher:
    def __init__(self, jobs: list[Job], client: Any, options: Options) -> None:
        self.client = client
        self.options = options
        self.roster = Roster(client, options.observer.say)
        self.waiting = [_Errand(job) for job in jobs]
        self.running: dict[Any, _Errand] = {}
        self.name = secrets.token_hex(8)
        self._contents: dict[bytes, Any] = {}
        self._table = functools.cache(lambda path: self._content(read_bytes(path)))

    def _content(self, content: bytes) -> Any:
        """Put a file's content on the cluster.

        A task, not scattered data: the scheduler can then make it again if a worker dies.
        """
        key = hashlib.sha256(content).digest()
        if key not in self._contents:
            self._contents[key] = self.client.submit(bytes, content, key=key.hex())
        return self._contents[key]

    def _send(self, errand: _Errand, worker: str) -> None:
        options = self.options
        home = errand.job.home
        spec = Spec.model_validate(errand.job.spec)
        kept = InputFiles(spec)
        outside = tables(spec)
        moved = {key: f"{key}/{path.name}" for key, path in outside.items()}
        inputs = {name: self._content(content) for name, content in kept.files.items()}
        inputs |= {moved[key]: self._table(path) for key, path in outside.items()}
        there = kept.spec.changed(dict(moved))
        tree = there.model_dump(mode="json")
        for key, path in there.files().items():
            put(tree, key, path.as_posix())
        seconds = options.checkpoint_seconds
        leg = {
            "study": self.name,
            "spec": tree,
            "is_optimum": errand.job.is_optimum,
            "frozen": tuple(errand.job.frozen),
            "begun": remote.pack(home) if names.has_begun(home) else {},
            "options": {
                "threads": options.threads, "exact": options.exact, "checkpoint_seconds": seconds,
                "pause_seconds": LEG_SECONDS if seconds is None else max(seconds, 1.0),
            },
            "sharing": self.roster.sharing(worker),
            "shown": {path.as_posix(): str(spec.files()[k]) for k, path in there.files().items()},
        }  # fmt: skip
        errand.worker = worker
        task = functools.partial(remote.run_leg, leg)
        key = f"efp-{secrets.token_hex(8)}"
        self.running[self.client.submit(task, inputs, key=key, workers=[worker])] = errand

    def _fill_slots(self) -> None:
        slots = self.roster.slots
        free = collections.Counter(slots)
        free -= collections.Counter(errand.worker for errand in self.running.values())
        for errand in list(itertools.islice(self.waiting, 1000)):
            if not free:
                return
            untried = [name for name in free if name not in errand.errors]
            if untried:
                worker = max(
                    untried,
                    key=lambda name: (
                        bool(errand.errors) and name in self.roster.proven,
                        free[name] / slots[name],
                    ),
                )
                self._send(errand, worker)
                self.waiting.remove(errand)
                free -= collections.Counter([worker])

    def _is_hopeless(self, errand: _Errand) -> bool:
        """Whether to give up on a cell.

        A failure is the cell's own once no worker is left that might do better.
        """
        slots = self.roster.slots
        errors = errand.errors.keys()
        exhausted = bool(slots) and slots.keys() <= errors
        return exhausted or len(errors & self.roster.proven) >= 2 or len(errors) >= _MOST_FAILURES

    def _receive(self, future: Any) -> bool:
        """Take in a leg that has ended. True if its cell has too."""
        errand = self.running.pop(future)
        try:
            error, files = future.result(timeout=_STOP_SECONDS)
        except Exception as failure:
            self.roster.refresh()
            error = f"{type(failure).__name__}: {failure}"
            files = {}
            if errand.worker not in self.roster.present or isinstance(failure, TimeoutError):
                self._lost(errand)
                return False
        finally:
            future.release()
        status = _bring_home(errand.job, files)
        if error:
            errand.errors[errand.worker] = error
        elif status:
            self.roster.proven.add(errand.worker)
        if not error and status in DONE:
            for worker, reason in errand.errors.items():
                self.roster.avoid(worker, f"a run that another could do failed there: {reason}")
            return True
        errand.deaths = 0
        self.waiting.insert(0, errand)
        return False

    def _lost(self, errand: _Errand) -> None:
        errand.deaths += 1
        self.options.observer.say(f"The worker {errand.worker} is gone; its run goes to another.")
        self.waiting.insert(0, errand)

    def _ended(self) -> list[Any]:
        import distributed

        with contextlib.suppress(TimeoutError, concurrent.futures.CancelledError):
            if self.running:
                distributed.wait(list(self.running), _POLL_SECONDS, "FIRST_COMPLETED")
            else:
                time.sleep(_POLL_SECONDS)
        return [future for future in self.running if future.done()]

    def outcomes(self) -> Outcomes:
        roster = self.roster
        last_fit = time.monotonic()
        due = 0.0
        roster.refresh()
        if not roster.present:
            self.options.observer.say("The scheduler has no workers yet; waiting for some.")
        while self.waiting or self.running:
            self._fill_slots()
            for future in self._ended():
                job = self.running[future].job
                if self._receive(future):
                    yield job, None
            now = time.monotonic()
            if now >= due:
                roster.refresh()
                due = now + _POLL_SECONDS
            for future, errand in list(self.running.items()):
                if errand.worker not in roster.present and not future.done():
                    future.cancel()
                    self._lost(self.running.pop(future))
            for errand in [one for one in self.waiting[:1000] if one.errors or one.deaths]:
                if errand.deaths >= _MOST_DEATHS:
                    self.waiting.remove(errand)
                    yield (
                        errand.job,
                        f"{errand.deaths} workers died under it, perhaps for want of memory",
                    )
                elif errand.errors and self._is_hopeless(errand):
                    self.waiting.remove(errand)
                    trusted = max(errand.errors, key=lambda name: name in roster.proven)
                    yield errand.job, errand.errors[trusted]
            if roster.slots or not roster.present or self.running:
                last_fit = now
            elif now - last_fit > _UNFIT_SECONDS:
                raise EfpError(f"no worker can do the work: {roster.complaint()}")

    def recall(self) -> None:
        """Ask the workers to save and stop, and take in what they have."""
        if not self.running or self.client.status != "running":
            return
        self.options.observer.say("Fetching the workers' checkpoints.")
        workers = {
            errand.worker for errand in self.running.values()
        } & self.client.nthreads().keys()
        self.client.run(remote.stop, self.name, workers=list(workers), on_error="return")
        self.running = {
            future: one for future, one in self.running.items() if one.worker in workers
        }
        deadline = time.monotonic() + _STOP_SECONDS
        while self.running and time.monotonic() < deadline:
            for future in self._ended():
                self._receive(future)


def _bring_home(job: Job, files: remote.Files) -> str | None:
    """Put a worker's run in place, with this machine's paths. Returns its status."""
    report_name = names.REPORTS["optimum" if job.is_optimum else "run"]
    if report_name not in files:
        return None
    ours = Spec.model_validate(job.spec)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder)
        remote.unpack({name: files[name] for name in (names.SPEC, report_name)}, draft)
        spec = saved_spec(draft).changed(dict(tables(ours)))
        report = read_json(draft / report_name)
    report = names.moved(report, job.home) | {"relative_paths": relative_paths(ours, job.home)}
    changed = {names.SPEC: to_yaml(spec).encode(), report_name: to_json(report).encode()}
    remote.unpack(files | changed, job.home)
    return str(report["status"])


def on_cluster(jobs: list[Job], client: Any, options: Options) -> Outcomes:
    dispatcher = _Dispatcher(jobs, client, options)
    with warnings.catch_warnings(action="ignore"), client.as_current():
        try:
            yield from dispatcher.outcomes()
        except Exception:
            if client.status == "running":
                raise
            raise EfpError(LOST) from None
        finally:
            with contextlib.suppress(Exception):  # the first error is the one to tell
                dispatcher.recall()
