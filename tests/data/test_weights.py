"""A weight of 3 counts as three such rows, for every model, loss and algorithm."""

from pathlib import Path

import numpy as np
import pytest

import efpcli
from efpcli.errors import EfpError

SHORT = {"particles": 128, "outer": {"horizon": 2}, "precision": "float64"}
STEPS = {"outer.step": 0.1, "inner.step": 0.01, "inner.horizon": 0.1, "problem.temperature": 0.05}
REGRESSION = "def potential(x, z, y): return (x[0] * z[0] + x[1] - y) ** 2"
FUNCTIONAL = """
def functional(x, weights, data): return (weights @ x[:, 0] - data.y.mean()) ** 2
def derivative(at, x, weights, data): return 2 * (weights @ x[:, 0] - data.y.mean()) * at[:, 0]
def derivative_gradient(at, x, weights, data):
    return 0 * at + [2 * (weights @ x[:, 0] - data.y.mean()), 0]
"""
SEPARABLE = """
def feature(x, z): return x[0] * np.tanh(x[1] * z[0])
def interaction(x, other): return np.sum((x - other) ** 2) / 20
"""


def tables(target=True, classes=False):
    rng = np.random.default_rng(3)
    columns = {"t": rng.normal(size=30), "n": rng.integers(0, 6, 30)}
    if target:
        y = np.sin(columns["t"]) + 0.3 * rng.normal(size=30)
        columns["y"] = np.digitize(y, [-0.4, 0.4]) if classes else y
    return columns, {k: np.repeat(v, columns["n"]) for k, v in columns.items() if k != "n"}


def own(text):
    Path("own.py").write_text(f"import numpy as np\ndimension = 2\n{text}")
    return {"kind": "python", "path": "own.py"}


def both(command, problem, overrides=(), **table):
    short, long = tables(**table)
    data = {"validation": 0} | ({"target": "y"} if "y" in short else {})
    overrides = {"problem.temperature": 0.05} | dict(overrides)
    return [
        command(
            SHORT | {"problem": problem | {"data": data | more | {"x": rows}}}, overrides=overrides
        )
        for rows, more in ((short, {"weight": "n"}), (long, {}))
    ]


@pytest.mark.parametrize(
    ("model", "loss", "algorithm"),
    [
        ("network", "squared", "efp"),
        ("network", "huber", "pda"),
        ("linear", "cross_entropy", "mfl"),
        ("mixture", "negative_log", "mfl"),
        (REGRESSION, None, "mfl"),
        (FUNCTIONAL, None, "mfl"),
        (SEPARABLE, "squared", "efp"),
    ],
    ids=range(7),
)
def test_whole_weights_give_the_run_of_repeated_rows(model, loss, algorithm):
    problem = {"model": own(model) if "def" in model else model, "loss": loss}
    weighted, repeated = both(
        efpcli.run, problem, STEPS | {"algorithm": algorithm},
        target=model != "mixture", classes=loss == "cross_entropy",
    )  # fmt: skip
    assert weighted.particles == pytest.approx(repeated.particles, abs=1e-7)
    assert weighted.final["train_loss"] == pytest.approx(repeated.final["train_loss"], rel=1e-8)
    assert weighted.scores == pytest.approx(repeated.scores, rel=1e-7)
    assert weighted.report["trivial_scores"] == pytest.approx(repeated.report["trivial_scores"])


@pytest.mark.parametrize("model", ["linear", "mixture"])
def test_whole_weights_give_the_optimum_of_repeated_rows(model):
    weighted, repeated = both(efpcli.optimum, {"model": model}, target=model != "mixture")
    assert weighted.final["free_energy"] == pytest.approx(repeated.final["free_energy"], rel=1e-5)


def test_batches_weigh_their_rows():
    short, _ = tables()
    short["n"] = np.where(short["y"] > 0, 50, 1)
    data = {"x": short, "target": "y", "weight": "n", "validation": 0, "standardize": False}
    problem = {"model": own("def potential(x, z, y): return np.sum((x - y) ** 2)"), "data": data}
    spec = {"problem": problem | {"temperature": 0.01}, "inner": {"batch": 5, "step": 0.002}}
    run = efpcli.run(spec | {"algorithm": "mfl", "outer": {"horizon": 10}})
    mean = np.average(short["y"], weights=short["n"]) * 2 / 2.01
    assert run.particles.mean() == pytest.approx(mean, abs=4 * 0.07 / 2000**0.5 + 0.005)


def test_weights_of_one_give_the_bits_of_none():
    rows = tables()[1]
    plain, ones = (
        efpcli.run(SHORT | {"problem": {"data": {"x": x, "target": "y"} | more}})
        for x, more in (
            (rows, {"validation": 0}),
            (rows | {"n": np.ones(len(rows["t"]))}, {"weight": "n"}),
        )
    )
    assert np.array_equal(plain.particles, ones.particles)
    assert plain.report["data_hash"] == ones.report["data_hash"]


@pytest.mark.parametrize(
    ("weights", "more", "words"),
    [
        ("1,-2,1", {}, "line 3.*-2 is negative"),
        ("1,1,", {}, "line 4.*is missing"),
        ("0,0,0", {}, "line 2.*every other row"),
        ("1,many,1", {}, "line 3.*many"),
        ("1,2,3", {"weight": "size"}, "problem.data.weight.*size"),
        ("1,2,3", {"features": ["t", "n"]}, "cannot be a feature"),
    ],
)
def test_bad_weights_are_refused_with_the_row(weights, more, words):
    lines = (f"{k},{k * k},{w}\n" for k, w in enumerate(weights.split(",")))
    Path("rows.csv").write_text("t,y,n\n" + "".join(lines))
    data = {"kind": "csv", "path": "rows.csv", "target": "y", "weight": "n", "validation": 0}
    with pytest.raises(EfpError, match=words):
        efpcli.run({"problem": {"data": data | more}})


def test_a_functional_needs_whole_weights():
    short, _ = tables()
    data = {"x": short | {"n": short["n"] + 0.5}, "target": "y", "weight": "n"}
    with pytest.raises(EfpError, match="must be whole"):
        efpcli.run({"problem": {"model": own(FUNCTIONAL), "data": data}})
