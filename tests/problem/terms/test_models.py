"""Compiled features, gradients and losses against plain NumPy and finite differences."""

import numpy as np
import pytest
from helpers import problem_of
from transcription import differences, features

from efpcli.data.dataset import Data
from efpcli.jit.kernels.cloud import Cloud, from_packs
from efpcli.problem.field.field import Field
from efpcli.spec.names import LOSSES, look_up
from efpcli.spec.schema import ProblemSpec

RELU = {"kind": "network", "activation": "clipped_relu"}
TANH = {"kind": "network", "activation": "tanh"}
CASES = [
    *((RELU, inputs, outputs) for inputs, outputs in [(1, 1), (2, 1), (8, 1), (13, 3), (300, 1)]),
    (TANH, 1, 1),
    (TANH, 7, 10),
    ({"kind": "network", "activation": "sigmoid"}, 1, 1),
    ({"kind": "network", "activation": "sigmoid"}, 4, 2),
    ({"kind": "network", "activation": "softplus"}, 1, 1),
    ({"kind": "network", "activation": "softplus"}, 3, 2),
    ({"kind": "network", "activation": "relu"}, 3, 1),
    ({"kind": "linear"}, 5, 3),
    ({"kind": "mixture", "bandwidth": 0.8}, 2, 1),
]


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def check_model(problem, model, x, precision, team, keep=False):
    (z, y), rng = problem.data.train, np.random.default_rng(1)
    x, tolerance = x.astype(precision).astype(float), {"float32": 3e-5, "float64": 1e-7}[precision]
    weights, r = rng.dirichlet(np.ones(len(x))), rng.normal(size=y.shape)
    cloud, field = Cloud.of(x, precision, weights), Field(problem, precision, team)
    if keep:
        field.keep_features(cloud)
    expected = np.tensordot(weights, features(model, x, z, y.shape[1]), 1)
    assert_close(field.predict(cloud), expected.ravel(), tolerance)

    def energy(x):
        pull = problem.settings.temperature * np.sum(x**2, axis=1) / (2 * 1.5**2)
        return np.tensordot(features(model, x, z, y.shape[1]), r) / len(z) + pull

    field.set_residual(r.ravel())
    energies, slopes = (from_packs(packs, len(x)) for packs in field.potential(cloud))
    assert_close(energies[:, 0], energy(x), tolerance)
    # A difference can straddle a kink, which spoils that particle's row.
    expected = differences(energy, x, 1e-7 if model is RELU else 1e-5)
    errors = np.abs(slopes - expected).max(axis=1) / np.abs(expected).max()
    assert np.sort(errors)[-2] < 10 * tolerance


def teacher_problem(model, inputs, outputs, rows):
    data = {"kind": "teacher", "inputs": inputs, "outputs": outputs, "train": rows}
    return problem_of(data=data, model=model, temperature=0.02, reference_std=1.5)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("model", "inputs", "outputs"), CASES, ids=str)
def test_predictions_and_gradients(team, model, inputs, outputs, precision):
    for rows, keep in [(5, False), (203, False), (203, True), (601, False)][
        : 4 - 2 * (inputs > 99)
    ]:
        problem = teacher_problem(model, inputs, outputs, rows)
        x = np.random.default_rng(0).normal(size=(70, problem.dimension))
        check_model(problem, model, x * (3 if model is RELU else 1), precision, team, keep)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(
    "z",
    [
        np.arange(101) / 101,
        np.linspace(3, -2, 40),
        np.arange(60) % 7 - 3.0,
        np.geomspace(1e-3, 9, 300),
    ],
    ids=["even", "falling", "repeated", "crowded"],
)
def test_the_one_input_shortcut_is_exact(team, z, precision):
    problem = teacher_problem(RELU, 1, 1, 10).on(Data(z[:, None], np.zeros((len(z), 1))))
    assert problem.feature.shortcut(z[:, None], precision)
    x = 4 * np.random.default_rng(0).normal(size=(300, 3))
    x[:3] = [(1, 0, 2), (1, 0, -1), (1, 0, 7)]
    check_model(problem, RELU, x, precision, team)


@pytest.mark.parametrize(
    ("name", "f", "y", "value"),
    [
        ("squared", [1.0, 4.0], [2.0, 2.0], 2.5),
        ("huber", [0.3, -3.0], [0.0, 0.0], 0.045 + 0.5 * 2.75),
        ("cross_entropy", [np.log(3)], [1.0], -np.log(0.75)),
        ("cross_entropy", [np.log(3)], [0.0], -np.log(0.25)),
        ("cross_entropy", np.log([1, 2, 5]), [0.0, 1.0, 0.0], -np.log(0.25)),
        ("cross_entropy", [900.0, 0.0, -900.0], [0.0, 1.0, 0.0], 900),
        ("negative_log", [0.2], [0.0], -np.log(0.2)),
    ],
)
def test_a_loss_and_its_two_derivatives(name, f, y, value):
    loss = look_up(LOSSES, name)(ProblemSpec(data="sine", huber_delta=0.5))
    f, y = np.array([f]), np.array([y])
    assert loss.value(f, y) == pytest.approx([value])
    assert_close(loss.residual(f, y), differences(lambda f: loss.value(f, y), f), 1e-6)
    curvature = differences(lambda f: loss.residual(f, y), f)
    np.testing.assert_allclose(loss.curvature(f, y), curvature, atol=1e-6)
