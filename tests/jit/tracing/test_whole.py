"""Losses without rows, whose matrix functions stay whole."""

import numpy as np
import pytest
from helpers import own_spec, run

from efpcli.frontend.building import build
from efpcli.spec.schema import Spec

HEAD = """import scipy.linalg
dimension = 1
P = {size}
B = np.cos(np.add.outer(np.arange(P), 2 * np.arange(P)))
def feature(x):
    r = np.cos(x[0] * np.arange(P))
    return np.outer(r, r)
def loss(f):
    return {loss}
"""
LOSSES = [
    "-np.linalg.slogdet(f)[1]",
    "np.linalg.det(f) ** (-1 / P)",
    "np.trace(np.linalg.inv(f))",
    "np.trace(B @ np.linalg.inv(f + 0.1 * np.eye(P)))",
    "np.sum(np.linalg.solve(f, B) * B)",
    "B[0] @ np.linalg.solve(f, B[0] * f[0, 1])",
    "B[0] @ np.linalg.inv(f) @ B[1] + B[2] @ (np.linalg.inv(f) @ B[1])",
    "-np.linalg.eigvalsh(f)[0]",
    "np.sum(np.linalg.eigvalsh(f @ f.T) ** -1.5)",
    "np.sum(np.linalg.inv(np.linalg.cholesky(f)) ** 2)",
    "np.trace(scipy.linalg.cho_solve(scipy.linalg.cho_factor(f), B))",
    "np.where(f[0, 0] > 0, np.linalg.inv(f)[1, 2], np.linalg.cholesky(-f)[0, 0])",
]


def spec(loss, size, temperature=0):
    domain = {"kind": "box", "low": 0, "high": np.pi}
    return own_spec(
        HEAD.format(size=size, loss=loss), {"domain": domain, "temperature": temperature}
    )


@pytest.mark.parametrize("size", [5, 30])
@pytest.mark.parametrize("text", LOSSES)
def test_values_are_numpys_and_slopes_are_their_differences(text, size):
    stated = build(Spec(**spec(text, size)).problem)
    loss, theirs = stated.problem.means.terms[0].loss, stated.file.module.loss
    rng = np.random.default_rng(0)
    f, ways = np.eye(size) + 0.2 * rng.normal(size=(2, 3, size, size)) / size
    flat, y = f.reshape(3, -1), np.zeros((3, size**2))
    plain = (lambda a: np.linalg.inv(a)[1, 2]) if "where" in text else theirs
    np.testing.assert_allclose(loss.value(flat, y), [*map(plain, f)], 1e-10)
    slopes = np.sum(loss.residual(flat, y) * ways.reshape(3, -1), axis=1)
    changes = np.subtract([*map(plain, f + 1e-6 * ways)], [*map(plain, f - 1e-6 * ways)]) / 2e-6
    np.testing.assert_allclose(slopes, changes, 1e-5, 1e-7)


def test_a_singular_case_spoils_no_other():
    loss = build(Spec(**spec(LOSSES[2], 4)).problem).problem.means.terms[0].loss
    f = np.array([np.eye(4), np.zeros((4, 4)), 2 * np.eye(4)]).reshape(3, -1)
    np.testing.assert_array_equal(loss.value(f, 0 * f), [4, np.nan, 2])


@pytest.mark.parametrize("algorithm", ["efp", "mfl"])
def test_a_run_without_a_kernel_for_its_loss_follows_one_with(algorithm):
    changes = {
        "algorithm": algorithm, "inner.sampler": "ula", "inner.step": 1e-3, "inner.horizon": 0.01,
        "outer.horizon": 4, "outer.step": 0.2, "precision": "float64",
    }  # fmt: skip
    unrolled, whole = (
        run(spec(text, 3, 0.1), changes).particles
        for text in (LOSSES[0], "-np.sum(np.log(np.linalg.eigvalsh(f)))")
    )
    np.testing.assert_allclose(whole, unrolled, atol=1e-8)
