"""How often a run with the defaults is right, or warned of, on problems whose answer is known."""

import collections
import logging
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import efpcli
from benchmarks.common import spread
from benchmarks.known import composed, families, judge
from efpcli.jit.compiler.kernel import compile_seconds
from efpcli.jit.kernels.machine import available_cores
from efpcli.results.optimum import bounds_of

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
    is_right: bool
    is_warned: bool
    holds: dict[str, bool]
    """Whether each interval holds what it should."""
    seconds: float
    remark: str


def _judged(known, **options):
    """Run a problem with the defaults, but for the algorithm that ALGORITHM names."""
    changes = {"algorithm": os.environ["ALGORITHM"]} if "ALGORITHM" in os.environ else None
    with tempfile.TemporaryDirectory() as folder:
        compiled = compile_seconds()
        start = time.perf_counter()
        try:
            run = judge.solve(known, changes, within=folder, threads=1, **options)
        except efpcli.EfpError as error:
            return Verdict(False, True, {}, 0.0, f"{known.name}: {error}")
        seconds = time.perf_counter() - start - (compile_seconds() - compiled)
        faults = judge.faults(known, run)
    report = run.report
    remarks = [f"{known.name}, d = {known.dimension}, λ = {known.temperature:.2g}, {seconds:.1f} s"]
    holds = {} if faults else {"late's gap": judge.holds(known, run)}
    if "optimum" in report:
        lower, upper = (np.array(bounds_of(report["optimum"])) - known.optimum) / known.temperature
        holds["V*"] = lower - SLACK <= 0 <= upper + SLACK
        remarks.append(f"V* from {lower:+.2g} to {upper:+.2g} λ")
        if max(lower, -upper) > 0.05:
            faults.append("V* lies far outside its interval")
    warned = [one["code"] for one in report["notices"] if one["level"] == "warning"]
    return Verdict(
        not faults, bool(warned), holds, seconds, "; ".join(remarks + warned + faults[:2])
    )


def _count(judged):
    verdicts = []
    for seed, one in judged:
        verdicts.append(one)
        missed = [name for name, holds in one.holds.items() if not holds]
        if not one.is_right or one.is_warned or missed or os.environ.get("EACH"):
            print(f"  seed {seed}, {'right' if one.is_right else 'WRONG'}: {one.remark}", *missed)
    counts = collections.Counter((one.is_right, one.is_warned) for one in verdicts)
    for outcome, name in OUTCOMES.items():
        print(f"  {name}: {counts[outcome]} of {len(verdicts)}")
    for name in ("late's gap", "V*"):
        tried = [one.holds[name] for one in verdicts if name in one.holds]
        print(f"  the interval of {name} holds in {sum(tried)} of {len(tried)}")
    times = [one.seconds for one in verdicts]
    print(f"  seconds on one core: {spread(times)}, and {sum(times):.0f} in all")


OUTCOMES = {
    (True, False): "right",
    (True, True): "right, but warned",
    (False, True): "wrong, and warned",
    (False, False): "silently wrong",
}


def verdict(seed):
    return seed, _judged(families.draw(seed))


def defaults():
    """Runs with untouched defaults on drawn problems. SEEDS=FIRST,COUNT draws others."""
    _count(over_seeds(verdict, RUN_SEED))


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
        try:
            found = efpcli.optimum(
                known.spec(folder), data=known.data, out=f"{folder}/best", progress=False, threads=1
            )
        except efpcli.EfpError as error:
            return print(f"  REFUSED seed {seed}, {known.name}, d = {known.dimension}: {error}")
    lower, upper = bounds_of(final := found.final)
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
    for one in filter(None, over_seeds(finding, SEARCH_SEED)):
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
    return seed, _judged(composed.draw(seed), gap=True)


def hard():
    """Default runs with --gap on composed problems. SEEDS=FIRST,COUNT draws others."""
    _count(over_seeds(composed_verdict, COMPOSED_SEED, COMPOSED_PROBLEMS))
