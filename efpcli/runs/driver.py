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
from efpcli.frontend.checks.cases import differences
from efpcli.jit.compiler.kernel import compile_seconds
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.progress import tick
from efpcli.problem.cost import spare_gradients
from efpcli.results.notices import Notice
from efpcli.results.numbers import in_units
from efpcli.runs.measuring.measurement import Measurement
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan
from efpcli.runs.precision import rounding_at_the_end
from efpcli.runs.recording import Recording
from efpcli.runs.report import Reporter, Verdict
from efpcli.runs.verdicts import convergence
from efpcli.runs.verdicts.checks import check_steps
from efpcli.runs.verdicts.diagnosis import OUTSIDE, circling, diagnose, divergence
from efpcli.solvers.algorithms.base import Algorithm
from efpcli.solvers.gibbs.walkers import FEWEST_PARTICLES
from efpcli.solvers.optimum.duality import USUAL_GRADIENTS, Certificate, NotMeasured, certify
from efpcli.solvers.optimum.soundness import endless_fall
from efpcli.store.checkpoint import Checkpoint

CHECKPOINT_SECONDS = 10.0
"""The most work that a kill should cost."""
_CHECKPOINT_SHARE = 0.01
"""Of the time. On a slow disk, checkpoints become rarer to keep to it."""
_STRETCH_SECONDS = 0.02
"""Short epochs run this long between the copies that a stop falls back on."""
_UNSETTLING = ("oscillates", "unstable", "low_acceptance", "constraint_broken")
_LEAST_EFFORT = 0.2
"""With less, the best response would have too few points."""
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
        self._is_saved = False
        """Whether it has a directory. The search for an optimum has none."""
        self._stretch = 1
        self._one_by_one = False
        self._certified: tuple[int, Certificate | None] = -1, None
        members = self.algorithm.members
        self._can_certify = all(
            one.history and one.cloud.count >= FEWEST_PARTICLES for one in members
        )

    def _copy_state(self) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self.algorithm.state().items()}

    def restore(self, checkpoint: Checkpoint) -> None:
        """Go back to a checkpoint, and keep of its rows those that this run would have recorded."""
        self.algorithm.restore(checkpoint.state)

        inherited = checkpoint.inherited
        rows = [
            one
            for one in checkpoint.rows
            if one["epoch"] <= inherited or int(one["epoch"]) in self.recording
        ]
        self.at = replace(checkpoint, rows=rows)

    def drive(self, directory: Path) -> None:
        """Run to the end, or to a stop, and leave the directory true to it."""
        self.reporter.directory = directory
        self._is_saved = True
        try:
            if self.loop():
                self._finish()
            else:
                self._save(Verdict("interrupted"))
        except Diverged as cause:
            self.restore(self.at)
            found = self._endless_fall() or self._check_formulas(lambda member: member.moving()[-1])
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
        for gauge in self.measurement.gauges:
            points = cloud_of(gauge.algorithm).points()
            for notice in differences(gauge.plan.parts, points):
                return [notice]
            for notice in rounding_at_the_end(gauge.plan, points, self.team):
                return [notice]
        return []

    def _endless_fall(self) -> list[Notice]:
        """Warn if V^σ falls without end from the present cloud of any measure."""
        members = self.algorithm.members
        falls = (endless_fall(one.problem, one.cloud.points(), self.team) for one in members)
        return next(filter(None, falls), [])

    def _checkpoint(self) -> None:
        self.at.save(self.reporter.directory, self.plan.spec, self.plan.problem.data.digest)

    def _save(self, verdict: Verdict) -> None:
        self._checkpoint()
        self.reporter.publish(self.measurement.recorded(self.at), verdict)

    def certificate(self, at: Checkpoint, effort: float | None = None) -> Certificate | None:
        """Measure the present duality gap, by default as well as the run can afford."""
        if not self._can_certify or (self._certified[0] == at.epoch and effort is None):
            return self._certified[1]
        self._certified = at.epoch, None
        spare = math.inf
        if effort is None:
            spare = spare_gradients(self.plan.problem, at.evaluations, self.plan.spec.particles)
            effort = min(spare / USUAL_GRADIENTS, 1)
        if effort < _LEAST_EFFORT:
            return None

        tick("measuring the duality gap")
        with contextlib.suppress(NotMeasured, np.linalg.LinAlgError):
            self._certified = at.epoch, certify(self.algorithm, at.epoch, effort, spare)
        return self._certified[1]

    def _finish(self) -> None:
        plan = self.plan
        algorithm = self.algorithm
        at = self.measurement.recorded(self.at)
        self._checkpoint()
        notices = diagnose(plan, algorithm, at.rows) + self.measurement.notices(at.rows)
        found = self.certificate(at)
        converged = not any(one["code"] in _UNSETTLING for one in notices)
        if converged:
            what = convergence.unconverged(plan, at.rows, found)
            if plan.system.is_plain and not (what or algorithm.is_ready(at.epoch)):
                what = "Newton's steps have not come to rest"
            if plan.algorithm.reads(plan.spec, "inner.sampler"):
                pairs = zip(self.measurement.gauges, self._starts, strict=True)
                faults = (check_steps(one, at.rows, start, bool(what)) for one, start in pairs)
                notices += next(filter(None, faults), [])
            frozen = any(one["code"] == "frozen" for one in notices)
            if what and plan.system.is_game and algorithm.scheduled:
                notices.append(circling(plan, algorithm, what))
            elif what and not frozen:
                notices.append(
                    convergence.advice(plan, at.rows, what, self.reporter.directory, found)
                )
            converged = not (what or frozen)

        notices += self._check_formulas(lambda member: member.cloud)
        may_be_endless = not converged or any(term.is_singular_self for term in plan.problem.terms)
        endless = self._endless_fall() if may_be_endless else []
        verdict = (
            Verdict("finished", endless, False)
            if endless
            else Verdict("finished", notices, converged, found)
        )
        self.reporter.publish(at, verdict)

    def _is_open_ended(self) -> bool:
        return self.plan.spec.outer.horizon == "auto" or not self.algorithm.scheduled

    def _judged(self, at: Checkpoint) -> Checkpoint:
        """Note in the last row whether a run without a horizon ends there, and any gap it has."""
        plan = self.plan
        is_due = (
            self._is_open_ended()
            and self.algorithm.is_ready(at.epoch)
            and convergence.is_due(plan, at.rows)
        )
        if not (is_due and convergence.wants_gap(plan, at.rows)):
            return at
        if self.measurement.notices(at.rows):
            return at
        found = self.certificate(at)
        rows = [*at.rows[:-1], at.rows[-1] | {"_gap": found.gap if found else math.inf}]
        rows[-1]["_stops"] = float(not self._can_certify or convergence.may_stop(plan, rows, found))
        if found:
            for member, landmarks in zip(self.algorithm.members, found.landmarks, strict=True):
                member.landmarks = landmarks  # one may be new to it
        return replace(at, rows=rows, state=self._copy_state())

    def _done(self, at: Checkpoint) -> bool:
        last = at.rows[-1]
        stops = self._is_open_ended() and last["epoch"] == at.epoch and last.get("_stops")
        return bool(self.algorithm.done(at.epoch) or stops)

    def loop(self) -> bool:
        """Run the epochs, and return False if it pauses before the end."""
        observer = self.options.observer
        chosen = self.options.checkpoint_seconds
        due = 0.0
        pause = time.perf_counter() + self.options.pause_seconds
        self._photograph(self.at.epoch)
        while not self._done(self.at):
            now = time.perf_counter()
            if now >= due and self._is_saved:
                self._save_running()
                cost = time.perf_counter() - now
                wait = max(CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)
                due = now + cost + (wait if chosen is None else chosen)
            self.at = self._advance(self.at, 1 if chosen == 0 else self._stretch)
            loss = self.at.rows[-1]["train_loss"]
            detail = f"loss {loss:.3g}"
            if self._certified[1]:
                detail += f", gap {in_units(self._certified[1].gap, self.plan.problem.temperature)}"
            observer.progress(self.at.epoch, self.reporter.planned, "epoch", detail)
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
        if not self._is_saved:
            return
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
                at = self._judged(at)
        except (Diverged, np.linalg.LinAlgError) as cause:  # as a fit to a lost cloud raises
            if last == first + 1:
                raise cause if isinstance(cause, Diverged) else Diverged() from None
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
