"""Entropy on known laws, and the curvature against a dense eigenvalue."""

import numpy as np
import pytest
from helpers import (
    own_spec,
    problem_of,
    standard_errors,
    write,
)
from scipy import stats
from transcription import differences, features

from efpcli.solvers.diagnostics import stability
from efpcli.solvers.diagnostics.entropy import estimate_entropy


def space(dimension, reference_std=1.0):
    data = {"kind": "clusters", "inputs": dimension, "train": 2}
    return problem_of(data=data, model="mixture", reference_std=reference_std)


def estimates(law, dimension, reference_std=1.0, samples=30):
    draws = law.rvs((samples, 2000, dimension), random_state=np.random.default_rng(0))
    problem = space(dimension, reference_std)
    found = [estimate_entropy(x, problem) for x in draws]
    return [one.value for one in found], found[0].method


def relative_entropy(law, dimension, reference_std=1.0):
    energy = law.moment(2) / (2 * reference_std**2) + np.log(2 * np.pi * reference_std**2) / 2
    return dimension * (energy - law.entropy())


@pytest.mark.parametrize(
    ("law", "dimension", "reference_std"),
    [
        (stats.norm(), 1, 1),
        (stats.norm(2, 0.1), 2, 1),
        (stats.norm(-1, 15), 3, 1),
        (stats.norm(1, 1), 3, 4),
        (stats.laplace(), 2, 1),
        (stats.expon(), 1, 1),
    ],
)
def test_the_entropy_of_a_known_law(law, dimension, reference_std):
    values, method = estimates(law, dimension, reference_std)
    assert method == "nearest_neighbour"
    assert standard_errors(values, relative_entropy(law, dimension, reference_std)) < 4.5
    if np.std(values) < 0.1:
        assert standard_errors(values, relative_entropy(law, dimension, reference_std) + 0.2) > 8


def test_many_dimensions_get_a_labelled_bound():
    values, method = estimates(stats.norm(1, 0.3), 40)
    assert method == "gaussian_lower_bound"
    assert standard_errors(values, relative_entropy(stats.norm(1, 0.3), 40)) < 4.5
    assert max(estimates(stats.laplace(), 40)[0]) < relative_entropy(stats.laplace(), 40)


def test_repeated_particles_do_not_break_the_estimate():
    x, g = np.random.default_rng(0).normal(size=(2000, 3)), space(3)
    repeated = estimate_entropy(np.vstack([x, x[:100]]), g).value
    assert repeated == pytest.approx(estimate_entropy(x, g).value, abs=0.03)
    assert np.isnan(estimate_entropy(np.ones((50, 3)), g).value)


def test_kappa_is_the_top_eigenvalue_of_the_tangent_kernel(team):
    model = {"kind": "network", "activation": "tanh"}
    problem = problem_of(data="sine", model=model)
    x, z = np.random.default_rng(0).normal(size=(256, 3)), problem.data.train.z
    slopes = differences(lambda x: features(model, x, z, 1)[:, :, 0], x)
    kernel = np.einsum("ijd,ikd->jk", slopes, slopes) / len(x) / len(z)
    found = stability.curvature(stability.probe_field(problem, "float64", team), x)
    assert found.kappa == pytest.approx(np.linalg.eigvalsh(kernel)[-1], rel=1e-3)


@pytest.mark.parametrize("dimension", [1, 2, 12])
def test_the_entropy_of_a_weighted_cloud_respects_its_weights(dimension):
    """Draws from g, weighted to stand for N(0.7 e₁, I)."""
    problem, found = space(dimension), []
    for x in np.random.default_rng(0).normal(size=(20, 3000, dimension)):
        weights = np.exp(0.7 * x[:, 0])
        found.append(estimate_entropy(x, problem, weights / weights.sum()).value)
    assert standard_errors(found, 0.7**2 / 2) < 4.5 < standard_errors(found, 0)


@pytest.mark.parametrize("frequency", [1, 40])
def test_the_curvature_sees_features_far_finer_than_the_reference(team, frequency):
    write(
        "own.py",
        f"import numpy as np\ndimension = 1\ndef potential(x): return np.cos({frequency} * x[0])",
    )
    problem = problem_of(model={"kind": "python", "path": "own.py"}, reference_std=1e6)
    x = np.random.default_rng(0).uniform(0, 2 * np.pi, (256, 1))
    found = stability.curvature(stability.probe_field(problem, "float64", team), x)
    assert found.own == pytest.approx(
        frequency**2 * np.median(abs(np.cos(frequency * x))), rel=0.25
    )


def test_the_entropy_of_a_narrow_cloud_far_out_is_not_raised_by_rounding():
    problem = problem_of(**own_spec("dimension = 1\ndef potential(x): return x[0]")["problem"])
    clouds = 1 + 1e-4 * np.random.default_rng(0).normal(size=(40, 1000, 1))
    errors = [
        estimate_entropy(one.astype(np.float32), problem).value
        - estimate_entropy(one, problem).value
        for one in clouds
    ]
    assert standard_errors(errors, 0) < 4


@pytest.mark.parametrize("dimension", [1, 10])
def test_rounding_at_a_wall_does_not_spoil_the_entropy_in_a_box(dimension):
    spec = own_spec(f"dimension = {dimension}\ndef potential(x): return x[0]")
    problem = problem_of(**spec["problem"], domain={"kind": "box", "low": 18.1, "high": 38.1})
    found = []
    for seed in range(20):
        points = np.random.default_rng(seed).uniform(0, 20, (1000, dimension))
        points[:, 0] *= 2e-5
        found.append(estimate_entropy((18.1 + points).astype(np.float32), problem).value)
    assert standard_errors(found, -np.log(2e-5)) < 4
