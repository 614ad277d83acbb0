"""V* and a run's V^σ in many coordinates, on problems whose answer is known."""

import numpy as np
import pytest
from helpers import OPTIMA, TINY, own_spec, run, sets
from scipy import special

import efpcli
from benchmarks.trust import finding
from efpcli import load
from efpcli.errors import EfpError
from efpcli.jit.compiler import cache
from efpcli.results.optimum import bounds_of
from efpcli.solvers.optimum.search import search

T = np.linspace(-1.5, 1.5, 40)
LINE = {"data": {"validation": 0, "standardize": False}, "temperature": 0.01}
LINE |= {"model": {"activation": "tanh"}}
KINETIC = {"algorithm": "mfl", "inner.sampler": "underdamped", "inner.friction": "auto"}


def along_a_line(t, inputs):
    """The other directions of the weights stay Gaussian, so V* is that of one input."""
    return np.outer(t, np.ones(inputs) / inputs**0.5)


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
    assert "dual bound" in found.final["lower_basis"]
    assert "dual bound" not in efp("show", found.directory).out

    result = run({"problem": LINE}, KINETIC, data=data, gap=True)
    assert result.report["optimum"] == found.final
    assert result.final["entropy_method"] == "duality" and result.final["settled"]
    assert result.final["free_energy"] == pytest.approx(best, rel=0.05)
    assert result.late["gap_lower"] < result.late["free_energy"] - best < result.late["gap_upper"]
    assert np.ptp(result.metrics["free_energy"][-30:]) < 0.1 * best
    assert result.plot()["gap"].axes[0].get_yscale() == "log"


def test_the_interval_holds_the_sines_optimum_among_idle_coordinates():
    t = np.arange(101) / 101
    spec, data = {"problem": {"data": LINE["data"]}}, (along_a_line(t, 8), np.sin(2 * np.pi * t))
    found = efpcli.optimum(spec, data=data, threads=1)
    assert found.final["lower"] < OPTIMA[2]["free_energy"] < found.final["upper"]


QUADRATIC = """
    dimension = {}
    def potential(x):
        return np.sum(x**2) / 2
    def interaction(x, other):
        return np.sum((x - other) ** 2)
"""


def test_an_interaction_that_separates_has_both_ends():
    found = efpcli.optimum(own_spec(QUADRATIC.format(8), {"temperature": 0.5}), threads=1)
    final, best = found.final, 8 * 0.5 / 2 * np.log((1 + 2 + 0.5) / 0.5)
    assert final["lower"] < best < final["upper"] < final["lower"] + 0.02 * 0.5 * 8
    assert "phase" in final["lower_basis"] and not found.warnings


def test_one_seed_gives_one_result_for_any_threads_and_any_clock(monkeypatch):
    spec = own_spec(QUADRATIC.format(4), {"temperature": 3})
    first = efpcli.optimum(spec, threads=1).final
    monkeypatch.setattr("efpcli.solvers.optimum.budget.stopwatch", lambda: 1e9)
    assert efpcli.optimum(spec, threads=2).final == first


def test_a_search_that_the_clock_cuts_short_says_so_and_is_not_kept(monkeypatch):
    spec = own_spec("dimension = 5\ndef potential(x): return np.sum(np.abs(x - 0.25))")
    with monkeypatch.context() as patch:
        patch.setattr("efpcli.runs.optimum.cache.write", lambda name, _: "npz" not in name or 1 / 0)
        found = efpcli.optimum(spec, seconds=0.02)
    assert "short_search" in [one["code"] for one in found.report["notices"]]


@pytest.mark.parametrize(("height", "convex"), [(1.0, True), (-0.3, False)])
def test_pairs_in_many_coordinates_agree_with_the_grid_of_the_one_that_they_use(height, convex):
    text = f"def interaction(x, other): return {height} * np.exp(-(x[0] - other[0]) ** 2)"
    best = efpcli.optimum(own_spec(f"dimension = 1\n{text}", {"temperature": 0.3})).final
    found = efpcli.optimum(own_spec(f"dimension = 4\n{text}", {"temperature": 0.3}), seconds=6)
    lower, upper = bounds_of(found.final)
    assert lower < best["free_energy"] < upper and np.isfinite(lower) == convex
    assert found.final["free_energy"] == pytest.approx(best["free_energy"], abs=0.05 * 0.3)
    assert convex or "upper_end_only" in [one["code"] for one in found.report["notices"]]


def test_a_mode_that_no_path_from_g_meets_is_scouted():
    text = """
        dimension = 5
        def potential(x):
            return -np.logaddexp(-x @ x / 2, -x @ x / 2 + 20 * x[0] - 190)
    """
    x = np.linspace(-10, 40, 100_001)
    first = special.logsumexp(10 * np.logaddexp(0, 20 * x - 190) - 11 * x**2 / 2)
    best = -0.1 * (first + np.log((x[1] - x[0]) / np.sqrt(2 * np.pi)) - 2 * np.log(11))
    lower, upper = bounds_of(efpcli.optimum(own_spec(text, {"temperature": 0.1})).final)
    assert lower < best < upper < lower + 0.05


@pytest.mark.parametrize("seed", [18, 26, 63])
def test_drawn_problems_in_a_box_on_the_sphere_and_with_a_stiff_mean(seed):
    found = finding(seed)
    assert found.method == "run" and found.holds and not found.warned
    assert found.width < 0.03 * found.dimension


def test_a_run_below_the_optimum_is_warned_of(monkeypatch):
    def too_high(*arguments):
        found = search(*arguments)
        for key in ("lower", "free_energy", "upper"):
            found.final[key] += 0.5
        return found

    monkeypatch.setattr("efpcli.solvers.optimum.turns.search", too_high)
    monkeypatch.setattr("efpcli.runs.optimum.problem_key", lambda problem: "shifted")
    result = run(
        own_spec(QUADRATIC.format(1), {"temperature": 0.5}), {"outer.horizon": 30}, gap=True
    )
    assert "below_optimum" in [one["code"] for one in result.report["notices"]]


def test_a_search_with_little_effort_still_holds_the_optimum(monkeypatch):
    best = efpcli.optimum({"problem": LINE}, data=(T, np.sin(T))).final["free_energy"]
    # What `seconds=1` gives, but without its cap, under which the result depends on the load.
    monkeypatch.setattr("efpcli.runs.by_running._PARTICLES", 256)
    monkeypatch.setattr("efpcli.runs.by_running._EFFORT", 1)
    final = efpcli.optimum({"problem": LINE}, data=(along_a_line(T, 9), np.sin(T))).final
    assert final["lower"] < best < final["upper"]


def test_newton_serves_in_a_few_coordinates():
    best = efpcli.optimum({"problem": LINE}, data=(T, np.sin(T))).final["free_energy"]
    final = efpcli.optimum({"problem": LINE}, data=(along_a_line(T, 2), np.sin(T))).final
    assert final["method"] == "run" and final["lower"] < best < final["upper"]


def test_a_study_finds_each_optimum_once(efp, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "efpcli.solvers.optimum.turns.search", lambda *a: calls.append(1) or search(*a)
    )
    monkeypatch.setattr(
        "efpcli.runs.optimum.cache.read",
        lambda name, read=cache.read: None if "npz" in name else read(name),
    )
    varied = ["--vary=problem.temperature=0.1,0.2", "--vary=particles=40,80", "--workers=1"]
    out = efp(
        "sweep", "sine", *sets(TINY), *varied, "--set=outer.horizon=auto", "--gap", "--out=study"
    ).out
    assert len(calls) == 2 and "gap to V*" in out and " λ" in out
    assert all(row["gap_lower"] < row["gap_upper"] for row in load("study").table)
    assert "gap" in load("study").plot()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def potential(x): return x[0] - 2 * np.log(x[0])", r"NaN at x = \(-.* box"),
        ("def potential(x): return -x[0] ** 4", "no least value"),
        ("def interaction(x, other): return -(x[0] - other[0]) ** 4", "no least value"),
    ],
    ids=range(3),
)
@pytest.mark.parametrize("temperature", [0.1, 0.37])
def test_where_there_is_no_optimum_it_says_why(text, words, temperature):
    with pytest.raises(EfpError, match=words):
        efpcli.optimum(own_spec(f"dimension = 1\n{text}", {"temperature": temperature}))


def test_an_annealing_that_loses_a_far_mode_does_not_raise_the_lower_bound():
    """Here no path reached a mode with an eighth of the mass, and the bound lay 33 λ too high."""
    t = np.arange(101) / 101
    direction = np.random.default_rng(103).normal(size=20)
    data = np.outer(t, direction / np.linalg.norm(direction)), np.sin(2 * np.pi * t)
    spec = {"problem": {"data": {"validation": 0, "standardize": False}}}
    found = efpcli.optimum(spec, data=data, seed=103)
    assert found.final["lower"] < 0.0086095 < found.final["upper"] < found.final["lower"] + 5e-4
