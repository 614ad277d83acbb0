"""A program written against the second release: the public names that it added.

It must keep running, unchanged, from an empty folder.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import efpcli
from efpcli import Optimum, Run, Study, compare, load, optimum, sweep

SMALL = {"particles": 48, "outer.step": 0.1, "outer.horizon": 0.4, "inner.step": 0.1}
SETS = [f"--set={key}={value}" for key, value in SMALL.items()]
SHARED = {"seed": 1, "threads": 1, "overwrite": True, "progress": False}


def efp(*arguments, **options):
    command = [sys.executable, "-m", "efpcli", *arguments, "--json"]
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


Path("model.py").write_text("""
import numpy as np
def dimension(inputs): return inputs + 1
def feature(x, z, *, gain=1.0): return gain * np.tanh(x[:-1] @ z + x[-1])
def loss(f, y): return (f - y) ** 2 / 2
def potential(x): return x @ x / 20
def reference(x): return np.sum(x**2) / 2
def initial(rng, count): return rng.normal(size=(count, 2))
def metrics(particles, weights, data): return {"late": weights @ particles[:, 0], "rows": len(data.z)}
""")
Path("pairs.py").write_text("""
import numpy as np
dimension = 1
def interaction(x, other): return -np.cos(x[0] - other[0])
""")
Path("own.py").write_text("""
def start(state, field, rng):
    return state | {"count": 0}
def step(state, field, rng, *, pace=1.0):
    x = state["particles"]
    value, slope = field.derivative(x, state["weights"], at=x)
    slope = slope + field.temperature * field.reference(x)[1]
    assert field.objective(x) == field.objective(x, state["weights"]) and len(value) == len(x)
    assert field.outer_step == field.rate and field.iteration >= field.epoch >= field.time >= 0
    noise = (2 * field.temperature * field.step) ** 0.5 * rng.normal(size=x.shape)
    moved = field.confine(x - pace * field.step * slope + noise)
    return state | {"particles": moved, "count": state["count"] + field.ends_epoch}
""")

a = np.linspace(-1, 1, 30)
table = {"a": a, "weight": a**2, "y": np.sin(a)}
model = {"kind": "python", "path": "model.py", "parameters": {"gain": 2}}
spec = {"problem": {"model": model, "temperature": 0.1, "data": {"features": ["a"]}}}
records = {"record.snapshots": 3, "record.kgd": True, "outer.stop_early": True}
run = efpcli.run(spec, data=table, target="y", out="a", overrides=SMALL | records, gap=True, **SHARED)
assert run.final["late"] == run.metrics["late"][-1] and run.final["rows"] == 24
assert run.final["gap_lower"] <= run.final["gap"] <= run.final["gap_upper"]
assert run.final["kgd"] > 0 and run.final["settled"] is False and run.final["gap_percent"]
assert run.trajectory.particles.shape == (3, 48, 2) and len(run.trajectory.times) == 3
assert len(run.to_pandas()) == len(run.metrics["epoch"]) and "fit" in run.plot()
assert all(isinstance(text, str) for text in run.report["notes"] + run.report["warnings"])
assert run.resume({"outer.horizon": 0.6}, threads=1, progress=False).report["epoch"] == 6

best = optimum(spec, seconds=5, data=table, target="y", out="best", **SHARED)
assert isinstance(load("best"), Optimum) and best.status == "finished" and best.plot()
assert best.final["lower"] <= best.final["free_energy"] <= best.final["upper"]
assert best.final["method"] and best.to_pandas().shape[0] == 1 and not best.warnings

ring = {"problem": {"model": {"kind": "python", "path": "pairs.py"}, "domain": "torus"}}
ring |= {"anneal": {"points": [[0, 0.1], [0.2, 0.0005]]}}
study = compare("mfl", "own.py:algorithm_parameters.pace=0.5", spec=ring, seeds=2, overrides=SMALL, **SHARED)
assert isinstance(study, Study) and len(study.table) == len(study.to_pandas()) == 4
assert isinstance(study.runs[0], Run) and study.report["summary"][0]["free_energy"]["median"]
study = sweep("sine", {("particles", "seed"): [(20, 1), (30, 2)]}, overrides=SMALL, workers=1, **SHARED)
assert study.resume({"outer.horizon": 0.5}, workers=1).runs[1].report["epoch"] == 5 and study.plot()

warm = SMALL | {"start_from": "a", "problem.domain": {"kind": "box", "low": -9, "high": 9}}
assert efpcli.run(spec, data=table, target="y", overrides=warm).status == "finished"
assert efp("optimum", "flow", "--seconds=5", "--seed=1", "--out=o")["final"]["lower_basis"]
assert efp("sweep", "flow", *SETS, "--vary=particles=geomspace(20,40,2)", "--gap", "--workers=1")["summary"][0]["gap"]
assert efp("plot", "a", "--animate")["figures"][-1].endswith(".gif")
assert efp("predict", "a", "-", input=b"a\n0.5\n")["prediction"]
np.savetxt("t.txt", np.c_[a, a**2])
assert efp("init", "t.txt", "--no-header", "--target=2", *SETS)["task"] == "regression"
print("all well")
