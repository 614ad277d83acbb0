"""The user's own algorithm."""

import numpy as np
import pytest
from helpers import TINY, label, run, standard_errors, tiny, write

import efpcli
from efpcli import InputError
from efpcli.jit.kernels.generator import FastGenerator

LANGEVIN = """
import numpy as np

def step(state, field, rng, *, speed=1.0):
    x, h, temperature = state["particles"], speed * field.step, field.temperature
    _, slope = field.derivative(x, state["weights"])
    _, pull = field.reference(x)
    noise = (2 * temperature * h) ** 0.5 * rng.normal(size=x.shape)
    return state | {"particles": x - h * (slope + temperature * pull) + noise}
"""


@pytest.mark.parametrize(
    "changes", [{}, {"inner.batch": 30}, {"problem.model.activation": "tanh"}], ids=label
)
def test_without_noise_it_follows_the_built_in_method(changes):
    write("mine.py", LANGEVIN)
    changes = TINY | changes | {"problem.temperature": 0, "precision": "float64"}
    built_in, mine = efpcli.compare("mfl", "mine.py", overrides=changes, seeds=1).runs
    np.testing.assert_allclose(mine.particles, built_in.particles, atol=1e-10)
    assert mine.report["gradient_evaluations"] == pytest.approx(
        built_in.report["gradient_evaluations"], rel=0.03
    )
    assert (
        mine.final["free_energy"] == mine.final["train_loss"]
        and mine.report["algorithm"] == "mine.py"
    )


def test_the_bundled_algorithm_2_agrees_in_law_with_the_built_in_one():
    def figures(algorithm, **more):
        changes = {
            "algorithm": algorithm,
            "initial_std": 2,
            "problem.temperature": 0.1,
            "particles": 300,
        }
        runs = [tiny(changes | more, seed=seed) for seed in range(12)]
        return np.array([[one.final["train_loss"], np.mean(one.particles**2)] for one in runs])

    ours = figures("experiments/algorithm2.py")
    assert (
        standard_errors(ours - figures("efp"), 0) < 4.5 < standard_errors(ours - figures("mfl"), 0)
    )


def test_the_bundled_flow_moves_mass_and_keeps_the_optimum():
    changes = {
        "algorithm": "experiments/wfr.py",
        "outer.step": 0.5,
        "outer.horizon": 15,
        "inner.horizon": 5,
        "particles": 1500,
    }
    result = run("flow", changes, exact=True)
    assert np.ptp(result.weights) > 0 and abs(result.final["gap_percent"]) < 10


def test_its_parameters_are_swept_and_its_fast_noise_is_normal():
    write("mine.py", LANGEVIN)
    study = efpcli.sweep(
        "sine",
        {"algorithm_parameters.speed": [0, 1]},
        overrides=TINY | {"algorithm": "mine.py"},
        workers=1,
    )
    still, moving = (np.ptp(one.metrics["train_loss"]) for one in study.runs)
    assert still == 0 < moving
    draws = FastGenerator(np.random.default_rng(0), "float32").normal(1, 2, (50_001, 3)).ravel()
    assert (
        standard_errors(np.column_stack([draws, (draws - 1) ** 2, (draws - 1) ** 4]), [1, 4, 48])
        < 4.5
    )


@pytest.mark.parametrize(
    ("result", "words"),
    [
        ("1 / 0", "mine.py, line 4: ZeroDivisionError"),
        ("None", "must return the state"),
        ("state | {'particles': x[:, :1]}", r"'particles' of shape \(150, 3\), not \(150, 1\)"),
        ("state | {'weights': x[:, 0]}", "a negative weight"),
        ("state | {'note': 'text'}", "only arrays of numbers"),
        ("field.derivative(x.T)", r"line 4: the particles must have shape \(count, 3\)"),
    ],
    ids=range(6),
)
def test_a_slip_is_named(result, words):
    write(
        "mine.py",
        f"def step(state, field, rng):\n    x = state['particles']\n\n    return {result}",
    )
    with pytest.raises(InputError, match=words):
        tiny({"algorithm": "mine.py"})


def test_a_nan_ends_the_run_at_its_last_good_state():
    write("mine.py", LANGEVIN.replace("+ noise}", "+ noise + (np.nan if field.epoch == 7 else 0)}"))
    result = tiny({"algorithm": "mine.py"})
    assert (result.status, result.report["epoch"]) == ("diverged", 7)
    assert "NaN in 'particles'" in result.warnings[0]


def test_its_generator_spawns_independent_ones():
    def draws():
        children = FastGenerator(np.random.default_rng(0), "float32").spawn(2)
        return np.array([child.normal(size=10_000) for child in children])

    np.testing.assert_array_equal(found := draws(), draws())
    assert standard_errors(found[0] * found[1], 0) < 4 and standard_errors(found.T**2, 1) < 4
