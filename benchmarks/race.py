"""Whole commands with their defaults, beside whole scripts at their best, to a gap of 0.3 λ.

A script's Langevin dynamics are those of our `mfl`, so we find its best step, friction and length
by running that, and measuring its gap. That gap is of a run's second half, so the script is given
only the first half of the steps. Where our own default ends above 0.3 λ, its gap is the aim. Where
no gap can be measured, the script must bring F to within 0.3 λ of our default's.
"""

import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from sklearn.datasets import load_digits

from benchmarks.common import SCRATCH, in_turns, process, run, whole_command
from efpcli.frontend.building import build
from efpcli.spec.source import SpecSource

AIM = 0.3
PEER = Path(__file__).with_name("race_peer.py")
MODELS = {
    "well": """
dimension = 1
def potential(x): return np.sum(x**4 / 4 - x**2 / 2)
def interaction(x, other): return np.sum((x - other) ** 2) / 2
""",
    "pairs": """
dimension = 2
def potential(x): return np.sum(x**2) / 2
def interaction(x, other): return 4 * np.exp(-np.sum((x - other) ** 2) / 2)
""",
    "posterior": """
dimension = 10
EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12.0])
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
def potential(x):
    return np.sum(((EFFECTS - 5 * x[0] - np.exp(1 + x[1]) * x[2:]) / ERRORS) ** 2) / 2
""",
}
TRIED = {
    "sine": ([(0.5, 0), (0.25, 0.045)], 64_000),
    "teacher": ([(0.5, 0.02), (0.25, 0.02)], 16_000),
    "digits": ([(0.5, 0.06), (0.25, 0.06)], 8000),
    "well": ([(0.1, 0), (0.03, 1)], 4000),
    "pairs": ([(0.1, 0), (0.1, 1)], 4000),
}
"""A script's steps with their frictions, and the most steps that it may take."""


def _problems():
    x, y = load_digits(return_X_y=True)
    np.savez(SCRATCH / "digits.npz", x=x, y=y)
    digits = {"kind": "arrays", "path": str(SCRATCH / "digits.npz")}
    teacher = {"kind": "teacher", "inputs": 20}
    problems = {
        "sine": {"data": "sine"},
        "teacher": {"data": teacher, "model": {"activation": "tanh"}, "temperature": 1e-4},
        "digits": {"data": digits, "loss": "cross_entropy", "temperature": 1e-3},
    }
    for name, text in MODELS.items():
        (path := SCRATCH / f"{name}.py").write_text(f"import numpy as np{text}")
        model = {"kind": "python", "path": str(path)}
        problems[name] = {"model": model, "temperature": 1 if name == "posterior" else 0.1}
    return problems


def _gap(found, best):
    """In λ: the duality gap, or what V^σ lies above the default's in another phase."""
    if found.status == "finished" and best.late["duality_gap"] is None:
        losses = [one.late["losses"]["train_loss"]["mean"] for one in (found, best)]
        return abs(losses[0] - losses[1]) / found.report["temperature"]
    if found.status != "finished" or found.late["duality_gap"] is None:
        return np.inf
    above = found.late["free_energy"] - best.late["free_energy"]
    return max(found.late["duality_gap"], above) / found.report["temperature"]


def _best_script(name, spec, ours, aim):
    """Return the script's steps, step and friction, and the gap at which that ends."""
    settings, most = TRIED[name]
    steps = 250
    while True:
        gaps = {}
        for step, friction in settings:
            inner = {"sampler": "underdamped", "friction": friction} if friction else {}
            changes = {"algorithm": "mfl", "steps": steps, "inner": inner | {"step": step}}
            gaps[steps // 2, step, friction] = _gap(run(spec, changes), ours)
        best = min(gaps, key=gaps.get)
        if gaps[best] <= aim or steps >= most:
            return best, gaps[best]
        steps *= 2


def _rows(name, spec):
    """Save the training rows as the problem has them, and list the file if there is one."""
    problem = build(SpecSource.read(str(spec)).spec().problem).problem
    if not problem.fits_rows:
        return []
    z, y = problem.data.train
    np.savez(path := SCRATCH / f"{name}-rows.npz", z=z, y=y, temperature=problem.temperature)
    return [path]


def race():
    """Seconds of whole commands. A script's cache of compiled code is warm or cold as ours is."""
    leads = {"warm": [], "cold": []}
    for name, problem in _problems().items():
        (spec := SCRATCH / f"race-{name}.yaml").write_text(yaml.safe_dump({"problem": problem}))
        ours = run(spec)
        gap = _gap(ours, ours)
        aim = max(gap, AIM)
        script, reached = _best_script(name, spec, ours, aim) if name in TRIED else ((500, 0, 0), 0)
        command = sys.executable, PEER, name, *script, *_rows(name, spec)

        def timed(who, warmth, spec=spec, command=command):
            cache = str(SCRATCH / who) if warmth == "warm" else tempfile.mkdtemp(dir=SCRATCH)
            if who == "ours":
                return process("run", spec, EFP_CACHE_DIR=cache)[0]
            keeps = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
            return whole_command(*command, JAX_COMPILATION_CACHE_DIR=cache, **keeps)[0]

        short = f", which never gets there: it ends at {reached:.2g} λ" if reached > aim else ""
        print(f"  {name}: {ours.report['algorithm']} to {gap:.2g} λ; the script {script}{short}")
        for warmth, rounds in (("warm", 3), ("cold", 1)):
            contenders = {who: partial(timed, who, warmth) for who in ("ours", "peer")}
            times = in_turns(contenders, rounds)  # whose median leaves out the first, cold round
            leads[warmth].append(times["peer"] / times["ours"])
            figures = f"{times['ours']:.2f} s against {times['peer']:.2f} s"
            print(f"    {warmth}: {figures}, a lead of {leads[warmth][-1]:.1f}")
    print("  median leads:", {key: round(statistics.median(one), 1) for key, one in leads.items()})
