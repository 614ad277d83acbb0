"""How often a run with the defaults is right, or warned of, on problems whose answer is known."""

import collections
import json
import logging
import os
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import efpcli
from benchmarks.common import spread
from benchmarks.known import composed, families, judge
from efpcli.jit.compiler.kernel import compile_seconds
from efpcli.jit.kernels.machine import available_cores
from efpcli.results.optimum import ends_of

RUN_SEED, SEARCH_SEED, PROBLEMS = 3000, 4000, 216
"""The defaults and the search were developed on earlier seeds."""
SLACK = 2e-4
"""In λ: the error of the known answers, which are themselves quadratures."""


def _hush():
    logging.getLogger("efpcli").setLevel(logging.ERROR)


def over_seeds(judge_one, first_seed, problems=PROBLEMS):
    usual = f"{first_seed},{problems}"
    first, count = map(int, os.environ.get("SEEDS", usual).split(","))
    with ProcessPoolExecutor(available_cores(), get_context("spawn"), _hush) as pool:
        yield from pool.map(judge_one, range(first, first + count))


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
    verdicts = []
    for one in over_seeds(verdict, RUN_SEED):
        verdicts.append(one)
        if one.outcome != "right" or not all(one.covered):
            print(f"  {one.outcome}, intervals hold: {one.covered}: {one.remark}")
    for outcome, number in collections.Counter(one.outcome for one in verdicts).most_common():
        print(f"  {outcome}: {number} of {len(verdicts)}")
    covered = [one.covered for one in verdicts if one.covered]
    for key, holds in zip(("final", "late"), zip(*covered, strict=True), strict=True):
        print(f"  the interval of {key} holds the gap in {sum(holds)} of {len(holds)} right runs")


class Finding(NamedTuple):
    name: str
    method: str
    dimension: int
    convex: bool
    ends: tuple[float, float, float]
    """The lower bound, the estimate and the upper bound, less V*, in λ."""
    size: float
    """|V*| in λ."""
    seconds: float
    warned: list[str]

    @property
    def holds(self):
        return self.ends[0] - SLACK <= 0 <= self.ends[2] + SLACK

    @property
    def is_off(self):
        return abs(self.ends[1]) > 0.05 * self.dimension

    @property
    def width(self):
        return self.ends[2] - self.ends[0]


def finding(seed):
    """Search for the optimum of this seed's problem. Odd seeds have an interaction."""
    known = families.draw(seed // 2, families.INTERACTING if seed % 2 else families.ALONE)
    with tempfile.TemporaryDirectory() as folder:
        spent = compile_seconds()
        found = efpcli.optimum(
            known.spec(folder), data=known.data, out=f"{folder}/best", progress=False, threads=1
        )
    lower, upper = ends_of(final := found.final)
    ends = (np.array([lower, final["free_energy"], upper]) - known.optimum) / known.temperature
    return Finding(
        f"seed {seed}, {known.name}, d = {known.dimension}, λ = {known.temperature:.2g}",
        final["method"], known.dimension, known.convex, tuple(ends.tolist()),
        abs(known.optimum) / known.temperature,
        found.report["seconds"]["total"] - (compile_seconds() - spent),
        [one["code"] for one in found.report["notices"] if one["level"] == "warning"],
    )  # fmt: skip


def certificates():
    """`efp optimum` on drawn problems, half with an interaction. SEEDS=FIRST,COUNT draws others."""
    found = []
    for one in over_seeds(finding, SEARCH_SEED):
        found.append(one)
        slow = one.dimension < 3 and one.seconds > 2
        if one.warned or one.is_off or slow or not one.holds or os.environ.get("EACH"):
            ends = ", ".join(f"{end:+.2g}" for end in one.ends)
            mark = "" if one.holds else "MISS "
            print(
                f"  {mark}{one.name}: {one.method}, {ends} λ, {one.seconds:.1f} s",
                *one.warned,
                flush=True,
            )
    counts = {
        "the interval holds V*": lambda one: one.holds,
        "misses without a warning": lambda one: not (one.holds or one.warned),
        "off by over 0.05 λ a coordinate without a warning": lambda one: (
            one.is_off and not one.warned
        ),
        "warnings": lambda one: bool(one.warned),
        "convex, and an end is missing": lambda one: one.convex and not np.isfinite(one.width),
    }
    for name, test in counts.items():
        print(f"  {name}: {sum(map(test, found))} of {len(found)}")
    grids = [one for one in found if one.method == "quadrature"]
    rest = [one.width / one.dimension for one in found if one not in grids and one.dimension <= 20]
    widths = spread(one.width / max(one.size, 1) for one in grids)
    print(f"  widths on a grid, in max(|V*|, λ): {widths}")
    print(f"  other widths up to 20 coordinates, in λ a coordinate: {spread(rest)}")
    times = spread(one.seconds for one in found if one.dimension < 3)
    print(f"  seconds on one core in 1 or 2 coordinates: {times}")
    print(f"  in more: {spread(one.seconds for one in found if one.dimension > 2)}")
    print(f"  peak memory: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024:.0f} MB")


COMPOSED_SEED, COMPOSED_PROBLEMS = 9000, 300
"""The search and the moves between modes were developed on seeds below 1000."""


def composed_verdict(seed):
    """Run the composed problem of this seed with --gap, and judge both the run and V*."""
    known = composed.draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        run = judge.solve(known, within=folder, threads=1, gap=True)
        faults = judge.faults(known, run)
        seconds = json.loads((run.directory / "optimum.json").read_text())["seconds"]["total"]
    best = run.report["optimum"]
    lower, upper = (np.array(ends_of(best)) - known.optimum) / known.temperature
    holds = lower - SLACK <= 0 <= upper + SLACK
    late, above = run.report["late"], run.report["entropy_bias"][1]
    if above is not None and not faults:
        most = late["free_energy"] + 3.5 * late["standard_error"]
        if (most - known.optimum) / known.temperature + above < -0.05:
            faults.append("V^σ lies below V*, beyond its printed error")
    if max(lower, -upper) > 0.05:
        faults.append("V* lies far outside its interval")
    warned = [one["code"] for one in run.report["notices"] if one["level"] == "warning"]
    outcome = OUTCOMES[bool(faults), bool(warned)]
    name = f"seed {seed}, {known.name}, d = {known.dimension}, λ = {known.temperature:.2g}"
    found = f"{best['method']} {lower:+.2g} to {upper:+.2g} λ in {seconds:.1f} s"
    return outcome, holds, "; ".join([name, found, *warned, *faults[:2]])


OUTCOMES = {
    (False, False): "right",
    (False, True): "right, but warned",
    (True, True): "wrong, and warned",
    (True, False): "silently wrong",
}


def hard():
    """Default runs with --gap on composed problems. SEEDS=FIRST,COUNT draws others."""
    found = []
    for outcome, holds, remark in over_seeds(composed_verdict, COMPOSED_SEED, COMPOSED_PROBLEMS):
        found.append((outcome, holds))
        if outcome != "right" or not holds or os.environ.get("EACH"):
            print(f"  {outcome}{'' if holds else ', MISS'}: {remark}")
    for outcome, number in collections.Counter(outcome for outcome, _ in found).most_common():
        print(f"  {outcome}: {number} of {len(found)}")
    print(f"  the interval holds V*: {sum(holds for _, holds in found)} of {len(found)}")
