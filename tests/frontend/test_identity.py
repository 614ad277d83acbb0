"""A model is known by what it computes, so no edit meets a cached optimum or resumes unnoticed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from helpers import codes, run, write

import efpcli
from efpcli import InputError

HEAD = """
from pathlib import Path
import numpy as np
dimension = 1
DEPTH = float(np.loadtxt(Path(__file__).parent.parent / "depth.txt"))
"""
FAR_WELL = "x[0] ** 2 / 2 - DEPTH * np.exp(-8 * (x[0] - 6) ** 2)"
MODELS = {
    "a far well": f"def potential(x): return {FAR_WELL}",
    "counts": "from scipy.stats import poisson\n"
    "def feature(x, z): return poisson.pmf(z[0], DEPTH * np.exp(x[0]))",
    "a table on one row": "def potential(x, z):\n"
    "    return (x[0] - np.polyval([0.0, 1.0], np.searchsorted([50, 99], z[0])) * DEPTH) ** 2",
    "a default": "def potential(x, *, depth=DEPTH): return (x[0] - depth) ** 2",
    "a functional": """
def derivative(x, particles, weights, data): return (x[:, 0] - DEPTH) ** 2
def derivative_gradient(x, particles, weights, data): return 2 * (x - DEPTH)
def functional(particles, weights, data): return weights @ derivative(particles, None, None, None)
""",
}
BRIEF = {"particles": 64, "outer.horizon": 1, "outer.step": 0.1}


def spec_of(name):
    write("model/own.py", HEAD + MODELS[name])
    write("rows.csv", "k\n" + "0\n1\n2\n" * 30 + "60\n")
    data = {"kind": "csv", "path": "rows.csv", "validation": 0, "standardize": False}
    model = {"kind": "python", "path": "model/own.py"}
    return {"problem": {"model": model, "data": data, "temperature": 0.3}}


@pytest.mark.parametrize("name", MODELS)
def test_a_change_to_a_file_that_did_not_travel_is_noticed(name):
    spec = spec_of(name)
    write("depth.txt", "1")
    write("runs/depth.txt", "1")  # where the run's own copy will look for it
    first = run(spec, BRIEF, gap=True, out="runs/first")
    assert "file_left_behind" in codes(first)
    assert first.resume({"outer.horizon": 2}).status == "finished"
    for place in ("depth.txt", "runs/depth.txt"):
        write(place, "3" if name != "a far well" else "40")
    second = run(spec, BRIEF, gap=True).report["optimum"]["free_energy"]
    assert second == efpcli.optimum(spec).final["free_energy"]
    assert second != first.report["optimum"]["free_energy"]
    with pytest.raises(InputError, match="no longer gives the values"):
        first.resume({"outer.horizon": 3})


def test_a_file_that_stays_behind_is_told_of_before_the_run(efp):
    spec_of("a far well")
    write("depth.txt", "1")
    said = efp("run", "model/own.py", "--set=outer.horizon=1").err
    assert said.count("depth.txt") == 1 and said.index("depth.txt") < said.index("auto chose")
    listed = efp(
        "run", "model/own.py", "--set=outer.horizon=1", "--set=problem.model.files=depth.txt"
    )
    assert "depth.txt" not in listed.err


def test_predicting_refuses_an_edit_and_not_a_comment():
    write("depth.txt", "1")
    found = run(spec_of("counts"), BRIEF | {"problem.model.files": ["depth.txt"]})
    copy = found.directory / "model/model/own.py"
    write(copy, f"# a remark\n{copy.read_text()}")
    assert efpcli.load(found.directory).predict({"k": [1]}) > 0
    write(copy, copy.read_text().replace("DEPTH *", "1.0000001 * DEPTH *"))
    with pytest.raises(InputError, match="no longer gives"):
        efpcli.load(found.directory).predict({"k": [1]})


def test_on_another_machine_only_the_values_count():
    write("depth.txt", "1")
    found = run(spec_of("counts"), BRIEF | {"problem.model.files": ["depth.txt"]})
    report = json.loads((found.directory / "run.json").read_text())
    report["model_identity"]["tracer"] = "another"
    report["model_identity"]["functions"]["feature"]["graph"] = "rounded otherwise"
    shutil.copytree(found.directory, "there")
    for directory in (found.directory, Path("there")):
        write(directory / "run.json", json.dumps(report))
    assert found.resume({"outer.horizon": 2}).status == "finished"
    write("there/model/depth.txt", "2")
    with pytest.raises(InputError, match="no longer gives the values"):
        efpcli.load("there").resume({"outer.horizon": 2})


def test_a_sweep_notices_a_change_too():
    write("depth.txt", "1")
    study = efpcli.sweep(spec_of("a far well"), {"particles": [64]}, overrides=BRIEF, workers=1)
    write("depth.txt", "40")
    with pytest.raises(InputError, match="have changed"):
        study.resume({"outer.horizon": 2})


@pytest.mark.parametrize(
    "reading",
    [
        'TABLE = pq.read_table(Path(__file__).with_name("wells.parquet"))',
        "TABLE = pq.read_table(f\"{Path(__file__).parent}/{'wells'}.parquet\")",
        'TABLE = pq.read_table(pyarrow.memory_map(str(Path(__file__).parent / "wells.parquet")))',
        "TABLE = None",
    ],
)
def test_a_file_that_a_compiled_library_opens_travels(reading):
    pyarrow.parquet.write_table(pyarrow.table({"centre": [2.0]}), "wells.parquet")
    head = "from pathlib import Path\nimport pyarrow, pyarrow.parquet as pq\ndimension = 1\n"
    body = """
def potential(x):
    table = TABLE or pq.read_table(Path(__file__).with_name("wells.parquet"))
    return (x[0] - table["centre"][0].as_py()) ** 2
"""
    found = run(write("own.py", head + reading + body), BRIEF | {"problem.temperature": 0.1})
    Path("wells.parquet").unlink()
    resumed = found.resume({"outer.horizon": 20})
    assert "file_left_behind" not in codes(found)
    assert abs(resumed.particles.mean() - 4 / 2.1) < 4 * np.sqrt(0.1 / 2.1 / 64)
