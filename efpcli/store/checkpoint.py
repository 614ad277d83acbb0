"""A run between two epochs: all that resuming needs."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from efpcli.compiler.signature import Array
from efpcli.errors import InputError
from efpcli.spec.schema import FILE_KEYS, Spec
from efpcli.store.directory import CHECKPOINTS, SPEC
from efpcli.store.files import read_arrays, write_arrays

FREE_KEYS = ("outer.horizon", *FILE_KEYS)
"""What may change on resuming. The files may move; their content is checked."""


@dataclass(frozen=True)
class Checkpoint:
    """Never changed once made, so a stop at any moment finds a whole one."""

    state: dict[str, Array]
    epoch: int = 0
    evaluations: float = 0.0
    solve_seconds: float = 0.0
    acceptance: float | None = None
    rows: list[dict[str, float]] = field(default_factory=list)

    def save(self, directory: Path, spec: Spec) -> None:
        fixed = {key: value for key, value in spec.settings().items() if key not in FREE_KEYS}
        progress = {key: value for key, value in vars(self).items() if key != "state"}
        record = json.dumps({"settings": fixed, "progress": progress}).encode()
        write_arrays(
            directory / CHECKPOINTS[0], self.state | {"record": record}, directory / CHECKPOINTS[1]
        )


def load_checkpoint(directory: Path, spec: Spec, say: Callable[[str], None]) -> Checkpoint | None:
    """The newest one that is whole. Without any, starting again gives the same result."""
    for path in (directory / name for name in CHECKPOINTS):
        if not path.exists():
            continue
        try:
            state: dict[str, Any] = read_arrays(path)
            record = json.loads(state.pop("record").item())
        except Exception:  # damage shows up as almost any error of zipfile, NumPy or json
            say(f"{path} is damaged; going back to an earlier state.")
            path.unlink()
            continue
        settings = spec.settings()
        for key, value in record["settings"].items():
            if key != "name" and settings.get(key) != value:
                raise InputError(
                    f"{directory / SPEC}: {key} was {value} when the run began, and cannot change"
                )
        return Checkpoint(state, **record["progress"])
    return None
