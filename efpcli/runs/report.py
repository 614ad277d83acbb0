"""Writing what is measured of a run into its directory."""

import importlib.metadata
import math
import platform
import time
from pathlib import Path

import numpy as np

from efpcli.compiler.kernel import compile_seconds
from efpcli.kernels.machine import cpu_name
from efpcli.runs.diagnosis import late
from efpcli.runs.measurement import Measurement
from efpcli.store import directory as names
from efpcli.store.checkpoint import Checkpoint
from efpcli.store.files import FORMAT, Record, read_json, write_arrays, write_csv, write_json
from efpcli.version import __version__

_FINAL = ("train_loss", "validation_loss", "entropy", "free_energy")


def environment() -> Record:
    versions = {"efpcli": __version__, "python": platform.python_version()}
    libraries = {"numpy": np.__version__, "numba": importlib.metadata.version("numba")}
    return {"versions": versions | libraries, "cpu": cpu_name()}


class Reporter:
    directory: Path

    def __init__(self, measurement: Measurement, threads: int, start: float) -> None:
        """`start` is when this process began work on the run."""
        self.measurement = measurement
        self.plan, self.algorithm = measurement.plan, measurement.algorithm
        self.start = start
        self.earlier = {"total": 0.0, "compile": 0.0}
        self.constants: Record = environment() | {"threads": threads}

    def snapshot(self, epoch: int, name: str) -> None:
        path = self.directory / names.SNAPSHOTS / f"{name}.npz"
        write_arrays(path, self.measurement.snapshot(epoch))

    def publish(self, at: Checkpoint, status: str, warnings: list[str]) -> None:
        """Write the present state. The report comes last, once all that it tells of is there."""
        algorithm, rows = self.algorithm, self.measurement.rows(at)
        measure = {"particles": algorithm.cloud.points(), "weights": algorithm.weights()}
        write_arrays(self.directory / names.PARTICLES, measure)
        columns = list(rows[-1])
        table = ([row.get(column, math.nan) for column in columns] for row in rows)
        write_csv(self.directory / names.METRICS, columns, table)
        self.snapshot(at.epoch, "last")
        report = self._report(at, rows, status) | {"warnings": warnings}
        write_json(self.directory / names.REPORTS["run"], report | self.constants)

    def _report(self, at: Checkpoint, rows: list[dict[str, float]], status: str) -> Record:
        spec, data, algorithm = self.plan.spec, self.plan.problem.data, self.algorithm
        entropy, held_out = algorithm.entropy(), len(data.validation.z) > 0
        final: Record = {key: rows[-1][key] for key in _FINAL} | {"entropy_method": entropy.method}
        if entropy.standard_error is not None:
            final["standard_error"] = spec.problem.temperature * entropy.standard_error
        report: Record = {
            "format": FORMAT,
            "status": status,
            "directory": str(self.directory),
            "name": spec.name,
            "algorithm": spec.algorithm,
            "seed": spec.seed,
            "epoch": at.epoch,
            "epochs": algorithm.epochs if algorithm.scheduled else None,
            "gradient_evaluations": round(at.evaluations),
            "seconds": {
                "total": self.earlier["total"] + time.perf_counter() - self.start,
                "compile": self.earlier["compile"] + compile_seconds(),
                "solve": at.solve_seconds,
            },
            "final": final,
            "scores": (self.measurement.validation if held_out else self.measurement.train).scores(
                algorithm.cloud
            ),
            "scored_on": "validation" if held_out else "train",
            "notes": data.notes,
            "data_hash": data.digest,
        }
        if at.acceptance is not None:
            tested = [row for row in rows if "acceptance" in row]
            report["acceptance_rate"] = float(np.mean(late(tested, "acceptance")))
        if (path := self.directory / names.REPORTS["exact"]).exists():
            report["exact"] = optimum = read_json(path)["final"]
            final["gap"] = final["free_energy"] - optimum["free_energy"]
        return report
