"""One cell's work, wherever it is done."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from efpcli.errors import EfpError
from efpcli.runs import launch
from efpcli.runs.options import Options
from efpcli.spec.source import SpecSource
from efpcli.store import directory as names
from efpcli.store.files import Record


class Job(NamedTuple):
    spec: Record
    home: Path
    changes: list[str]
    """For a cell that has begun: what `efp resume --set` would be given."""


Outcomes = Iterator[tuple[Job, str | None]]
"""Jobs as they end, each with its error if it failed."""


def perform(job: Job, options: Options) -> str | None:
    """Start the cell, or resume it. One cell's failure is a result, not the end of the study."""
    try:
        if names.kind_of(job.home) == "run":
            launch.resume(job.home, job.changes, options)
        else:
            shutil.rmtree(job.home, ignore_errors=True)
            launch.start(SpecSource(job.spec), replace(options, out=job.home))
    except Exception as error:
        return str(error) if isinstance(error, EfpError) else f"{type(error).__name__}: {error}"
    return None
