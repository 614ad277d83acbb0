"""Late averages, tuned comparisons, sweeps of optima, slopes and tables."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import codes, own_spec, write
from scipy import optimize, special

import efpcli
from efpcli import InputError
from efpcli.results.numbers import number, with_error

GAUSSIAN = """
dimension = 1
def potential(x):
    return np.sum(x**2) / 2
def metrics(particles, weights, data):
    return {"a_b & 100%|": particles.mean() ** 2}
"""
NAME = "a_b & 100%|"


def spec(**more):
    schedule = {"inner": {"step": 0.05, "horizon": 2}, "outer": {"step": 1, "horizon": 200}}
    return own_spec(GAUSSIAN, {"temperature": 1}, algorithm="mfl", **schedule | more)


def test_a_metric_has_its_late_average_its_slope_and_its_table(efp):
    study = efpcli.sweep(spec(), {"particles": [16, 64, 256]}, seeds=3, workers=1, threads=1)
    for row, count in zip(study.report["summary"], (16, 64, 256), strict=True):
        found = row["late"]["metrics"][NAME]
        assert found == row["averages"][NAME]
        # With ula's bias, each particle has the variance 1 / (2 − 2h).
        assert found["mean"] == pytest.approx(1 / 1.9 / count, abs=4 * found["standard_error"])
    figure = next(one for name, one in study.plot().items() if name.startswith("a_b"))
    label = next(one.get_label() for one in figure.axes[0].lines if "slope" in one.get_label())
    slope, error = map(float, label.replace("−", "-").split()[1::2])
    assert slope == pytest.approx(-1, abs=4 * error)
    means = [row["averages"][NAME]["mean"] for row in study.report["summary"]]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), means)
    assert r"a\_b \& 100\%\textbar{} " in efp("show", study.directory, "--format", "latex").out
    assert r"a\_b \& 100%\| |" in efp("show", study.directory, "--format", "markdown").out
    rows = list(csv.DictReader(efp("show", study.directory, "--format", "csv").out.splitlines()))
    for row, mean in zip(rows, means, strict=True):
        assert float(row[NAME]) == pytest.approx(mean, abs=float(row[f"{NAME}_error"]) / 10)
    assert len(efp("show", study.runs[0].directory, "--format", "csv").out.splitlines()) == 2


def test_tuning_spends_one_budget_and_scores_on_other_seeds():
    tree = spec(particles=500, outer={"step": 1, "horizon": 20, "jumps": 0})
    tune = {"inner.step": [0.0002, 0.02, 0.9]}  # too short to arrive, sound, and biased
    study = efpcli.compare("mfl", spec=tree | {"initial_std": 30}, tune=tune, seeds=2, threads=1)
    assert study.report["tuned"] == {"mfl": {"inner.step": 0.02}}
    assert "tuned_at_an_end" not in codes(study)
    trials = [efpcli.load(one).report for one in study.directory.glob("cells/tuning-*")]
    assert {one["seed"] for one in trials} == {2, 3}
    assert [one.report["seed"] for one in study.runs] == [0, 1]
    assert len(trials) == 6
    shutil.rmtree(study.runs[0].directory)
    assert study.resume().table[0]["free_energy"] == study.table[0]["free_energy"]
    with pytest.raises(InputError, match="one budget"):
        study.resume({"outer.horizon": 1000})
    tuned = efpcli.compare("efp", "mfl", spec=tree, tune="inner.step=0.02,0.1", seeds=1, threads=1)
    costs = [
        efpcli.load(one).report["gradient_evaluations"] for one in tuned.directory.glob("cells/*")
    ]
    assert max(costs) < 1.05 * min(costs)


@pytest.mark.parametrize(
    ("tune", "words"),
    [("inner.step=0.1", "two values"), ("problem.temperature=1,2", "no setting of a method")],
)
def test_what_cannot_be_tuned_is_named(tune, words):
    with pytest.raises(InputError, match=words):
        efpcli.compare("mfl", spec=spec(), tune=tune)


def test_a_sweep_of_optima_gives_kuramotos_transition_and_resumes(efp):
    efp("sweep", "kuramoto", "--optimum", "--vary", "problem.temperature=0.3,0.6", "--out", "s")
    study = efpcli.load("s")
    ordered, uniform = (
        row["averages"]["length_of_mean"]["mean"] for row in study.report["summary"]
    )
    order = optimize.brentq(lambda r: special.i1(r / 0.3) / special.i0(r / 0.3) - r, 0.1, 1)
    assert ordered == pytest.approx(order, abs=1e-3)
    assert uniform < 1e-3
    shutil.rmtree(study.optima[0].directory)
    assert json.loads(efp("resume", "s", "--json").out)["optima"][0]["status"] == "finished"
    assert "length_of_mean.png" in efp("plot", "s").out


def test_a_sweep_of_optima_gives_a_profile_likelihood():
    write("z.csv", "z\n-1\n1\n")
    data = {"kind": "csv", "path": "z.csv", "validation": 0, "standardize": False}
    tree = {"problem": {"data": data, "model": {"kind": "mixture"}, "temperature": 0}}
    study = efpcli.sweep(tree, {"problem.model.bandwidth": [1.5, 3.0]}, optimum=True, workers=1)
    for row, width in zip(study.table, (1.5, 3), strict=True):  # one atom, at 0
        assert row["log_likelihood"] == pytest.approx(-1 / width**2 - np.log(2 * np.pi * width**2))


def test_a_table_gives_a_gap_with_its_whole_interval(efp):
    study = efpcli.compare("mfl", spec=spec(particles=64), seeds=2, gap=True, threads=1)
    (row,) = csv.DictReader(efp("show", study.directory, "--format=csv").out.splitlines())
    late = study.report["summary"][0]["late"]
    for end in ("gap_lower", "gap_upper"):
        assert float(row[end]) == pytest.approx(late[end], rel=0.05)
    assert float(row["gap_upper"]) - float(row["gap"]) > 2 * float(row["gap_error"])


def test_a_figure_is_rounded_by_its_error():
    assert with_error(0.1, 0.00999) == "0.100 ± 0.010"
    assert with_error(12345.6, 234) == "12350 ± 230"
    assert with_error(-1e-33, 0.002) == "0.0000 ± 0.0020"
    assert with_error(3.14159e-9, 2e-11) == "3.142e-9 ± 2e-11"
    assert (number(151, 2), number(2.5e11), number(-0.0)) == ("150", "2.5e11", "0")
