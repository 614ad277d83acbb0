"""A program written against the third release: the public names that it added.

It must keep running, unchanged, from an empty folder.
"""

import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np

import efpcli

SHARED = {"threads": 1, "progress": False}
Path("well.py").write_text("""
import numpy as np
dimension = 1
def potential(x):
    return np.sum(x**4 / 4 - x**2 / 2)
def interaction(x, other):
    return np.sum((x - other) ** 2) / 2
""")
Path("line.py").write_text("""
import numpy as np
dimension = 1
def feature(x):
    return np.array([[1, x[0]], [x[0], x[0] ** 2]])
def loss(f):
    return -np.linalg.slogdet(f)[1]
""")

changes = {"problem.temperature": 0.1, "particles": 100, "inner.sampler": "auto"}
run = efpcli.run("well.py", overrides=changes, gap=True, **SHARED)
assert run.late == run.report["late"] and run.late["standard_error"] < run.final["standard_error"]
assert run.late["gap_lower"] < run.late["gap"] < run.late["gap_upper"] and run.late["virial"] > 0
assert run.report["interaction"] == "means" and run.spec["inner"]["sampler"] == "adaptive"
short = efpcli.run("well.py", overrides=changes | {"outer.horizon": 1}, **SHARED)
assert [(one["code"], one["level"]) for one in short.notices] == [("not_settled", "warning")]
assert short.warnings == [one["text"] for one in short.report["notices"]]
phases = efpcli.optimum("well.py", overrides=changes, **SHARED).report["phases"]
assert phases[0]["free_energy"] < phases[-1]["free_energy"] and len(phases[0]["mean"]) == 1

box = {"problem.temperature": 0, "problem.domain": {"kind": "box", "low": -1, "high": 1}}
atoms = efpcli.optimum("line.py", overrides=box, **SHARED).atoms
assert np.allclose(atoms[atoms[:, 1].argsort()], [[0.5, -1], [0.5, 1]], atol=1e-4)

Path("t.csv").write_text("z,n\n-9,1\n9,3\n")
data = {"kind": "csv", "path": "t.csv", "weight": "n", "validation": 0, "standardize": False}
problem = {"data": data, "model": {"kind": "mixture", "bandwidth": 1}, "temperature": 0}
best = efpcli.optimum({"problem": problem}, out="best", **SHARED)
assert np.allclose(np.sort(np.loadtxt("best/atoms.csv", delimiter=",", skiprows=1)[:, 0]), [0.25, 0.75])
assert np.allclose(np.ravel(best.posterior("t.csv").mean), [-9, 9], atol=1e-3)
assert best.final["log_likelihood"] < 0 < best.predict("t.csv").min()
command = [sys.executable, "-m", "efpcli", "predict", "best", "t.csv", "--posterior"]
printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
assert list(next(csv.DictReader(io.StringIO(printed)))) == ["posterior_mean", "posterior_sd"]
print("all well")
