"""A run's duality gap, its V^σ and its end, and that a named method keeps to its dynamics."""

import numpy as np
import pytest
from helpers import OPTIMA, codes, own_spec, run, tiny

import efpcli

BOWL = "dimension = {}\ndef potential(x): return 3 * x @ x / 2\n"
WELLS = """
dimension = 1
def potential(x): return 2 * (x[0] ** 2 - 4) ** 2 - x[0] / 4
def initial(rng, count): return np.full((count, 1), -2.0) + 0.1 * rng.normal(size=(count, 1))
def metrics(x, weights, data): return {"right": weights @ (x[:, 0] > 0)}
"""


@pytest.mark.parametrize("seed", range(3))
def test_the_sine_ends_at_its_optimum_and_its_bounds_hold_that(seed):
    result = run("sine", seed=seed)
    late, best, unit = result.report["late"], OPTIMA[2]["free_energy"], 5e-4
    assert not result.warnings and result.report["jumps"]
    assert late["dual_bound"] - 0.05 * unit < best < late["free_energy"] + 0.05 * unit
    assert late["free_energy"] < best + 0.4 * unit
    assert late["dual_bound"] + late["duality_gap"] == pytest.approx(late["free_energy"])
    assert result.metrics["free_energy"][-1] == late["free_energy"]


def test_without_jumps_the_sine_stalls_and_the_gap_says_by_how_much():
    result = run("sine", {"outer.jumps": 0})
    late = result.report["late"]
    assert "not_settled" in codes(result, "warning")
    assert 1 < (late["free_energy"] - OPTIMA[2]["free_energy"]) / 5e-4 < late["duality_gap"] / 3e-4


def test_the_teacher_reaches_its_optimum_in_seven_coordinates():
    result = run("teacher")
    late = result.report["late"]
    assert result.report["algorithm"] == "mfl" and not result.warnings
    assert 0.00260 < late["free_energy"] < 0.00271 and late["duality_gap"] < 0.25 * 2e-4


@pytest.mark.parametrize("algorithm", ["efp", "mfl", "pda", "newton"])
def test_the_free_energy_is_known_in_thirty_coordinates(algorithm):
    late = run(own_spec(BOWL.format(30), {"temperature": 1}, algorithm=algorithm)).report["late"]
    assert late["free_energy"] == pytest.approx(30 * np.log(2), abs=0.1)


def test_the_gap_of_a_cloud_that_has_not_moved_is_its_relative_entropy():
    still = {"inner": {"sampler": "ula", "step": 1e-9, "horizon": 1e-9}, "outer": {"horizon": 4}}
    spec = own_spec(BOWL.format(2), {"temperature": 1}, particles=4000, **still)
    late = run(spec).report["late"]
    assert late["duality_gap"] == pytest.approx(3 - np.log(4), abs=0.2)
    assert late["dual_bound"] == pytest.approx(np.log(4), abs=0.03)


def test_a_stiff_interaction_gets_a_tight_bound():
    result = run("mmd")
    assert result.report["late"]["duality_gap"] < 0.6 * 2e-4 and not result.warnings


def test_a_missing_gap_has_a_reason():
    late = tiny({"problem.temperature": 0}).report["late"]
    assert late["duality_gap"] is None and late["no_duality_gap"] == "the temperature is 0"


def test_mfl_stays_behind_a_barrier_and_efp_crosses_it_by_its_share_alone():
    spec = own_spec(WELLS, {"temperature": 1, "reference_std": 10})
    steps = {"outer.step": 0.02, "outer.horizon": 8}
    stuck = run(spec, steps | {"algorithm": "mfl"})
    assert not stuck.metrics["right"].any() and "not_settled" in codes(stuck, "warning")
    moved = run(spec, steps | {"algorithm": "efp"}).metrics
    assert np.all(np.diff(moved["right"]) <= 0.02 * np.diff(moved["epoch"]) + 1e-9)
    assert moved["right"][-1] == pytest.approx(1 / (1 + np.exp(-1)), abs=0.06)


def test_average_scores_the_averaged_iterate():
    slow = {"outer.step": 0.01, "outer.horizon": 0.1, "particles": 1000, "inner.horizon": 10}
    averaged, renewed = (
        tiny(slow | {"outer.update": update}).metrics["train_loss"]
        for update in ("average", "birth_death")
    )
    np.testing.assert_allclose(averaged, renewed, rtol=0.1)


def test_a_comparison_has_one_horizon_and_names_each_method(efp):
    spec = own_spec(BOWL.format(1), {"temperature": 1}, particles=100)
    study = efpcli.compare("efp", "mfl", "auto", spec=spec, seeds=1, threads=1)
    methods = [row["method"] for row in study.report["summary"]]
    assert methods == ["efp, adaptive, jumps", "mfl, adaptive", "newton, jumps"]
    assert {one.metrics["time"][-1] for one in study.runs[:2]} == {300}
    assert "jumps" in efp("show", study.directory).out


@pytest.mark.parametrize(
    ("changes", "chosen"),
    [
        ({}, "newton"),
        ({"problem.data.train": 400}, "mfl"),
        ({"problem.temperature": 0, "problem.model": "linear"}, "atoms"),
        ({"initial_std": 2}, "efp"),
        ({"outer.horizon": 1}, "efp"),
    ],
)
def test_what_auto_chooses(changes, chosen):
    spec = {"problem": {"data": {"kind": "sine"}, "temperature": 0.1}}
    assert run(spec, changes).report["algorithm"] == chosen


def test_a_share_that_never_changes_still_has_its_error():
    text = WELLS.replace(
        "np.full((count, 1), -2.0)", "rng.choice([-2.0, 2.0], (count, 1), p=[0.27, 0.73])"
    )
    spec = own_spec(text, {"temperature": 1, "reference_std": 10}, algorithm="mfl")
    share = run(spec).report["late"]["metrics"]["right"]
    assert share["standard_error"] == pytest.approx(np.sqrt(0.27 * 0.73 / 1000), rel=0.5)


@pytest.mark.parametrize("widths", [(1, 1), (1e-3, 1e3)])
def test_the_optimum_under_a_reference_of_unlike_widths(widths):
    text = f"""
    dimension = 2
    WIDTHS = np.array({widths})
    def reference(x): return np.sum((x / WIDTHS) ** 2) / 2
    def potential(x): return np.sum((x / WIDTHS) ** 2) / 2
    """
    final = efpcli.optimum(own_spec(text, {"temperature": 1}), threads=1).final
    assert final["lower"] < np.log(2) < final["upper"] < final["lower"] + 0.03


@pytest.mark.parametrize("seed", range(8))
def test_a_tightened_bound_of_a_swinging_run_stays_below_the_optimum(seed):
    z = np.random.default_rng(seed).uniform(-1, 1, (40, 1))
    spec = {"problem": {"temperature": 0.01}, "particles": 64}
    table = {"data": (z, np.sin(3 * z[:, 0])), "threads": 1}
    inner = {"sampler": "ula", "step": 0.4, "horizon": 0.4}
    swinging = {"inner": inner, "outer": {"step": 0.2, "horizon": 5}}
    late = efpcli.run(spec | swinging, seed=seed, **table).late
    assert late["duality_gap"] > 0.01
    assert late["dual_bound"] < efpcli.optimum(spec, **table).final["upper"]


def noisy_rows(seed, rows, inputs):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(rows, inputs))
    return z, np.sin(2 * z[:, 0]) + 0.3 * z[:, -1] + 0.3 * rng.laplace(size=rows)


def test_a_small_noisy_table_is_fitted_although_newton_floods_its_modes():
    spec = {"problem": {"temperature": 1e-3}}
    table = {"data": noisy_rows(0, 200, 3), "threads": 1}
    result = efpcli.run(spec, **table)
    assert result.report["algorithm"] == "mfl" and result.scores["r2"] > 0.3
    best = efpcli.optimum(spec, **table).final
    assert best["lower"] < result.late["free_energy"] < best["upper"] + 2e-3
    named = efpcli.run(spec, algorithm="newton", **table)
    assert named.status == "diverged" and "Set algorithm to auto" in named.warnings[0]


def test_a_dual_bound_never_exceeds_what_the_run_itself_has_reached():
    inner = {"sampler": "underdamped", "friction": "auto"}
    spec = {"problem": {"temperature": 1e-5}, "inner": inner, "steps": 6000, "algorithm": "mfl"}
    result = efpcli.run(spec, data=noisy_rows(4, 80, 2), threads=1)
    # No cloud has an H of ten times its E U, which alone would make so high a V^σ.
    most = result.final["train_loss"] + 1e-5 * 10 * np.sum(result.particles**2, axis=1).mean() / 2
    assert result.late["dual_bound"] < most and "not_settled" in codes(result, "warning")


@pytest.mark.parametrize("dimension", [2, 30])
def test_a_loss_with_kinks_has_no_gap_at_its_optimum(dimension):
    goals = np.linspace(0.1, 2, dimension)
    text = f"""
        dimension = {dimension}
        def feature(x): return x
        def loss(f): return np.sum(np.abs(f - np.linspace(0.1, 2, dimension)))
    """
    result = run(own_spec(text, {"temperature": 1}))
    best = np.where(goals < 1, goals**2 / 2, goals - 0.5).sum()  # by soft thresholding
    late = result.late
    assert abs(late["free_energy"] - best) < 4 * late["standard_error"] + 0.005
    assert late["duality_gap"] < 0.02 and not result.warnings


def test_a_hinge_on_rows_has_a_small_gap():
    text = """
        dimension = 3
        def feature(x, z): return x[0] * np.tanh(x[1] * z[0] + x[2])
        def loss(f, y): return np.maximum(0, 1 - np.sign(y) * f)
    """
    result = run(own_spec(text, {"temperature": 0.01}), data=noisy_rows(1, 400, 1))
    assert result.late["duality_gap"] < 0.2 * 0.01 and not result.warnings


def test_auto_leaves_newton_where_its_steps_lose_the_gibbs_measure():
    text = """
        dimension = 4
        def feature(x): return np.exp(x)
        def loss(f): return np.log(f).sum() ** 2
    """
    result = run(own_spec(text, {"temperature": 0.1}))
    assert result.status == "finished" and not result.warnings
