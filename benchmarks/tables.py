"""`efp init` and `efp run`, untouched, on scikit-learn's data sets."""

from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import train_test_split

import efpcli
from benchmarks.common import SCRATCH, process, seconds, spread
from efpcli.frontend.building import build
from efpcli.spec.source import SpecSource


def _write(name: str, x: np.ndarray, y: np.ndarray) -> Path:
    header = ",".join([*(f"c{index}" for index in range(x.shape[1])), "y"])
    path = SCRATCH / f"{name}.csv"
    np.savetxt(path, np.column_stack([x, y]), "%.17g", ",", header=header, comments="")
    return path


def _fit(name: str, x: np.ndarray, y: np.ndarray) -> tuple[efpcli.Run, float, float, float]:
    init, _ = process("init", _write(name, x, y), "--target=y", "--overwrite")
    run, megabytes = process("run", f"{name}.yaml", f"--out={name}", "--overwrite")
    return efpcli.load(SCRATCH / name), init, run, megabytes


def tables() -> None:
    """A quarter of the rows is never shown to efp. Median [least, most] of 3 such splits."""
    for name, (x, y), classes in (
        ("breast_cancer", datasets.load_breast_cancer(return_X_y=True), True),
        ("digits", datasets.load_digits(return_X_y=True), True),
        ("diabetes", datasets.load_diabetes(return_X_y=True), False),
        ("friedman_2000", datasets.make_friedman1(2000, noise=1, random_state=0), False),
        ("friedman_50000", datasets.make_friedman1(50_000, noise=1, random_state=0), False),
    ):
        scores, leads, times = [], [], []
        for seed in range(3):
            x_seen, x_new, y_seen, y_new = train_test_split(x, y, random_state=seed)
            run, *took, _ = _fit(name, x_seen, y_seen)
            errors = run.predict({f"c{index}": one for index, one in enumerate(x_new.T)}) - y_new
            scores.append(np.mean(errors == 0) if classes else 1 - np.mean(errors**2) / y_new.var())
            leads.append(scores[-1] - RidgeCV().fit(x_seen, y_seen).score(x_new, y_new))
            times.append(took)
        score = "accuracy" if classes else f"R² minus ridge's {spread(leads, '+.3f')}, R²"
        init, run_seconds = np.max(times, axis=0)
        print(f"{name}: {score} {spread(scores, '.3f')}; at most {init:.1f} + {run_seconds:.1f} s")


def million() -> None:
    """A million rows of Friedman 1: ten columns and a target, with 17 digits each."""
    run, init, total, megabytes = _fit(
        "million", *datasets.make_friedman1(10**6, noise=1, random_state=0)
    )
    spec = SpecSource.read(SCRATCH / "million.yaml").spec()
    print(f"loads in {seconds(lambda: build(spec.problem)):.1f} s (target 10)")
    print(f"init {init:.0f} s, run {total:.0f} s, {megabytes:.0f} MB (target 1500)", run.scores)
