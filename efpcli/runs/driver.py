"""The one loop that every algorithm runs in: epochs, records, checkpoints, stops."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from efpcli import signals
from efpcli.compiler.kernel import compile_seconds
from efpcli.errors import Stopped
from efpcli.kernels.threads import ThreadTeam
from efpcli.runs.diagnosis import diagnose, divergence
from efpcli.runs.measurement import Measurement
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan
from efpcli.runs.recording import Recording, is_snapshot
from efpcli.runs.report import Reporter
from efpcli.store.checkpoint import Checkpoint

CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.01
_STRETCH_SECONDS = 0.02
"""Short epochs run this long between the copies that a stop falls back on."""
_BLOWN_UP = 1e8
"""Times the wider of m_0 and g. Clipped features stay finite long after a run is lost."""


class _Diverged(Exception):
    pass


class Driver:
    def __init__(self, plan: Plan, team: ThreadTeam, options: Options, start: float) -> None:
        """Everything is compiled and evaluated once here, before there is a directory."""
        self.plan = plan
        self.team = team
        self.options = options
        self.algorithm = plan.algorithm(plan.spec, plan.problem, team)
        self.measurement = Measurement(plan, self.algorithm, team)
        self.reporter = Reporter(self.measurement, team.threads, start)
        self.recording = Recording.of(plan)
        self.limit = _BLOWN_UP * max(1, plan.spec.initial_std, plan.problem.reference.std)
        self._stretch = _STRETCH_SECONDS
        self.at = Checkpoint(self._copy_state())
        self.at = replace(self.at, rows=[self.measurement.row(self.at)])

    def _copy_state(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self.algorithm.state().items()}

    def restore(self, checkpoint: Checkpoint) -> None:
        self.algorithm.restore(checkpoint.state)
        rows = [row for row in checkpoint.rows if int(row["epoch"]) in self.recording]
        self.at = replace(checkpoint, rows=rows)

    def drive(self, directory: Path) -> None:
        """Run to the end, or to a stop, and leave the directory true to it."""
        self.reporter.directory = directory
        try:
            self._loop()
            warnings = diagnose(
                self.plan, self.algorithm, self.measurement.rows(self.at), self.team
            )
            self._save("finished", warnings)
        except _Diverged:
            self.restore(self.at)
            self._save("diverged", [divergence(self.plan, self.at.epoch + 1)])
        except (Stopped, KeyboardInterrupt):
            with signals.unheeded():
                self.restore(self.at)
                self._save("interrupted", [])
            raise

    def _save(self, status: str, warnings: list[str]) -> None:
        self.at.save(self.reporter.directory, self.plan.spec)
        self.reporter.publish(self.at, status, warnings)

    def _loop(self) -> None:
        algorithm, observer, chosen = (
            self.algorithm,
            self.options.observer,
            self.options.checkpoint_seconds,
        )
        total, due = algorithm.epochs if algorithm.scheduled else None, 0.0
        while not algorithm.done(self.at.epoch):
            if (now := time.perf_counter()) >= due:
                self._save("running", [])
                cost = time.perf_counter() - now
                pause = max(CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)
                due = now + cost + (pause if chosen is None else chosen)
            self.at = self._advance(self.at, min(self._stretch, due - time.perf_counter()))
            observer.progress(
                self.at.epoch, total, "epoch", f"loss {self.at.rows[-1]['train_loss']:.3g}"
            )

    def _advance(self, before: Checkpoint, seconds_allowed: float) -> Checkpoint:
        """Epochs up to the next one that is recorded, or until the time is up."""
        algorithm, epoch, evaluations = self.algorithm, before.epoch, before.evaluations
        compiled, start = compile_seconds(), time.perf_counter()
        while True:
            effort = algorithm.epoch(epoch)
            epoch, evaluations = epoch + 1, evaluations + effort.evaluations
            seconds = time.perf_counter() - start
            recorded = epoch in self.recording or algorithm.done(epoch)
            if recorded or seconds >= seconds_allowed or is_snapshot(epoch):
                break
        seconds += before.solve_seconds - (compile_seconds() - compiled)
        self.plan.problem.model.raise_pending()
        at = Checkpoint(
            self._copy_state(), epoch, evaluations, seconds, effort.acceptance, before.rows
        )
        sound = np.abs(at.state["particles"]).max() < self.limit
        if sound and recorded:
            at = replace(at, rows=[*at.rows, self.measurement.row(at)])
            sound = math.isfinite(at.rows[-1]["train_loss"])
        if not sound:
            if epoch == before.epoch + 1:
                raise _Diverged
            # Go over those epochs again one by one, to find the last good one.
            self.restore(before)
            self._stretch = 0.0
            return before
        if is_snapshot(epoch):
            self.reporter.snapshot(epoch, f"epoch-{epoch}")
        signals.heed()
        return at
