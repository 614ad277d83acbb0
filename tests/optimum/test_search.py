"""V* and a run's V^σ in many coordinates, on problems whose answer is known."""

import sys

import numpy as np
import pytest
from helpers import OPTIMA, TINY, own_spec, run, sets

import efpcli
from efpcli import InputError, load
from efpcli.compiler import cache
from efpcli.optimum.search import search

T = np.linspace(-1.5, 1.5, 40)
LINE = {"data": {"validation": 0, "standardize": False}, "temperature": 0.01}
LINE |= {"model": {"activation": "tanh"}}
KINETIC = {"algorithm": "mfl", "inner.sampler": "underdamped", "inner.friction": "auto"}


def along_a_line(t, inputs):
    """The other directions of the weights stay Gaussian, so V* is that of one input."""
    return np.outer(t, np.ones(inputs) / inputs**0.5)


@pytest.fixture(autouse=True)
def _with_time_to_spare(monkeypatch):
    """The search has its real counts. With no want of time, a busy machine gives the same."""
    monkeypatch.setattr("efpcli.runs.optimum.USUAL_SECONDS", 1000.0)


@pytest.mark.parametrize(
    ("y", "inputs"), [(np.sin(T + 1), 12), (np.sin(2 * T) > 0.3, 6)], ids=["squared", "classes"]
)
def test_the_interval_holds_the_known_optimum_and_a_settled_run_finds_it(efp, y, inputs):
    best = efpcli.optimum({"problem": LINE}, data=(T, y)).final
    assert best["method"] == "quadrature"
    data, best = (along_a_line(T, inputs), y), best["free_energy"]
    found = efpcli.optimum({"problem": LINE}, data=data, threads=1)
    lower, upper = found.final["lower"], found.final["upper"]
    assert lower < best < upper < lower + 0.05 * best and not found.warnings
    assert found.final["free_energy"] == pytest.approx(best, rel=0.015)
    assert "second law" in efp("show", found.directory).out and "cooling" in found.plot()

    result = run({"problem": LINE}, KINETIC, data=data, gap=True)
    assert result.report["optimum"] == found.final
    assert (
        result.final["entropy_method"] == "donsker_varadhan_lower_bound" and result.final["settled"]
    )
    assert result.final["free_energy"] == pytest.approx(best, rel=0.05)
    assert result.final["gap_lower"] < result.final["gap"] and result.final["gap_upper"] is None
    assert np.ptp(result.metrics["free_energy"][-30:]) < 0.1 * best
    assert result.plot()["gap"].axes[0].get_yscale() == "log"


def test_modes_that_cooling_misses_widen_the_interval():
    t = np.arange(101) / 101
    spec, data = {"problem": {"data": LINE["data"]}}, (along_a_line(t, 8), np.sin(2 * np.pi * t))
    found = efpcli.optimum(spec, data=data, threads=1)
    assert found.final["lower"] < OPTIMA[2]["free_energy"] < found.final["upper"]
    assert "modes may have been missed" in found.warnings[0]


def test_an_interaction_has_an_upper_end_only(monkeypatch):
    # Pairs of 2048 particles would take minutes.
    monkeypatch.setattr(sys.modules[search.__module__], "_MOST_BLOCKS", 6)
    text = """
        dimension = 8
        def potential(x):
            return np.sum(x**2) / 2
        def interaction(x, other):
            return np.sum((x - other) ** 2)
    """
    final = efpcli.optimum(own_spec(text, {"temperature": 0.5}), threads=1).final
    best = 8 * 0.5 / 2 * np.log((1 + 2 + 0.5) / 0.5)
    assert final["lower"] is None and "interaction" in final["lower_basis"]
    assert final["free_energy"] == pytest.approx(best, rel=0.015) and final["upper"] > 0.995 * best


def test_a_search_that_is_short_of_time_holds_the_optimum_or_warns():
    best = efpcli.optimum({"problem": LINE}, data=(T, np.sin(T))).final["free_energy"]
    found = efpcli.optimum({"problem": LINE}, data=(along_a_line(T, 9), np.sin(T)), seconds=1)
    lower, upper = found.final["lower"] or -np.inf, found.final["upper"] or np.inf
    assert lower < best < upper or found.warnings


def test_newton_serves_in_a_few_coordinates():
    best = efpcli.optimum({"problem": LINE}, data=(T, np.sin(T))).final["free_energy"]
    final = efpcli.optimum({"problem": LINE}, data=(along_a_line(T, 2), np.sin(T))).final
    assert final["method"] == "newton" and final["lower"] < best < final["upper"]


def test_a_study_finds_each_optimum_once(efp, monkeypatch):
    calls = []
    monkeypatch.setattr("efpcli.runs.optimum.search", lambda *a: calls.append(1) or search(*a))
    monkeypatch.setattr(
        "efpcli.runs.optimum.cache.read",
        lambda name, read=cache.read: None if "npz" in name else read(name),
    )
    varied = ["--vary=problem.temperature=0.1,0.2", "--vary=particles=40,80", "--workers=1"]
    out = efp("sweep", "sine", *sets(TINY), *varied, "--gap", "--out=study").out
    assert len(calls) == 2 and "gap to V*" in out and " λ" in out
    assert all(row["gap_lower"] < row["gap_upper"] for row in load("study").table)
    assert "gap" in load("study").plot()


def test_where_it_would_be_wrong_it_is_refused():
    text = "dimension = 5\ndef potential(x): return x[0]"
    for problem, words in (
        ({"domain": "sphere"}, "only on a grid"),
        ({"temperature": 0}, "above 0"),
    ):
        with pytest.raises(InputError, match=words):
            efpcli.optimum(own_spec(text, problem))
