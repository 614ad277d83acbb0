"""Pairs on a mesh, against all pairs as 0.3.0 summed them, and against a mesh in JAX."""

import tempfile
from unittest import mock

import numpy as np

import efpcli
from benchmarks import own_peers
from benchmarks.common import SCRATCH, process
from benchmarks.own import PAIR, STEP, TEMPERATURE, _file, _race, _solver
from efpcli.problem.terms.pair import Pair

WELL = "def potential(x):\n    return np.sum(x**2) / 2\n"
COULOMB = "def interaction(x, other):\n    return -np.log(np.sum((x - other) ** 2)) / 2\n"
CASES = {
    "Gaussian pairs": (PAIR, {(2, 2048), (2, 4096), (2, 32_768), (3, 4096), (3, 65_536)}),
    "a Coulomb gas": (COULOMB, {(2, 4096), (2, 32_768)}),
}
_CELLS, _SIDE = 32, 10.0
"""Of the peer's mesh, whose error is then about ours."""


def _by_all_pairs(solve):
    def direct():
        with mock.patch.object(Pair, "for_run", lambda term, *_: term.summed_directly()):
            return solve()

    return direct


def mesh() -> None:
    """Milliseconds of a step of mfl in a well. All pairs are timed over fewer steps."""
    for name, (text, sizes) in CASES.items():
        for dimension, count in sorted(sizes):
            path = _file("meshed", f"dimension = {dimension}\n{WELL}{text}")
            steps, few = 200, (200 if count < 10_000 else 4)
            brief = {"step": STEP, "horizon": few * STEP}
            direct = _by_all_pairs(_solver(path, 20, particles=count, inner=brief))
            ours = {
                "efp": _solver(path, steps, particles=count),
                "pairs": lambda direct=direct, times=steps / few: direct() * times,
            }
            peers = {}
            if text is PAIR:
                shape = dimension, count, _CELLS, _SIDE, steps, STEP, TEMPERATURE
                peers["JAX"] = own_peers.particle_mesh(lambda r2: np.exp(-r2 / 2), *shape)
            times = _race(ours, peers, steps)
            ratios = (f"{key} {times[key] / times['efp']:.1f}×" for key in ("pairs", *peers))
            print(f"{name}, {count:,} in {dimension}: {times['efp']:.3g} ms;", ", ".join(ratios))
    path = _file("meshed", f"dimension = 2\n{WELL}{PAIR}")
    flags = ["algorithm=mfl", "outer={step: 1, horizon: 5}", "inner={step: 0.01, horizon: 0.2}"]
    for count in (10**4, 10**5, 10**6):
        out = tempfile.mkdtemp(dir=SCRATCH)
        settings = (f"--set={one}" for one in (*flags, f"particles={count}"))
        whole, peak = process("run", path, f"--out={out}", *settings)
        solve = efpcli.load(out).report["seconds"]["solve"]
        print(
            f"{count:,} particles: {10 * solve:.3g} ms a step, {whole:.1f} s in all, {peak:.0f} MB"
        )
