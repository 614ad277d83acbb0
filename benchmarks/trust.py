"""How often a run with the defaults is right, or warned of, on problems whose answer is known."""

import collections
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

from benchmarks.known import families, judge
from efpcli.kernels.machine import available_cores

FIRST_SEED, PROBLEMS = 1000, 216
"""The defaults were developed on the seeds below 100."""


class Verdict(NamedTuple):
    outcome: str
    covered: tuple[bool, bool] | None
    """Whether the intervals of `final` and `late` hold the true gap, if that is known to be 0."""
    remark: str


def _gap_shows(known, folder):
    report = judge.solve(known, within=folder, threads=1, gap=True).report
    return report["warnings"] or (report["late"]["gap_lower"] or 0) > 0


def verdict(seed):
    """Run the problem of this seed, and judge it."""
    known = families.draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        run = judge.solve(known, within=folder, threads=1)
        faults = judge.faults(known, run)
        warned = [one["code"] for one in run.report["notices"] if one["level"] == "warning"]
        covered = None
        if not faults:
            outcome = "right, but warned" if warned else "right"
            covered = judge.holds(known, run, "final"), judge.holds(known, run, "late")
        elif warned:
            outcome = "wrong, and warned"
        elif known.barriers and _gap_shows(known, folder):
            outcome = "behind a barrier, which --gap shows"
        else:
            outcome = "silently wrong"
    name = f"seed {seed}, {known.name}, d = {known.dimension}, λ = {known.temperature:.2g}"
    return Verdict(outcome, covered, "; ".join([name, *warned, *faults[:2]]))


def defaults():
    """Runs with untouched defaults on drawn problems. SEEDS=FIRST,COUNT draws others."""
    first, count = map(int, os.environ.get("SEEDS", f"{FIRST_SEED},{PROBLEMS}").split(","))
    verdicts = []
    with ProcessPoolExecutor(available_cores(), get_context("spawn")) as pool:
        for one in pool.map(verdict, range(first, first + count)):
            verdicts.append(one)
            if one.outcome != "right" or not all(one.covered):
                print(f"  {one.outcome}, intervals hold: {one.covered}: {one.remark}")
    for outcome, number in collections.Counter(one.outcome for one in verdicts).most_common():
        print(f"  {outcome}: {number} of {count}")
    covered = [one.covered for one in verdicts if one.covered]
    for key, holds in zip(("final", "late"), zip(*covered, strict=True), strict=True):
        print(f"  the interval of {key} holds the gap in {sum(holds)} of {len(holds)} right runs")
