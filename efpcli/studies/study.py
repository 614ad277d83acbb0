"""A study's directory: its list of cells, their results, and the summary of them."""

import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from efpcli.store import directory as names
from efpcli.store.files import FORMAT, Record, write_csv, write_json

DONE = ("finished", "diverged")


@dataclass
class Cell:
    name: str
    label: str
    """Cells that differ only in their seed share one."""
    values: dict[str, Any]
    """Of the keys that a sweep varies."""
    spec: Record
    fingerprint: str
    """Of the data and the user's code."""
    error: str | None = None


@dataclass
class Study:
    kind: str
    """`compare` or `sweep`."""
    name: str
    cells: list[Cell]
    exact: bool = False
    status: str = "running"
    relative_paths: dict[str, str] = field(default_factory=dict)
    """Of the files that the cells read, as seen from the directory."""
    directory: Path = Path()

    @classmethod
    def load(cls, directory: Path) -> Self:
        record = names.read_report(directory, "study")
        cells = [Cell(**cell) for cell in record["cells"]]
        kept = {key: record[key] for key in ("kind", "name", "exact", "status", "relative_paths")}
        return cls(cells=cells, directory=directory, **kept)

    def save(self) -> None:
        record = {"format": FORMAT} | asdict(self) | {"directory": str(self.directory)}
        write_json(self.directory / names.REPORTS["study"], record)

    def home(self, cell: Cell) -> Path:
        return self.directory / names.CELLS / cell.name

    def result(self, cell: Cell) -> Record | None:
        home = self.home(cell)
        return names.read_report(home) if names.kind_of(home) == "run" else None

    def groups(self) -> dict[str, list[tuple[Cell, Record | None]]]:
        """The cells and their results, by label."""
        groups: dict[str, list[tuple[Cell, Record | None]]] = {}
        for cell in self.cells:
            groups.setdefault(cell.label, []).append((cell, self.result(cell)))
        return groups

    def report(self) -> Record:
        """What `--json` prints."""
        groups = self.groups()
        return {
            "format": FORMAT,
            "kind": self.kind,
            "name": self.name,
            "status": self.status,
            "directory": str(self.directory),
            "summary": [_summarise(label, group) for label, group in groups.items()],
            "failures": {cell.name: cell.error for cell in self.cells if cell.error},
            "runs": [result for group in groups.values() for _, result in group if result],
        }

    def write_summary(self) -> None:
        rows = [_row(*pair) for group in self.groups().values() for pair in group]
        header = list(
            dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row)
        )
        write_csv(
            self.directory / names.SUMMARY, header, ([row.get(k) for k in header] for row in rows)
        )


def status_of(cell: Cell, result: Record | None) -> str:
    return "failed" if cell.error else result["status"] if result else "waiting"


def _row(cell: Cell, result: Record | None) -> Record:
    row = {"label": cell.label} | cell.values
    row |= {key: cell.spec[key] for key in ("algorithm", "seed")} | {
        "status": status_of(cell, result)
    }
    if result:
        row |= result["final"] | result["scores"]
        row |= {"seconds": result["seconds"]["solve"]}
        row |= {"gradient_evaluations": result["gradient_evaluations"]}
    messages = [cell.error] if cell.error else result["warnings"] if result else []
    return row | {"warnings": " ".join(messages), "directory": f"{names.CELLS}/{cell.name}"}


def _spread(values: list[float | None]) -> Record | None:
    known = [value for value in values if value is not None]
    return (
        {"median": statistics.median(known), "min": min(known), "max": max(known)}
        if known
        else None
    )


def _summarise(label: str, group: list[tuple[Cell, Record | None]]) -> Record:
    """Over the seeds that finished."""
    rows = [_row(*pair) for pair in group]
    finished = [row for row in rows if row["status"] == "finished"]
    measures = (
        "train_loss",
        "validation_loss",
        "free_energy",
        "gap",
        "seconds",
        "gradient_evaluations",
    )
    return {
        "label": label,
        "values": group[0][0].values,
        "statuses": [row["status"] for row in rows],
        "warned": sum(bool(row["warnings"]) for row in finished),
        "warning": next((row["warnings"] for row in rows if row["warnings"]), None),
        "entropy_method": finished[0]["entropy_method"] if finished else None,
    } | {key: _spread([row.get(key) for row in finished]) for key in measures}
