"""The maps, the Student laws and the mixture that fits itself, on plain callables."""

import numpy as np
import pytest
from scipy import stats

from efpcli.numerics.atlas import Atlas
from efpcli.numerics.importance import Proposal
from efpcli.numerics.multistart import BATCH, steepest
from efpcli.numerics.student import Student, laplace, laws_at
from efpcli.problem.domains.box import Box
from efpcli.problem.domains.domain import Domain
from efpcli.problem.domains.sphere import Sphere
from efpcli.problem.domains.torus import Torus
from efpcli.spec.schema import DomainSpec

COMPACT = [
    Box(DomainSpec(kind="box", low=[-1, 0, 2], high=[0, 3, 4]), 3),
    Torus(DomainSpec(kind="torus", period=2), 3),
    Sphere(DomainSpec(kind="sphere"), 4),
]
DOMAINS = [Domain(DomainSpec(), 3), *COMPACT]


def with_slopes(energy):
    def surface(x, _=None):
        steps = 1e-6 * np.eye(x.shape[1])
        return energy(x), np.column_stack([energy(x + h) - energy(x - h) for h in steps]) / 2e-6

    return surface


@pytest.mark.parametrize("domain", DOMAINS, ids=lambda domain: domain.name)
def test_a_map_undoes_itself_and_pulls_a_gradient_back(domain):
    atlas, (x, origins) = domain.atlas, np.split(domain.sample(np.random.default_rng(0), 40), 2)
    u = atlas.coordinates(x, origins)
    np.testing.assert_allclose(atlas.points(u, origins), x, atol=1e-9)
    energy = with_slopes(lambda x: np.sum(np.sin(np.pi * x), axis=1))
    charted = with_slopes(lambda u: energy(atlas.points(u, origins))[0] - atlas.log_stretch(u))
    np.testing.assert_allclose(atlas.pulled(u, origins, energy(x)[1]), charted(u)[1], atol=1e-6)


@pytest.mark.parametrize("domain", COMPACT, ids=lambda domain: domain.name)
def test_a_laws_density_is_that_of_its_draws(domain):
    rng = np.random.default_rng(0)
    law = Student.around(domain.atlas, domain.sample(rng, 1)[0], domain.sample(rng, 500))
    sample = Proposal(lambda x: np.zeros(len(x)), [law], np.ones(1)).sample(rng, 50_000)
    assert abs(sample.log_mass - domain.log_volume) < 4 * sample.error < 0.04


def test_laplace_gives_a_gaussians_covariance_however_it_is_scaled():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    precision = turn * [1e-4, 1, 1e4] @ turn.T

    def surface(x, _):
        return np.sum(x @ precision * x, axis=1) / 2, x @ precision

    root = laplace(surface, np.zeros((1, 3)))[0]
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(3), atol=1e-5)


def test_a_mode_in_a_corner_gets_the_depth_of_its_layer():
    box = Box(DomainSpec(kind="box", low=[0], high=[1]), 11)
    corner = np.full((1, 11), 1e-13)
    (law,) = laws_at(lambda x, _: (40 * x.sum(axis=1), 40 + 0 * x), box.atlas, corner)
    np.testing.assert_allclose(box.atlas.points(law.mean[None], law.origin), 1 / 40, rtol=0.2)


def test_the_mixture_weighs_two_far_modes_and_learns_a_heavy_tail():
    laws = [
        stats.multivariate_t([0, 0], [[1, 0.9], [0.9, 1]], df=1),
        stats.multivariate_normal([50, 0], 0.01),
    ]

    def target(x):
        return np.logaddexp(*(np.atleast_1d(law.logpdf(x)) + k for k, law in enumerate(laws)))

    rng = np.random.default_rng(0)
    fitted = laws_at(with_slopes(lambda x: -target(x)), Atlas(), np.array([[0.0, 0], [50, 0]]))
    proposal = Proposal(target, fitted, np.full(2, 0.5)).adapted(rng, 4000, 6, 8)[0]
    sample = proposal.sample(rng, 40_000)
    assert abs(sample.log_mass - np.log(1 + np.e)) < 4 * sample.error < 0.04
    assert proposal.laws[0].tail < proposal.laws[1].tail


def test_screening_steps_into_a_well_that_descents_would_miss():
    centre, rng = np.array([2.0, 0, 0]), np.random.default_rng(0)

    def energy(x):
        return -np.logaddexp(
            -np.sum(x**2, axis=1) / 2, 8 - np.sum((x - centre) ** 2, axis=1) / 0.002
        )

    batches = (1.5 * rng.normal(size=(BATCH, 3)) for _ in range(60))
    assert energy(steepest(with_slopes(energy), batches, lambda x: x)).min() < -3
