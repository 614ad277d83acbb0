"""Frames, studies and notebooks."""

import logging
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT, TINY, assert_same_bits, run, shell, write
from nbclient import NotebookClient

import efpcli
from efpcli import InputError, load
from efpcli.studies.axes import read_axis

A, B = np.random.default_rng(0).normal(size=(2, 120))
SPEC = {"problem": {"temperature": 1e-3}, "particles": 128, "outer": {"horizon": 20}}
SPEC |= {"algorithm": "mfl"}
COLUMNS = {"x2": A, "x1": np.where(B > 1.5, np.nan, B), "kind": np.where(A * B > 0, "p", "q")}
FORMS = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "polars": lambda columns: pl.DataFrame(columns).fill_nan(None),
    "mapping": lambda columns: {name: one.tolist() for name, one in columns.items()},
    "structured": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
    "masked": lambda columns: columns | {"x1": np.ma.array(B, mask=B > 1.5)},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_is_read_as_its_file_is(form):
    pd.DataFrame(COLUMNS | {"y": 2 * A}).to_csv("table.csv", index=False)
    from_file = run(SPEC, {"problem.data": {"kind": "csv", "path": "table.csv", "target": "y"}})
    frame = FORMS[form](COLUMNS)
    for result in (
        run(SPEC, data=(frame, 2 * A)),
        run(SPEC, data=FORMS[form](COLUMNS | {"y": 2 * A}), target="y"),
    ):
        assert_same_bits(from_file, result)
        turned = FORMS[form](dict(reversed(COLUMNS.items())))
        for data in (frame, turned, "table.csv"):
            np.testing.assert_array_equal(result.predict(data), from_file.predict("table.csv"))
    assert result.scores["r2"] > 0.9


@pytest.mark.parametrize(
    "labels", [[False, True], [3, 10], [0.5, 2.0], ["1", "2"], [2**60, 2**60 + 1]], ids=str
)
def test_labels_come_back_as_they_went_in(labels):
    y = np.array(labels)[(A > 0) * 1]
    result = load(run(SPEC, {"problem.loss": "cross_entropy"}, data=(A, y)).directory)
    assert result.classes == labels and [*map(type, result.classes)] == [*map(type, labels)]
    assert result.predict(A).dtype == y.dtype and np.mean(result.predict(A) == y) > 0.9


def test_a_value_may_be_spelt_another_way_at_prediction():
    frame = pd.DataFrame({"on": A > 0, "code": pd.Categorical(np.where(B > 0, 7, 12))})
    result = run(SPEC, data=(frame, A + B))
    other = {"on": ["TRUE", "0", "T"], "code": ["07", "12.0", "1.2e1"]}
    np.testing.assert_array_equal(
        result.predict(other), result.predict({"on": [True, False, True], "code": [7, 12, 12]})
    )


def test_a_score_below_the_trivial_one_draws_a_warning_through_logging(caplog):
    noise = np.random.default_rng(1).normal(size=(60, 30))
    with caplog.at_level(logging.WARNING, "efpcli"):
        result = run(
            SPEC,
            {"problem.temperature": 1e-5, "problem.data.validation": 0.5},
            data=(noise, A[:60]),
        )
    assert result.scores["r2"] < result.report["trivial_scores"]["r2"] < 0
    assert "always predicting the mean" in caplog.text and "r2=" in repr(result)


def test_studies_of_arrays_resume_and_go_into_pandas(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    vary = {
        ("particles", "outer.step"): [(40, "1/10"), (80, 0.05)],
        "problem.temperature": "geomspace(1e-3,1e-1,3)",
    }
    study = efpcli.sweep(
        SPEC, vary, data=(A, B), overrides={"outer.horizon": 1}, out="~/study", workers=1
    )
    table = load("~/study").resume({"outer.horizon": 2}, workers=1).to_pandas()
    assert (
        not Path("~").exists() and isinstance(study, efpcli.Study) and "particles=40" in repr(study)
    )
    assert table["problem.temperature"].tolist() == [1e-3, 1e-2, 1e-1] * 2
    assert table["outer.step"].tolist() == [0.1] * 3 + [0.05] * 3 and set(table.status) == {
        "finished"
    }
    assert load("~/study").runs[0].to_pandas().epoch.iloc[-1] == 20 and "loss" in study.plot()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("particles=100:300:100", ["100", "200", "300"]),
        ("particles=range(100,300,100)", ["100", "200"]),
        ("particles=geomspace(10,100,3)", ["10", "32", "100"]),
        ("outer.step=0.1:0.3:1/10", ["0.1", "0.2", "0.3"]),
        ("outer.step=linspace(0,1,3)", ["0", "0.5", "1"]),
        ("outer.step=logspace(-2,0,3)", ["0.01", "0.1", "1"]),
    ],
)
def test_ranges(text, values):
    assert [value for setting in read_axis(text) for value in setting.values()] == values


@pytest.mark.parametrize(
    "text", ["1:1e9:1", "3:1:1", "1:3:0", "geomspace(0,1,3)", "linspace(1,2)", "range(a,b)"]
)
def test_a_range_that_makes_no_sense_is_refused(text):
    with pytest.raises(InputError):
        read_axis(f"outer.step={text}")


def test_a_script_without_a_main_guard_can_sweep_and_leaves_matplotlib_alone():
    code = f"""
import sys, efpcli, matplotlib
before = dict(dict.items(matplotlib.rcParams))
study = efpcli.sweep("sine", {{"seed": [1, 2]}}, overrides={TINY}, workers=2)
figures = study.runs[0].plot()
print(len(figures), dict(dict.items(matplotlib.rcParams)) == before, end=" ")
print("matplotlib.pyplot" in sys.modules)
"""
    assert shell(sys.executable, write("script.py", code)).out == "4 True False\n"


def test_the_tutorial_runs_in_a_jupyter_kernel_and_an_interrupted_cell_resumes():
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    stop = """
import os, signal, threading, time, pathlib
def interrupt():
    while not pathlib.Path("cut/snapshots/epoch-100.npz").exists():
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGINT)
threading.Thread(target=interrupt).start()
efpcli.run("sine", overrides={"outer.horizon": 1e7}, out="cut")
"""
    notebook.cells.append(nbformat.v4.new_code_cell(stop, metadata={"tags": ["raises-exception"]}))
    NotebookClient(notebook, timeout=250, kernel_name="python3").execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    last = notebook.cells[-1].outputs
    assert [one.output_type for one in last] == ["display_data", "stream", "error"]
    assert "efpcli.load('cut').resume()" in last[1].text and last[2].ename == "KeyboardInterrupt"
    epochs = load("cut").report["epoch"] + 10
    longer = {"outer.horizon": epochs * 0.05}
    np.testing.assert_array_equal(
        load("cut").resume(longer).particles, run("sine", longer).particles
    )
