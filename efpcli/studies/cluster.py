"""Cells on a Dask cluster. Files travel with the tasks, so workers need no shared disk."""

import functools
import hashlib
import logging
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from efpcli.errors import EfpError, InputError
from efpcli.kernels.machine import available_cores
from efpcli.runs.options import Observer, Options
from efpcli.spec.schema import Spec
from efpcli.spec.source import to_yaml
from efpcli.store import directory as names
from efpcli.store.files import read_json, write_bytes, write_json
from efpcli.store.inputs import kept_files, relative_paths, saved_spec
from efpcli.studies.job import Job, Outcomes, perform
from efpcli.version import __version__

CONNECT_SECONDS = 4
Files = dict[str, bytes]
_VERSION_THERE = (
    "__import__('importlib.util').util.find_spec('efpcli') and __import__('efpcli').__version__"
)


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install the extra efpcli[cluster]: in a checkout, "
            "pip install '.[cluster]'"
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers ({error})") from None
    try:
        # Sent as text, since a worker without this package could not unpickle a function of it.
        for worker, version in client.run(eval, _VERSION_THERE).items():
            _check_version(version, f"the worker {worker}", __version__)
    except BaseException:
        client.close()
        raise
    return client


def _check_version(version: str | None, where: str, wanted: str) -> None:
    if version != wanted:
        found = f"efpcli {version}" if version else "no efpcli"
        raise InputError(f"version mismatch: {where} has {found}, and the client has {wanted}")


def _pack(home: Path) -> Files:
    files = (path for path in home.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(home).as_posix(): path.read_bytes() for path in files}


def _unpack(files: Files, home: Path) -> None:
    """The report comes last: it is what marks a cell as done."""
    for name in sorted(files, key=lambda name: name == names.REPORTS["run"]):
        if not (home / name).resolve().is_relative_to(home.resolve()):
            raise EfpError(f"a worker sent a file outside its run: {name}")
        write_bytes(home / name, files[name])


def _thread_share() -> int:
    """This machine's cores, divided among all the task slots that the cluster has on it."""
    import distributed

    worker = distributed.get_worker()
    others = distributed.get_client().nthreads()
    slots = sum(
        count
        for address, count in others.items()
        if worker.ip in address.split("/")[-1].rsplit(":", 1)
    )
    return max(1, available_cores() // max(slots, 1))


def _remote(
    job: Job, inputs: Files, begun: Files, options: Options, version: str
) -> tuple[str | None, Files]:
    _check_version(__version__, "a worker", version)
    with tempfile.TemporaryDirectory() as folder:
        home, paths = Path(folder, "run"), {key: Path(folder, key) for key in inputs}
        for key, content in inputs.items():
            paths[key].write_bytes(content)
        _unpack(begun, home)
        spec = Spec.model_validate(job.spec).changed(dict(paths))
        changes = [*job.changes, *(f"{key}={path}" for key, path in paths.items())]
        options = replace(options, threads=options.threads or _thread_share())
        error = perform(Job(spec.model_dump(mode="json"), home, changes), options)
        for key, path in Spec.model_validate(job.spec).files().items():
            error = error and error.replace(str(paths[key]), str(path))
        return error, _pack(home)


def _bring_home(job: Job, files: Files) -> None:
    """Put a worker's run in place, with this machine's paths for the worker's."""
    report_name = names.REPORTS["run"]
    if report_name not in files:
        return
    ours = Spec.model_validate(job.spec)
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder)
        _unpack({name: files[name] for name in (names.SPEC, report_name)}, draft)
        spec = saved_spec(draft).changed(ours.files() | kept_files(ours))
        report = read_json(draft / report_name)
    del files[report_name]
    _unpack(files | {names.SPEC: to_yaml(spec).encode()}, job.home)
    paths = {"directory": str(job.home), "relative_paths": relative_paths(ours, job.home)}
    write_json(job.home / report_name, report | paths)


def on_cluster(jobs: list[Job], client: Any, options: Options) -> Outcomes:
    import distributed

    if not client.nthreads():
        options.observer.say("The scheduler has no workers yet; waiting for some.")
    there = replace(options, observer=Observer(), out=None)
    contents: dict[Path, Any] = {}
    futures = {}
    with warnings.catch_warnings(action="ignore"):
        for job in jobs:
            paths = Spec.model_validate(job.spec).files()
            for path in set(paths.values()) - contents.keys():
                # A task, not scattered data: the scheduler can then make it again if a worker dies.
                content = path.read_bytes()
                contents[path] = client.submit(
                    bytes, content, key=hashlib.sha256(content).hexdigest()
                )
            inputs = {key: contents[path] for key, path in paths.items()}
            begun = _pack(job.home) if names.kind_of(job.home) == "run" else {}
            task = functools.partial(_remote, job, begun=begun, options=there, version=__version__)
            futures[client.submit(task, inputs, pure=False)] = job
    for future in distributed.as_completed(list(futures), loop=client.loop):
        job = futures.pop(future)
        try:
            error, files = future.result()
        except Exception as failure:
            error, files = f"{type(failure).__name__}: {failure}", {}
        _bring_home(job, files)
        future.release()
        yield job, error
