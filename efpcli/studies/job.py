"""One cell's work, wherever it is done."""

import json
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from efpcli.errors import EfpError
from efpcli.runs import launch
from efpcli.runs.frozen import Frozen
from efpcli.runs.options import Options
from efpcli.spec.schema import Spec
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.checkpoint import FREE_KEYS
from efpcli.store.files import Record, exists
from efpcli.store.inputs import tables


class Job(NamedTuple):
    """A cell's spec and its directory."""

    spec: Record
    home: Path
    changes: list[str]
    """For a cell that has begun: what `efp resume --set` would be given."""
    frozen: Frozen
    is_optimum: bool = False

    @classmethod
    def of(cls, spec: Spec, home: Path, frozen: Frozen, is_optimum: bool = False) -> Self:
        given = spec.outer.model_fields_set
        values: dict[str, Any] = {key: str(path) for key, path in tables(spec).items()}
        values |= {key: spec.get(key) for key in FREE_KEYS if key.removeprefix("outer.") in given}
        changes = [
            f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in values.items()
        ]
        return cls(spec.as_given(), home, changes, frozen, is_optimum)


Outcomes = Iterator[tuple[Job, str | None]]
"""Jobs as they end, each with its error if it failed."""


def perform(job: Job, options: Options) -> str | None:
    """Start the cell, or resume it. One cell's failure is a result, not the end of the study."""
    try:
        if job.is_optimum:
            from efpcli.runs.optimum import into_directory

            shutil.rmtree(job.home, ignore_errors=True)  # what an interruption has left
            source = SpecSource(job.spec)
            into_directory("optimum", source, replace(options, out=job.home), frozen=job.frozen)
        elif names.has_begun(job.home):
            launch.resume(job.home, job.changes, options)
        else:
            if not any(exists(job.home / name) for name in names.CHECKPOINTS):
                shutil.rmtree(job.home, ignore_errors=True)  # it holds only copies of the inputs
            launch.start(SpecSource(job.spec), replace(options, out=job.home), job.frozen)
    except MemoryError:
        return "it ran out of memory. Use fewer particles, or fewer runs at a time"
    except Exception as error:
        return str(error) if isinstance(error, EfpError) else f"{type(error).__name__}: {error}"
    return None
