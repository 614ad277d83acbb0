"""Writing what is measured of a run into its directory."""

import importlib.metadata
import math
import platform
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from efpcli.frontend.identity import identity
from efpcli.frontend.statement import Statement
from efpcli.jit.compiler.kernel import compile_seconds
from efpcli.jit.kernels.machine import cpu_name
from efpcli.problem.finite_rank import pairing
from efpcli.results.notices import Notice, note, noticed
from efpcli.results.optimum import percent_of
from efpcli.results.report import ColumnsRead, Described, Environment, Seconds
from efpcli.results.run import ERRORS, Final, Gap, RunReport
from efpcli.runs.frozen import algorithm_digest
from efpcli.runs.measuring.measurement import Measurement, own_metrics
from efpcli.runs.verdicts.diagnosis import PLAIN_DESCENT, worse_than_trivial
from efpcli.runs.verdicts.errors import above_optimum, below_optimum, error_bars, gap_of
from efpcli.runs.verdicts.level import Level, levelled, unseen
from efpcli.runs.verdicts.series import last_sixth
from efpcli.solvers.algorithms.history import why_no_gap
from efpcli.solvers.optimum.duality import Certificate
from efpcli.store import directory as names
from efpcli.store.checkpoint import Checkpoint
from efpcli.store.files import (
    FORMAT,
    exists,
    write_arrays,
    write_csv,
    write_json,
)
from efpcli.store.inputs import relative_paths
from efpcli.version import __version__


def environment() -> Environment:
    versions = {"efpcli": __version__, "python": platform.python_version()}
    libraries = {"numpy": np.__version__, "numba": importlib.metadata.version("numba")}
    return {"versions": versions | libraries, "cpu": cpu_name()}


def described(stated: Statement) -> Described:
    """Return what a report tells of the user's model, if the problem has one."""
    known = identity(stated)
    if not known:
        return {}
    found = Described(model_identity=known)
    if stated.measures:
        found["measures"] = stated.measures
    encoding = stated.problem.data.encoding
    first = stated.parts[0]
    if stated.problem.data.places and (first.pieces or first.functional):
        left_out = [name for names in encoding.left_out.values() for name in names]
        found["columns"] = ColumnsRead(z=encoding.input_names, left_out=left_out)
    return found


class Verdict(NamedTuple):
    """How a run stands: its status, its notices, and whether it has converged."""

    status: str
    notices: Sequence[Notice] = ()
    converged: bool | None = None
    certificate: Certificate | None = None


def with_gap(report: RunReport, directory: Path) -> RunReport:
    """Add the gap to the optimum that lies in the directory, if one does."""
    for kind in filter(lambda kind: exists(directory / names.REPORTS[kind]), names.MEASURES):
        solution = names.read_optimum(directory, kind)
        final = report["final"]
        best = solution["final"]
        gap = gap_of(final["free_energy"], final.get("standard_error"), report, best)
        percent = percent_of(gap["gap"], best, report.get("temperature", 0))
        report["final"] = {**final, **gap, "gap_percent": percent}
        late = report.get("late")
        if late:
            gap = gap_of(late["free_energy"], late["standard_error"], report, best)
            report["late"] = {**late, **gap}
        if kind == "exact":
            report["exact"] = best
            continue
        report["optimum"] = best
        doubts = [one for one in solution["notices"] if one not in report["notices"]]
        doubts += below_optimum(report) + above_optimum(report, "atoms" not in solution)
        report = {**report, **noticed([*report["notices"], *doubts])}
    return report


class Reporter:
    """Writes one run's particles, metrics and report."""

    directory: Path

    def __init__(self, measurement: Measurement, threads: int, start: float) -> None:
        """Prepare to report on a run. `start` is when this process began work on the run."""
        self.measurement = measurement
        self.plan = measurement.plan
        self.algorithm = measurement.algorithm
        self.start = start
        self.earlier = Seconds(total=0.0, compile=0.0)
        self.threads = threads
        self.environment = environment()
        self.model = described(self.plan.stated)
        code = algorithm_digest(self.plan.spec)
        if code:
            self.model["algorithm_hash"] = code
        self.scorers = measurement.scorers
        self.auto: dict[str, float | str] = {}
        known = self.algorithm.scheduled and self.plan.spec.outer.horizon != "auto"
        self.planned = self.algorithm.epochs if known else None

    def snapshot(self, epoch: int, name: str, whole: bool = False) -> None:
        path = self.directory / names.SNAPSHOTS / f"{name}.npz"
        write_arrays(path, self.measurement.snapshot(epoch, whole))

    def publish(self, at: Checkpoint, verdict: Verdict) -> None:
        """Write the present state. The report comes last, once all that it tells of is there."""
        method = self.algorithm.entropy().method
        level = levelled(self.plan, at.rows, method, verdict.certificate, bool(verdict.converged))
        rows = level.rows
        write_arrays(self.directory / names.PARTICLES, self.measurement.arrays())
        every = dict.fromkeys(key for row in (rows[-1], *rows) for key in row)
        columns = [key for key in every if not key.startswith("_")]
        table = ([row.get(column, math.nan) for column in columns] for row in rows)
        write_csv(self.directory / names.METRICS, columns, table)
        self.snapshot(at.epoch, "last")
        report = with_gap(self._report(at, level, verdict), self.directory)
        write_json(self.directory / names.REPORTS["run"], report)

    def _report(self, at: Checkpoint, level: Level, verdict: Verdict) -> RunReport:
        spec = self.plan.spec
        data = self.plan.problem.data
        algorithm = self.algorithm
        found = verdict.certificate
        rows = level.rows
        side = self.measurement.scored_on
        scored = self.scorers[side]
        extras = own_metrics(rows[-1])
        last = rows[-1]
        final = Final(
            train_loss=last["train_loss"], validation_loss=last["validation_loss"],
            entropy=last["entropy"], free_energy=last["free_energy"],
            entropy_method=level.method, settled=verdict.converged,
        )  # fmt: skip
        final["standard_error"], late = error_bars(
            self.measurement, level, found, bool(verdict.converged)
        )
        least = algorithm.least_value() if verdict.status == "finished" else None
        if least is not None:
            late["dual_bound"] = least
            late["duality_gap"] = max(late["free_energy"] - least, 0)
        if late.get("duality_gap") is None:
            late["no_duality_gap"] = self._why_no_gap(verdict)
        else:
            late["convex"] = not found or found.is_convex
        final |= cast(Final, {key: last[key] for key in extras})
        scores = scored.scores(algorithm.cloud)
        trivial = scored.trivial_scores()
        notices = [*self.plan.stated.notices, *verdict.notices]
        if verdict.status == "finished" and data.from_user:
            notices += worse_than_trivial(scored, self.scorers["train"], algorithm.cloud)
        is_descent = algorithm.scheduled and not (spec.problem.temperature or spec.anneal)
        if verdict.status != "running" and is_descent:
            notices.append(note("plain_descent", PLAIN_DESCENT))
        if verdict.status == "finished":
            notices += self.scorers["train"].lost_rows(algorithm.cloud) if least is None else []
            lack = self.scorers["validation"].beyond_floor(algorithm.cloud)
            final["validation_loss"] = last["validation_loss"] + lack
        report: RunReport = {
            "format": FORMAT,
            "status": verdict.status,
            "directory": str(self.directory),
            "name": spec.name,
            "algorithm": spec.algorithm_name,
            "seed": spec.seed,
            "epoch": at.epoch,
            "epochs": self.planned,
            "gradient_evaluations": round(at.evaluations),
            "seconds": {
                "total": self.earlier["total"] + time.perf_counter() - self.start,
                "compile": self.earlier["compile"] + compile_seconds(),
                "solve": at.solve_seconds,
            },
            "final": final,
            "late": late,
            "temperature": spec.problem.temperature,
            "freedom": sum(one.problem.domain.freedom for one in algorithm.members),
            "entropy_bias": [nats if math.isfinite(nats) else None for nats in level.bias],
            "reference": " and ".join(
                dict.fromkeys(one.reference.name for one in self.plan.system.problems)
            ),
            "metrics": extras,
            "scores": scores,
            "trivial_scores": trivial,
            "scored_on": side,
            **noticed(notices),
            "data_hash": data.digest,
            **self.environment,  # type: ignore[typeddict-item]
            "threads": self.threads,
            "auto": self.auto,
            "relative_paths": relative_paths(spec, self.directory),
        }
        if self.plan.algorithm.reads(spec, "inner.sampler"):
            report["sampler"] = spec.inner.sampler
        report["jumps"] = bool(spec.outer.jumps or spec.algorithm == "newton")
        report |= cast(RunReport, self.measurement.joint(rows))
        if found and len(found.gains) > 1:
            report["gains"] = {
                one.name: gain
                for one, gain in zip(self.plan.system.members, found.gains, strict=True)
            }
        if found and self.plan.system.is_game:
            noise = ERRORS * found.error
            most = found.gap + unseen(found, spec.problem.temperature) + noise
            report["game_gap"] = Gap(
                gap=found.gap, gap_lower=max(found.gap / 2 - noise, 0), gap_upper=most
            )
        computed_by = " and ".join(
            dict.fromkeys(filter(None, (pairing(one.problem) for one in algorithm.members)))
        )
        if computed_by:
            report["interaction"] = computed_by
        partners = statistics.fmean(
            sum(term.partners_met(one.cloud.count) for term in one.problem.terms)
            for one in algorithm.members
        )
        if partners:
            report["pair_evaluations"] = partners * report["gradient_evaluations"]
        report |= cast(RunReport, self.model)
        if at.acceptance is not None:
            report["acceptance_rate"] = float(last_sixth(rows, "acceptance").mean())
        return report

    def _why_no_gap(self, verdict: Verdict) -> str:
        if verdict.status != "finished":
            return "the run has not finished"
        reasons = map(why_no_gap, self.plan.system.problems)
        return next(
            filter(None, reasons),
            "no sample of the best response could be had at a cost in keeping with the run's",
        )
