"""The one loop that every algorithm runs in: epochs, records, checkpoints, stops."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from efpcli import signals
from efpcli.errors import Diverged, EfpError, Stopped
from efpcli.jit.compiler.kernel import compile_seconds
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.results.notices import Notice
from efpcli.runs.measurement import Measurement
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan
from efpcli.runs.recording import Recording
from efpcli.runs.report import Reporter, Verdict
from efpcli.runs.verdicts import settling
from efpcli.runs.verdicts.checks import check_steps
from efpcli.runs.verdicts.comparison import gap_parts
from efpcli.runs.verdicts.diagnosis import OUTSIDE, diagnose, divergence, falls_without_end
from efpcli.runs.verdicts.entropy_bound import tightened
from efpcli.runs.verdicts.formulas import check_again
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.store import directory as names
from efpcli.store.checkpoint import Checkpoint
from efpcli.store.files import exists, read_arrays

CHECKPOINT_SECONDS = 10.0
"""The most work that a kill should cost."""
_CHECKPOINT_SHARE = 0.01
"""Of the time. On a slow disk, checkpoints become rarer to keep to it."""
_STRETCH_SECONDS = 0.02
"""Short epochs run this long between the copies that a stop falls back on."""
_UNSETTLING = ("oscillates", "unstable", "low_acceptance")
_BLOWN_UP = 1e8
"""Times the wider of m_0 and g. Clipped features stay finite long after a run is lost."""


class Driver:
    """Takes one run from its start, or from a checkpoint, to its end."""

    def __init__(self, plan: Plan, team: ThreadTeam, options: Options, start: float) -> None:
        """Set up a run.

        Everything is compiled and evaluated once here, before there is a directory.
        """
        self.plan = plan
        self.team = team
        self.options = options
        self.algorithm = plan.start(team)
        self.measurement = Measurement(plan, self.algorithm)
        self.reporter = Reporter(self.measurement, team.threads, start)
        self.recording = Recording.of(plan)
        self.at = self.measurement.recorded(Checkpoint(self._copy_state()))
        self._starts = [member.cloud.points() for member in self.algorithm.members]
        widest = max(float(np.abs(start).max()) for start in self._starts)
        self.limit = _BLOWN_UP * max(
            1, plan.spec.initial_std, plan.problem.reference.std, widest / 5
        )
        self._stretch = 1
        self._one_by_one = False

    def _copy_state(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self.algorithm.state().items()}

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go back to a checkpoint, and keep of its rows those that this run would have recorded."""
        self.algorithm.restore(checkpoint.state)

        def stays(epoch: float) -> bool:
            return int(epoch) in self.recording or epoch <= checkpoint.inherited

        rows = [row for row in checkpoint.rows if stays(row["epoch"])]
        predictions = {epoch: f for epoch, f in checkpoint.predictions.items() if stays(epoch)}
        self.at = replace(checkpoint, rows=rows, predictions=predictions)

    def drive(self, directory: Path) -> None:
        """Run to the end, or to a stop, and leave the directory true to it."""
        self.reporter.directory = directory
        try:
            if self._loop():
                self._finish()
            else:
                self._save(Verdict("interrupted"))
        except Diverged as cause:
            self.restore(self.at)
            found = self._check_formulas(lambda member: member.moving()[-1])
            found = found or self._unbounded()
            reason = str(cause) or "".join(one["text"] for one in found)
            self._save(Verdict("diverged", [divergence(self.plan, self.at.epoch + 1, reason)]))
        except (Stopped, KeyboardInterrupt):
            with signals.unheeded():
                self.restore(self.at)
                self._save(Verdict("interrupted"))
            raise
        except Exception:
            with contextlib.suppress(Exception):  # the first error is the one to tell
                self.restore(self.at)
                self._save(Verdict("interrupted"))
            raise

    def _check_formulas(self, cloud_of: Callable[[Algorithm], Cloud]) -> list[Notice]:
        """Return the first warning on the formulas of any measure, at one of its clouds."""
        found = (
            check_again(one.plan, cloud_of(one.algorithm).points(), self.team)
            for one in self.measurement.gauges
        )
        return next(filter(None, found), [])

    def _unbounded(self) -> list[Notice]:
        return next(filter(None, map(falls_without_end, self.measurement.gauges)), [])

    def _checkpoint(self) -> None:
        self.at.save(self.reporter.directory, self.plan.spec, self.plan.problem.data.digest)

    def _save(self, verdict: Verdict) -> None:
        self._checkpoint()
        self.reporter.publish(self.measurement.recorded(self.at), verdict)

    def _finish(self) -> None:
        plan = self.plan
        algorithm = self.algorithm
        at = self.measurement.recorded(self.at)
        self._checkpoint()
        notices = diagnose(plan, algorithm, at.rows)
        game = None
        if plan.system.is_game:
            from efpcli.runs.verdicts.game import circling, exploitability

            game = exploitability(algorithm)
            notices = notices or circling(algorithm, game)
        settled = not notices
        if algorithm.scheduled:
            settled = not any(one["code"] in _UNSETTLING for one in notices)
        if algorithm.scheduled and settled:
            what = settling.drift(plan, at.rows)
            if plan.algorithm.reads(plan.spec, "inner.sampler"):
                pairs = zip(self.measurement.gauges, self._starts, strict=True)
                faults = (check_steps(one, at.rows, start, bool(what)) for one, start in pairs)
                notices += next(filter(None, faults), [])
            frozen = any(one["code"] == "frozen" for one in notices)
            if what and not frozen:
                advice = settling.advice(plan, what, self.reporter.directory)
                notices += self._unbounded() or [advice]
            settled = not (what or frozen)
        told = {one["code"] for one in notices}
        found = self._check_formulas(lambda member: member.cloud)
        notices += [one for one in found if one["code"] not in told]
        notices += self.measurement.notices(at.rows)
        if not plan.system.is_plain:
            self.reporter.publish(at, Verdict("finished", notices, settled, game=game))
            return
        path = self.reporter.directory / names.MEASURES["optimum"]
        optimum = read_arrays(path) if exists(path) else {}
        parts = gap_parts(plan.stated.problem, algorithm, optimum)
        at, entropy = tightened(plan, algorithm.leader, at, optimum, parts)
        self.reporter.publish(at, Verdict("finished", notices, settled, entropy, parts))

    def _done(self, at: Checkpoint) -> bool:
        open_ended = self.algorithm.scheduled and self.plan.spec.outer.horizon == "auto"
        at_row = open_ended and at.rows[-1]["epoch"] == at.epoch
        return self.algorithm.done(at.epoch) or (at_row and settling.may_stop(self.plan, at.rows))

    def _loop(self) -> bool:
        """Run the epochs, and return False if it pauses before the end."""
        observer = self.options.observer
        chosen = self.options.checkpoint_seconds
        due = 0.0
        pause = time.perf_counter() + self.options.pause_seconds
        self._photograph(self.at.epoch)
        while not self._done(self.at):
            now = time.perf_counter()
            if now >= due:
                self._save_running()
                cost = time.perf_counter() - now
                wait = max(CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)
                due = now + cost + (wait if chosen is None else chosen)
            self.at = self._advance(self.at, 1 if chosen == 0 else self._stretch)
            loss = self.at.rows[-1]["train_loss"]
            observer.progress(self.at.epoch, self.reporter.planned, "epoch", f"loss {loss:.3g}")
            if time.perf_counter() > pause and not self._done(self.at):
                return False
        return True

    def _save_running(self) -> None:
        """Save a run that goes on.

        The checkpoint holds the work. A result that a reader blocks can wait for next time.
        """
        self._checkpoint()
        try:
            self.reporter.publish(self.measurement.recorded(self.at), Verdict("running"))
        except EfpError as error:
            if not isinstance(error.__cause__, PermissionError):
                raise
            self.options.observer.say(f"{error}; the run goes on.")

    def _photograph(self, epoch: int) -> None:
        if self.recording.is_snapshot(epoch):
            self.reporter.snapshot(epoch, f"epoch-{epoch}")
        if self.recording.is_frame(epoch) or (
            self.plan.spec.record.snapshots and not self.algorithm.scheduled
        ):
            self.reporter.snapshot(epoch, f"frame-{epoch}", whole=True)

    def _advance(self, before: Checkpoint, most: int) -> Checkpoint:
        """Run so many epochs, or up to the next one that is recorded."""
        algorithm = self.algorithm
        first = before.epoch
        last = min(
            first + (1 if self._one_by_one else most),
            self.recording.next_stop(first),
            algorithm.epochs,
        )
        compiled = compile_seconds()
        start = time.perf_counter()
        try:
            effort = algorithm.advance(first, last)
            seconds = time.perf_counter() - start - (compile_seconds() - compiled)
            self._stretch = max(1, int((last - first) * _STRETCH_SECONDS / max(seconds, 1e-6)))
            at = replace(
                before, state=self._copy_state(), epoch=last, acceptance=effort.acceptance,
                evaluations=before.evaluations + effort.evaluations,
                solve_seconds=before.solve_seconds + seconds,
            )  # fmt: skip
            self._require_sound()
            if last in self.recording or algorithm.done(last):
                at = self.measurement.recorded(at)
                if not math.isfinite(at.rows[-1]["train_loss"]):
                    raise Diverged
        except Diverged:
            if last == first + 1:
                raise
            # Go over those epochs again one by one, to find the last good one.
            self.restore(before)
            self._one_by_one = True
            return before
        self._photograph(last)
        signals.heed()
        return at

    def _require_sound(self) -> None:
        members = self.algorithm.members
        for reference, cloud in ((m.problem.reference, c) for m in members for c in m.moving()):
            points = cloud.points()
            if not np.abs(points).max() < self.limit:
                raise Diverged
            if reference.can_vanish and np.isinf(reference.potential(points)).any():
                raise Diverged(OUTSIDE)
