"""`efp init`, `efp predict` and the Python interface, against scikit-learn where it can be."""

import csv
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ROOT,
    TINY,
    assert_same_bits,
    run,
    sets,
    standard_errors,
    tiny,
    write,
    write_table,
)
from sklearn import datasets, linear_model

import efpcli
from efpcli.runs.init import trials as tuning
from efpcli.spec.source import SpecSource

QUICK = TINY | {"problem.data.validation": 0.2}
AWKWARD = ["=SUM(A1)", "[bold]x[/]", r"$\frac{$", "-5", "_low"]


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(tuning, "_OPERATIONS", (1e9, 1e9))


def test_init_run_predict_on_classes(efp, small_budget):
    x, y = datasets.load_breast_cancer(return_X_y=True)
    write_table("seen.csv", x[::2], y[::2])
    assert efp("init", "seen.csv", "--target=Y", "--json").json["task"] == "classification"
    assert "# " in Path("seen.yaml").read_text()
    efp("run", "seen.yaml", "--out=run")
    rows = rows_of(efp("predict", "run", write_table("new.csv", x[1::2], y[1::2])).out)
    assert np.mean([int(row["prediction"]) for row in rows] == y[1::2]) > 0.93
    assert all(
        float(row["probability_0"]) + float(row["probability_1"]) == pytest.approx(1)
        for row in rows
    )


def test_init_run_predict_in_the_users_units(efp, small_budget):
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    Path("data").mkdir()
    write_table("data/seen.csv", x[:300], 1e6 + 1000 * y[:300])
    efp("init", "data/seen.csv", "--target=y", "--out=specs/s.yaml")
    efp("run", "specs/s.yaml", "--out=run")
    Path("data/seen.csv").unlink()
    efp("predict", "run", write_table("new.csv", x[300:], y[300:]), "--out=answers.csv")
    answers = [float(row["prediction"]) for row in rows_of(Path("answers.csv").read_text())]
    score = 1 - np.mean((np.subtract(answers, 1e6) / 1000 - y[300:]) ** 2) / y[300:].var()
    assert score > linear_model.RidgeCV().fit(x[:300], y[:300]).score(x[300:], y[300:]) - 0.07


def test_init_batches_a_long_table_and_keeps_what_the_user_set(efp, small_budget):
    write_table("long.csv", *datasets.make_friedman1(8000, random_state=0))
    efp("init", "long.csv", "--target=y", "--set=particles=64")
    spec = SpecSource.read("long.yaml").spec()
    assert (spec.inner.batch, spec.particles) == (512, 64)
    assert "--overwrite" in efp("init", "long.csv", "--target=y", code=2).err
    assert "did you mean 'c1'" in efp("init", "long.csv", "--target=cl1", "--out=x", code=2).err
    assert not Path("x").exists()


def test_predict_matches_columns_by_name_and_answers_every_row(efp):
    result = run("penguins", {"outer.horizon": 10})
    header, *lines = (ROOT / "experiments/penguins.csv").read_text().splitlines()
    expected = efp("predict", result.directory, ROOT / "experiments/penguins.csv").out
    assert len(rows_of(expected)) == 344
    shuffled = [";".join(line.split(",")[:0:-1]) for line in [header.upper(), *lines]]
    assert (
        efp("predict", result.directory, write("new.csv", "\r\n".join(shuffled), "utf-16")).out
        == expected
    )

    unseen = efp(
        "predict", result.directory, write("new.csv", f"{header}\n{lines[0].replace('Torg', 'X')}")
    )
    assert len(rows_of(unseen.out)) == 1 and "1 unseen label" in unseen.err
    error = efp(
        "predict", result.directory, write("new.csv", "island,sex\nDream,male\n"), code=2
    ).err
    assert "no column 'bill_length_mm'" in error
    efp("predict", result.directory, "new.csv", "--out=new.csv", "--overwrite", code=2)


def test_users_text_stays_text(efp):
    lines = [f'{k % 5 + k / 999},"{AWKWARD[k % 5]}",{k % 7}' for k in range(100)]
    write("d.csv", "\n".join([r"$x^$,[/b],$\a$", *lines]))
    data = {"kind": "csv", "path": "d.csv", "target": "[/b]"}
    result = run(
        {"problem": {"data": data}, "name": "[/i]"},
        QUICK | {"outer.horizon": 300, "problem.temperature": 1e-3},
    )
    assert set(result.predict("d.csv")) == set(AWKWARD)
    written = {row["prediction"] for row in rows_of(efp("predict", result.directory, "d.csv").out)}
    assert written == {"'=SUM(A1)", *AWKWARD[1:]}
    assert "[/i]" in efp("show", result.directory).out
    efp("plot", result.directory, "--format=svg")
    assert r"\frac{" in (result.directory / "figures/fit.svg").read_text()


@pytest.mark.parametrize("loss", ["squared", "cross_entropy"])
def test_linear_is_scikit_learns_at_the_matching_penalty(loss):
    x, y = datasets.make_classification(200, 4, n_redundant=0, random_state=0)
    ones, temperature = np.column_stack([x, np.ones(200)]), 0.05
    if loss == "squared":
        peer = linear_model.Ridge(200 * temperature, fit_intercept=False)
    else:
        peer = linear_model.LogisticRegression(
            C=1 / (200 * temperature), fit_intercept=False, tol=1e-9
        )
    spec = {
        "problem": {
            "data": {"validation": 0, "standardize": False},
            "model": "linear",
            "loss": loss,
            "temperature": temperature,
        },
        "particles": 2000,
        "outer": {"step": 0.1, "horizon": 15},
        "inner": {"step": 0.2, "horizon": 2},
    }
    runs = [run(spec, data=(x, y), seed=seed) for seed in range(12)]
    means = [one.weights @ one.particles for one in runs]
    assert standard_errors(means, peer.fit(ones, y).coef_.ravel()) < 5.5
    assert np.std(means, axis=0).max() < 0.03
    assert standard_errors([one.particles.var(axis=0).mean() for one in runs], 1.005) < 5


def test_arrays_in_and_out(efp):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3))
    y = np.column_stack([100 + 20 * x[:, 0], np.abs(x[:, 1])])
    result = run(
        {"problem": {"temperature": 1e-3}, "particles": 200}, {"outer.horizon": 200}, data=(x, y)
    )
    assert isinstance(result, efpcli.Run) and result.scores["r2"] > 0.9
    assert result.particles.shape == (200, 2 + 3 + 1)
    assert (np.mean((result.predict(x) - y) ** 2, axis=0) < 0.2 * y.var(axis=0)).all()
    again = efpcli.load(result.directory)
    np.testing.assert_array_equal(again.predict(x), result.predict(x))
    assert_same_bits(result, run(result.directory / "spec.yaml"))
    assert (
        efp("resume", result.directory, "--set=outer.horizon=201", "--json").json["status"]
        == "finished"
    )
    with pytest.raises(efpcli.InputError, match="2 columns"):
        result.predict(x[:, :2])
    with pytest.raises(efpcli.InputError, match="one length"):
        run({}, data=(x, y[:5]))


def test_labels_of_any_kind_come_back_as_given():
    x = np.random.default_rng(0).normal(size=(200, 2))
    for labels in (np.array(["no", "yes"]), np.array([7, -3])):
        y = labels[(x[:, 0] > 0).astype(int)]
        result = run(
            {"problem": {"loss": "cross_entropy"}}, QUICK | {"outer.horizon": 60}, data=(x, y)
        )
        assert np.mean(result.predict(x) == y) > 0.95
        np.testing.assert_allclose(result.probabilities(x).sum(axis=1), 1)


def test_a_density_integrates_to_one_in_the_users_units():
    x = 500 + 40 * np.random.default_rng(0).normal(size=400)
    result = run(
        {"problem": {"model": "mixture", "temperature": 0.05}}, {"outer.horizon": 3}, data=x
    )
    assert result.predict(np.arange(200.0, 800)).sum() == pytest.approx(1, abs=1e-3)


def test_huber_resists_outliers():
    x = np.linspace(-1, 1, 200)
    y = x + 30.0 * (np.arange(200) % 20 == 0)
    spec = {"problem": {"data": {"standardize": False}, "model": "linear", "temperature": 0.01}}
    errors = {
        loss: np.abs(
            run(spec, {"problem.loss": loss, "outer.horizon": 30}, data=(x, y)).predict(x) - x
        ).max()
        for loss in ("squared", "huber")
    }
    assert errors["huber"] < 0.2 < 1 < errors["squared"]


@pytest.mark.parametrize("algorithm", ["efp", "mfl", "pda"])
def test_nothing_of_size_particles_by_rows_is_held(algorithm):
    data = {"kind": "teacher", "inputs": 2, "train": 20_000}
    changes = {
        "problem.data": data,
        "algorithm": algorithm,
        "inner.horizon": 0.1,
        "outer.horizon": 0.2,
    }
    tiny(changes)
    tracemalloc.start()
    tiny(changes | {"particles": 4000})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 20_000 * 4 / 6


def test_the_public_names():
    assert all(getattr(efpcli, name) for name in efpcli.__all__)
    assert (
        tiny().spec
        == run(SpecSource.read("sine").override(one[6:] for one in sets(TINY)).tree).spec
    )


def test_a_stiff_problem_keeps_the_default_budget():
    spec = {"problem": {"data": "clusters", "model": {"kind": "mixture", "bandwidth": 0.05}}}
    inner = run(spec, {"outer.horizon": 1, "particles": 128}).spec["inner"]
    assert inner["horizon"] == inner["first_horizon"] < 1
    assert inner["horizon"] / inner["step"] == pytest.approx(10)
    given = run(spec, {"outer.horizon": 0.02, "particles": 128, "inner.horizon": 0.3})
    assert given.spec["inner"]["horizon"] == 0.3


def test_a_far_row_of_a_density_names_the_methods_that_withstand_it():
    x = np.append(np.random.default_rng(0).normal(size=300), 6)
    spec = {"problem": {"data": {"validation": 0}, "model": "mixture"}, "outer": {"horizon": 20}}
    assert "inner.sampler to adaptive" in run(spec, {"inner.sampler": "ula"}, data=x).warnings[0]
    for changes in ({}, {"inner.sampler": "mala"}, {"algorithm": "mfl"}):
        result = run(spec, changes, data=x)
        assert result.status == "finished"
        assert result.final["train_loss"] < result.metrics["train_loss"][0]
