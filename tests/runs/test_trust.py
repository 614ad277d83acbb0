"""Right, or warned: default runs on known problems, the remedies, and changes of units."""

import re

import numpy as np
import pytest
from helpers import assert_same_bits, own_spec, run, standard_errors, write
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import efpcli
from benchmarks.known import composed, families, judge

GAUSSIAN = "dimension = 2\ndef potential(x):\n    return x @ x / 2"
KINK = "dimension = 1\ndef potential(x):\n    return np.sum(np.abs(x))"
SQUARE_WELL = "dimension = 1\ndef potential(x):\n    return -2.0 * (abs(x[0] - 1) < 0.5)"
COULOMB = """
dimension = 3
def potential(x):
    return x @ x / 2
def interaction(x, other):
    return 1 / np.linalg.norm(x - other)
"""
SHORT = {"particles": 512, "outer.horizon": 60, "outer.jumps": 0}


def warned(result):
    return [one["code"] for one in result.notices if one["level"] == "warning"]


def gibbs(potential, temperature):
    """V*, the mean and the variance, for one coordinate."""

    def density(x, power):
        return x**power * np.exp(-potential(x) / temperature - x**2 / 2) / np.sqrt(2 * np.pi)

    z, first, second = (
        quad(density, -9, 9, (power,), points=[-0.1, 0, 0.1, 0.5, 1.5])[0] for power in range(3)
    )
    return -temperature * np.log(z), first / z, second / z - (first / z) ** 2


@pytest.mark.parametrize("seed", [3, 9, 11, 13, 15, 18, 19])
def test_a_drawn_problem_is_right_with_the_defaults(seed, tmp_path):
    known = families.draw(seed)
    result = judge.solve(known, within=tmp_path, threads=1)
    assert (judge.faults(known, result), warned(result)) == ([], [])


@pytest.mark.parametrize(("family", "seed"), [(families, 3149), (composed, 9558)])
def test_the_stragglers_of_efp_leave_their_modes(family, seed, tmp_path):
    known = family.draw(seed)
    result = judge.solve(known, {"algorithm": "efp"}, within=tmp_path, threads=1)
    assert (judge.faults(known, result), warned(result)) == ([], [])


def test_the_judge_rejects_steps_that_are_too_long(tmp_path):
    known = families.Known("kink", 1, 0.01, gibbs(abs, 0.01)[0], KINK)
    result = judge.solve(known, SHORT | {"inner.step": 0.4}, within=tmp_path, threads=1)
    assert judge.faults(known, result)


@pytest.mark.parametrize("algorithm", ["efp", "mfl", "pda"])
@pytest.mark.parametrize(
    ("text", "potential", "temperature"),
    [(KINK, abs, 0.01), (SQUARE_WELL, lambda x: -2.0 * (abs(x - 1) < 0.5), 1.0)],
)
def test_auto_copes_with_a_kink_and_a_jump(algorithm, text, potential, temperature):
    result = run(own_spec(text, {"temperature": temperature}), SHORT | {"algorithm": algorithm})
    best, mean, variance = gibbs(potential, temperature)
    assert result.spec["inner"]["sampler"] == result.report["auto"]["inner.sampler"] == "adaptive"
    assert warned(result) == []
    assert standard_errors((result.particles - mean) ** 2, variance) < 4.5
    assert result.late["free_energy"] == pytest.approx(best, abs=0.03 * temperature)


def test_a_coulomb_gas_fills_the_unit_ball():
    result = run(own_spec(COULOMB, {"temperature": 1e-3}), {"particles": 256, "outer.horizon": 40})
    assert result.particles.var(axis=0) == pytest.approx(0.2, rel=0.08)
    assert result.final["train_loss"] == pytest.approx(0.9, rel=0.03)


def test_a_network_keeps_plain_steps_and_so_does_a_given_step():
    assert (
        run("teacher", {"outer.horizon": 5, "algorithm": "efp"}).spec["inner"]["sampler"] == "ula"
    )
    spec = own_spec(KINK, inner={"step": 0.1})
    assert_same_bits(run(spec, SHORT), run(spec, SHORT | {"inner.sampler": "ula"}))


@pytest.mark.parametrize("algorithm", ["efp", "mfl"])
def test_tuning_gives_the_same_bits_for_any_threads_and_across_a_stop(algorithm):
    spec = own_spec(COULOMB, particles=300, algorithm=algorithm, outer={"step": 0.1})
    spec["inner"] = {"sampler": "adaptive", "step": 0.1, "horizon": 0.6}
    whole = run(spec, {"outer.horizon": 6})
    resumed = run(spec, {"outer.horizon": 1.7}, threads=2).resume({"outer.horizon": 6})
    np.testing.assert_array_equal(whole.particles, resumed.particles)


@pytest.mark.parametrize(
    ("code", "text", "temperature", "changes"),
    [
        ("step_bias", GAUSSIAN, 0.1, {"inner.step": 0.3}),
        ("step_bias", KINK, 0.01, {"inner.step": 0.4}),
        ("unfelt_jump", SQUARE_WELL, 1, {"inner.step": 0.01}),
        ("frozen", GAUSSIAN, 0.1, {"inner.step": 1e-12, "inner.horizon": 1e-11}),
        ("rounding", GAUSSIAN + " + 1e6", 0.1, {"precision": "float32"}),
    ],
)
def test_following_a_remedy_ends_its_warning(code, text, temperature, changes):
    spec = own_spec(text, {"temperature": temperature})
    faulty = run(spec, SHORT | changes)
    [advice] = [one["text"] for one in faulty.notices if one["code"] == code]
    remedy = dict(re.findall(r"(?:Set|and) ([\w.]+) to (\w+)", advice))
    assert remedy
    assert warned(run(spec, SHORT | changes | remedy)) == []
    assert code != "frozen" or not faulty.final["settled"]


@pytest.mark.parametrize("domain", ["sphere", {"kind": "box", "low": -1, "high": 1}])
def test_mala_is_exact_on_the_sphere_and_in_a_box(domain):
    # On the sphere in three coordinates each of them is uniform, just as in the box.
    text = "dimension = 3\ndef potential(x):\n    return 2 * x[0]"
    spec = own_spec(text, {"temperature": 1, "domain": domain}, particles=8000)
    result = run(spec, {"inner.sampler": "mala", "inner.step": 0.3, "outer.horizon": 20})
    assert standard_errors(result.particles[:, 0], 1 / 2 - 1 / np.tanh(2)) < 4.5


def test_error_bars_match_the_scatter_over_seeds():
    spec = own_spec(GAUSSIAN, {"temperature": 0.5}, particles=1000, outer={"horizon": 100})
    study = efpcli.sweep(spec, seeds=16, gap=True, workers=1, threads=1)
    for key in ("final", "late"):
        figures = [one.report[key] for one in study.runs]
        scatter = np.std([one["free_energy"] for one in figures], ddof=1)
        # The scatter of 16 values is itself known to 18%.
        assert 0.5 < scatter / np.mean([one["standard_error"] for one in figures]) < 1.6
        assert sum(one["gap_lower"] <= 0 <= one["gap_upper"] for one in figures) >= 13
    assert np.median([one["gap_upper"] - one["gap_lower"] for one in figures]) < 0.06 * 0.5


def test_a_comparison_has_one_budget_and_says_what_it_cannot_tell_apart():
    write("still.py", "def step(state, field, rng):\n    return state")
    spec = own_spec(KINK, {"temperature": 0.1}, particles=256, outer={"horizon": 40, "jumps": 0})
    study = efpcli.compare("efp", "mfl", "pda", "still.py", spec=spec, seeds=1, workers=1)
    assert len({one.report["gradient_evaluations"] for one in study.runs[:3]}) == 1
    assert len({(one.spec["inner"]["step"], one.report["epochs"]) for one in study.runs}) == 1
    [note] = [one["text"] for one in study.notices if one["code"] == "indistinct"]
    assert "still.py" not in note


UNITS = """
dimension = {dimension}
def potential(x, *, constant=0.0, factor=1.0, scale=1.0):
    y = x[0] / scale
    return factor * ({formula}) + constant
"""
AS_A_PAIR = """
def interaction(x, other, *, constant=0.0, factor=1.0, scale=1.0):
    return sum(own(one, constant=constant, factor=factor, scale=scale) for one in (x, other))
"""
SITUATIONS = {
    "calm": ("y**4 / 4 - y**2 / 2", {}, []),
    "biased": ("y**2", {"inner.step": 0.3, "inner.horizon": 3}, ["step_bias"]),
    "too short": ("(y - 3) ** 2", {"inner.step": 1e-3, "inner.horizon": 2e-3}, ["not_settled"]),
}


@pytest.mark.parametrize("situation", SITUATIONS)
@settings(
    max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)  # fmt: skip
@given(
    constant=st.floats(-100, 100),
    factor=st.floats(-3, 3).map(lambda power: 10**power),
    scale=st.floats(-3, 3).map(lambda power: 10**power),
    dimension=st.sampled_from([1, 3]),
    as_a_pair=st.booleans(),
)
def test_no_verdict_depends_on_the_units(situation, constant, factor, scale, dimension, as_a_pair):
    formula, steps, expected = SITUATIONS[situation]
    text = UNITS.format(dimension=dimension, formula=formula)
    text = text.replace("def potential", "def own") + AS_A_PAIR if as_a_pair else text
    spec = own_spec(text, {"temperature": 0.3 * factor, "reference_std": scale}, initial_std=scale)
    units = {"constant": constant * factor, "factor": factor, "scale": scale}
    changes = {key: value * scale**2 / factor for key, value in steps.items()}
    changes |= {"problem.model.parameters": units, "particles": 1000, "outer.horizon": 40}
    result = run(spec, changes | {"outer.step": 0.2, "outer.jumps": 0})
    assert warned(result) == expected
    assert result.final["settled"] == (situation != "too short")
    if situation == "calm":
        best = gibbs(lambda y: y**4 / 4 - y**2 / 2, 0.3)[0]
        assert result.late["free_energy"] / factor - constant == pytest.approx(best, abs=0.03)
