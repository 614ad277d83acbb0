"""Reading a run's snapshots."""

from pathlib import Path

from efpcli.aliases import Array
from efpcli.store.directory import SNAPSHOTS
from efpcli.store.files import read_arrays

Snapshot = dict[str, Array]


def epochs_of(directory: Path, prefix: str) -> list[int]:
    found = (
        path.stem.removeprefix(f"{prefix}-")
        for path in (directory / SNAPSHOTS).glob(f"{prefix}-*.npz")
    )
    return sorted(int(number) for number in found if number.isdecimal())


def read_snapshot(directory: Path, name: str) -> Snapshot:
    return read_arrays(directory / SNAPSHOTS / f"{name}.npz")


def read_frames(directory: Path, most: int | None = None) -> list[Snapshot]:
    """Read the snapshots in order, up to the last saved state: the evenly spaced ones, if the run
    has any.
    """
    last = read_snapshot(directory, "last")
    even = [f"frame-{epoch}" for epoch in epochs_of(directory, "frame") if epoch <= last["epoch"]]
    names = even or [
        *(f"epoch-{epoch}" for epoch in epochs_of(directory, "epoch") if epoch < last["epoch"]),
        "last",
    ]
    count = min(len(names), most or len(names))
    chosen = (names[round(turn * (len(names) - 1) / max(count - 1, 1))] for turn in range(count))
    return [read_snapshot(directory, name) for name in chosen]
