"""Measuring a run, and writing what is measured into its directory."""

import importlib.metadata
import math
import platform
import time
from pathlib import Path

import numpy as np

from efpcli import __version__
from efpcli.algorithms.base import Algorithm
from efpcli.kernels.jit import compile_seconds
from efpcli.kernels.machine import cpu_name
from efpcli.kernels.team import Team
from efpcli.problems.mean import Mean
from efpcli.problems.objective import Objective
from efpcli.runs import directory as names
from efpcli.runs.checkpoint import Checkpoint
from efpcli.runs.diagnosis import late
from efpcli.runs.files import FORMAT, Record, read_json, write_arrays, write_csv, write_json
from efpcli.runs.plan import Plan
from efpcli.runs.view import make_view

_SNAPSHOT_PARTICLES, _SNAPSHOT_VALUES = 2000, 10**6
_FINAL = ("train_loss", "validation_loss", "entropy", "free_energy")


def environment() -> Record:
    versions = {"efpcli": __version__, "python": platform.python_version()}
    libraries = {"numpy": np.__version__, "numba": importlib.metadata.version("numba")}
    return {"versions": versions | libraries, "cpu": cpu_name()}


class Journal:
    directory: Path

    def __init__(self, plan: Plan, algorithm: Algorithm, team: Team, start: float) -> None:
        """`start` is when this process began work on the run."""
        self.plan = plan
        self.algorithm = algorithm
        self.start = start
        problem, precision = plan.problem, plan.spec.precision
        self.train = Objective(problem, problem.data.train, precision, team)
        self.validation = Objective(problem, problem.data.validation, precision, team)
        self.view, probe = make_view(problem)
        self.probe = Mean(problem.model, probe, precision, team) if len(probe) else None
        self.earlier = {"total": 0.0, "compile": 0.0}
        self.constants: Record = environment() | {"threads": team.threads}

    def row(self, at: Checkpoint) -> dict[str, float]:
        """The metrics of the algorithm's present state, which `at` describes."""
        cloud = self.algorithm.cloud
        loss, entropy = self.train(cloud), self.algorithm.entropy().value
        row = {
            "epoch": at.epoch,
            "time": self.algorithm.time(at.epoch),
            "gradient_evaluations": round(at.evaluations),
            "seconds": at.solve_seconds,
            "train_loss": loss,
            "validation_loss": self.validation(cloud),
            "entropy": entropy,
            "free_energy": loss + self.plan.spec.problem.temperature * entropy,
        }
        return row if at.acceptance is None else row | {"acceptance": at.acceptance}

    def rows(self, at: Checkpoint) -> list[dict[str, float]]:
        """The recorded rows, ending with the present epoch."""
        return at.rows if at.rows and at.rows[-1]["epoch"] == at.epoch else [*at.rows, self.row(at)]

    def snapshot(self, epoch: int, name: str) -> None:
        cloud, encoding = self.algorithm.cloud, self.plan.problem.data.encoding
        every = math.ceil(
            cloud.count / min(_SNAPSHOT_PARTICLES, _SNAPSHOT_VALUES / cloud.dimension)
        )
        weights = self.algorithm.weights()[::every]
        arrays = {
            "epoch": epoch,
            "particles": cloud.points()[::every],
            "weights": weights / weights.sum(),
            "prediction": encoding.in_units(self.probe(cloud)) if self.probe else np.empty((0, 1)),
        }
        write_arrays(self.directory / names.SNAPSHOTS / f"{name}.npz", arrays)

    def publish(self, at: Checkpoint, status: str, warnings: list[str]) -> None:
        """Write the present state. The report comes last, once all that it tells of is there."""
        algorithm, rows = self.algorithm, self.rows(at)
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
            "scores": (self.validation if held_out else self.train).scores(algorithm.cloud),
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
