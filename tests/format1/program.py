"""A program written against the first release: every public name, command and flag.

It must keep running, unchanged, from an empty folder.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import efpcli
from efpcli import EfpError, InputError, Run, __version__, load, run

SMALL = {"particles": 48, "outer.step": 0.1, "outer.horizon": 0.4, "inner.step": 0.1}
SETS = [f"--set={key}={value}" for key, value in SMALL.items()]
SHARED = ["--threads=1", "--overwrite", "--json"]


def efp(*arguments):
    done = subprocess.run([sys.executable, "-m", "efpcli", *arguments], capture_output=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) if "--json" in arguments else done.stdout.decode()


x = np.random.default_rng(0).normal(size=(40, 2))
labels = (x[:, 0] > 0).astype(int)
spec = {"problem": {"loss": "cross_entropy"}}
result = run(
    spec, data=(x, labels), out="a", overrides=SMALL, seed=1, threads=1, exact=False, overwrite=True
)
again = load(result.directory)
assert isinstance(again, Run) and Run("a").status == "finished" and again.directory == Path("a")
assert again.report["seed"] == 1 and again.spec["particles"] == len(again.particles) == 48
assert again.final["train_loss"] == again.metrics["train_loss"][-1]
assert "accuracy" in again.scores and isinstance(again.warnings, list)
assert abs(again.weights.sum() - 1) < 1e-9 and list(map(str, again.classes)) == ["0", "1"]
assert set(again.predict(x).tolist()) <= {0, 1} and again.probabilities(x).shape == (40, 2)
assert (again.predict({"x1": x[:, 0], "x2": x[:, 1]}) == again.predict(x)).all()
assert issubclass(InputError, EfpError) and issubclass(InputError, ValueError)
assert efp("--version").split() == ["efp", __version__] and efpcli.__version__

linear = ["--set=problem.model.kind=linear", *SETS]
ran = efp(
    "run", "sine", *linear, "--out=r", "--seed=2", "--exact", "--checkpoint-seconds=5", *SHARED
)
assert ran["final"]["gap"] == ran["final"]["free_energy"] - ran["exact"]["free_energy"]
assert efp("resume", "r", "--set=outer.horizon=0.6", "--threads=1", "--json")["epoch"] == 6
assert len(efp("plot", "r", "--format=svg", "--out=drawn", "--overwrite", "--json")["figures"]) >= 4
assert efp("exact", "sine", *linear, "--out=e", *SHARED)["final"]["error_estimate"] < 1e-6
many = ["--seeds=1", "--seed=3", "--workers=1", "--exact", *linear, *SHARED]
assert len(efp("compare", "efp", "mfl:particles=32", "--spec=sine", "--out=c", *many)["runs"]) == 2
assert not efp("sweep", "sine", "--vary=particles=20,30", "--out=s", *many)["failures"]

np.savetxt("t.csv", np.c_[x, x.sum(axis=1)], delimiter=",", header="a,b,y", comments="")
table = ["--decimal=point", *SHARED]
assert efp("init", "t.csv", "--target=y", "--out=t.yaml", "--seed=1", *SETS, *table)["spec"]
efp("run", "t.yaml", "--out=t")
assert efp("predict", "t", "t.csv", "--out=p.csv", *table)["rows"] == 40
assert efp("predict", "t", "t.csv").startswith("prediction")
assert efp("show", "t", "--json")["status"] == "finished" and efp("show", ".", "--json")["runs"]
print("all well")
