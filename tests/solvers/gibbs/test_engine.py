"""The engine for a Gibbs measure, against closed forms: log Z, jumps and the relative entropy."""

import numpy as np
import pytest
from helpers import own_spec, problem_of, standard_errors
from scipy import special

from efpcli.numerics.mixture import Landmarks
from efpcli.problem.field.field import Field
from efpcli.solvers.gibbs import normaliser
from efpcli.solvers.gibbs.divergence import divergence
from efpcli.solvers.gibbs.modes import find_landmarks
from efpcli.solvers.gibbs.normaliser import normalise
from efpcli.solvers.gibbs.walkers import Walkers, mixtures_for

BOWL = "def potential(x): return 3 * x @ x / 2"
"""Under g its Gibbs measure is N(0, 1/4), and Z is 1/2 for each coordinate."""
TWO_MODES = """
def potential(x):
    near = -(x @ x) / 2
    far = np.log(3 * 10**3) - 50 * np.sum((x - np.array([4, 0, 0])) ** 2)
    return -np.logaddexp(near, far) - x @ x / 2
"""
"""Z is 4, of which a mode of width 0.1, four widths of g away, has 3."""


def field_of(team, text, dimension, **problem):
    spec = own_spec(f"dimension = {dimension}\n{text}", {"temperature": 1} | problem)
    return Field(problem_of(**spec["problem"]), "float64", team)


def searched(field, x, rng):
    return find_landmarks(field, x, Landmarks.none(field.problem.domain.atlas, x[0]), rng)


def measured(field, seed):
    rng = np.random.default_rng(seed)
    x = field.problem.reference.sample(rng, 1024)
    return normalise(field, x, searched(field, x, rng), rng)


@pytest.mark.parametrize(
    ("text", "dimension", "domain", "log_z"),
    [
        (BOWL, 20, "euclidean", -20 * np.log(2)),
        (TWO_MODES, 3, "euclidean", np.log(4)),
        ("def potential(x): return -5 * np.cos(x).sum()", 3, "torus", 3 * np.log(special.i0(5))),
        ("def potential(x): return -8 * x[0]", 3, "sphere", np.log(np.sinh(8) / 8)),
        (
            "def potential(x): return 30 * x.sum()",
            4,
            {"kind": "box", "low": 0, "high": 1},
            -4 * np.log(30),
        ),
    ],
    ids=["bowl", "two modes", "torus", "sphere", "corner"],
)
def test_log_z_is_right_and_so_is_its_error(team, text, dimension, domain, log_z):
    field = field_of(team, text, dimension, domain=domain)
    found = np.array([measured(field, seed)[:2] for seed in range(12)])
    assert standard_errors(found[:, 0], log_z) < 4.5
    assert standard_errors(found[:, 0], log_z + 0.05) > 4.5
    assert 0.4 < found[:, 0].std() / found[:, 1].mean() < 2


def test_a_mode_that_the_annealing_has_lost_keeps_its_mass_and_its_doubt(team):
    field = field_of(team, TWO_MODES, 3)
    plain = measured(field, 0)._replace(error=0.4)
    is_far = np.linalg.norm(plain.points - [4, 0, 0], axis=1) < 1.5
    near = plain.weights[~is_far]
    annealed = plain._replace(
        log_z=plain.log_z + np.log(near.sum()),
        error=0.0,
        points=plain.points[~is_far],
        weights=near / near.sum(),
    )
    whole = normaliser._completed(annealed, plain)
    assert near.sum() < 0.3 and abs(whole.log_z - plain.log_z) < 0.02
    assert abs(whole.error - 0.4 * (1 - near.sum())) < 0.01


def test_annealing_gives_the_same_log_z(team, monkeypatch):
    real = normaliser._by_mixture
    poor = {"log_z": -99, "error": 9}  # as of a mixture that has met hardly any of the mass
    monkeypatch.setattr(normaliser, "_by_mixture", lambda *given: real(*given)._replace(**poor))
    field = field_of(team, "def potential(x): return np.sum(np.abs(x) * 4 - x**2 / 2)", 6)
    found = [measured(field, seed) for seed in range(12)]
    assert max(one.error for one in found) < 0.1
    assert standard_errors([one.log_z for one in found], 6 * np.log(0.5 / np.sqrt(2 * np.pi))) < 4.5


def test_jumps_give_a_far_mode_its_mass_and_steps_alone_do_not(team):
    field = field_of(team, TWO_MODES, 3)

    def share(seed, jumps):
        rng = np.random.default_rng(seed)
        walkers = Walkers(field, rng.normal(size=(512, 3)), rng)
        landmarks = searched(field, walkers.points(), rng)
        for _ in range(8):
            mixtures = mixtures_for(walkers.points(), landmarks, rng) if jumps else []
            walkers.walk(mixtures, rng, 50, hops=False)
        return np.mean(np.linalg.norm(walkers.points() - [4, 0, 0], axis=1) < 0.6)

    assert standard_errors([share(seed, True) for seed in range(10)], 0.75) < 4.5
    assert share(0, False) < 0.1


def test_a_straggler_in_a_heavy_tail_can_jump_home(team):
    field = field_of(team, "def potential(x): return np.abs(x).sum()", 8, reference_std=1000)
    rng = np.random.default_rng(0)
    x = rng.laplace(size=(512, 8))
    x[0, 0] = 1000
    walkers = Walkers(field, x, rng)
    walkers.jump(mixtures_for(x, searched(field, x, rng), rng), rng)
    assert abs(walkers.points()).max() < 100


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1, 1), (0, 0.4), (6, 1)])
def test_the_relative_entropy_of_a_gaussian_cloud(team, shift, scale):
    field = field_of(team, BOWL, 5)
    x = np.random.default_rng(0).normal(size=(4096, 5))
    x[:, 0] = shift + scale * x[:, 0]
    true = (scale**2 + shift**2 - 1) / 2 - np.log(scale)
    found = divergence(field, x / 2, measured(field, 1))
    assert 0.7 * true - 0.01 < found.value < true + 4 * found.error + 0.01
