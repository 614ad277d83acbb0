"""Noise, vector maths, resampling and the machine code itself."""

import platform
import re

import numpy as np
import psutil
import pytest
from helpers import standard_errors
from scipy import spatial, stats
from transcription import Noise

from efpcli.jit.compiler.backend import host, optimised, target_machine
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import LANES, Packs, Streams
from efpcli.jit.kernels import machine, maths
from efpcli.jit.kernels.cloud import PACKS, from_packs, to_packs
from efpcli.jit.kernels.neighbours import squared_distances
from efpcli.jit.kernels.noise import WORDS, fill_normal, new_streams
from efpcli.jit.kernels.resample import BirthDeath, birth_death
from efpcli.numerics.weights import systematic
from efpcli.problem.terms.models import network, running_sums
from efpcli.solvers.samplers import ula


def call(function, precision, *arguments):
    kernel = Kernel(function)
    words = [one.ctypes.data if isinstance(one, np.ndarray) else one for one in arguments]
    kernel.from_python(precision)(*words)


def draw(streams: Streams, out: Packs, packs: int, steps: int, width: int) -> None:
    for step in range(steps):
        for pack in range(0, packs, PACKS):
            fill_normal(streams + pack * WORDS, out + (step * packs + pack) * width, width)


@pytest.fixture(scope="module")
def noise():
    """The first streams' words, and draws by particle, step and coordinate."""
    count, steps, width = 4096, 400, 3
    streams = new_streams(np.random.default_rng(1), count)
    words, out = from_packs(streams, count), to_packs(np.zeros((steps * count, width)), "float32")
    call(draw, "float32", streams, out, count // LANES, steps, width)
    return words, from_packs(out, steps * count).reshape(steps, count, -1).swapaxes(0, 1).astype(
        float
    )


def test_the_noise_is_xoshiro_through_box_muller(noise):
    published = Noise([[1, 2, 3, 4]])
    assert [published.word()[0] for _ in range(3)] == [641, 1573767, 3222811527]
    words, draws = noise
    expected = Noise(words)
    for step in range(20):
        np.testing.assert_allclose(draws[:, step], expected.normal(3), atol=5e-6)


def test_the_noise_has_normal_moments_and_tails(noise):
    x = noise[1].ravel()
    for power, moment in enumerate([0, 1, 0, 3, 0, 15], 1):
        assert standard_errors(x**power, moment) < 4.5
    for edge in (1, 2, 3, 4):
        assert standard_errors(x > edge, stats.norm.sf(edge)) < 4.5
        assert standard_errors(x < -edge, stats.norm.sf(edge)) < 4.5
    assert stats.kstest(x[: 10**6], "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("axis", "lag"), [(0, 1), (0, 16), (0, 64), (1, 1), (1, 2), (2, 1), (2, 2)]
)
def test_the_noise_is_independent_across_particles_steps_and_coordinates(noise, axis, lag):
    x = np.moveaxis(noise[1], axis, 0)
    one, other = x[lag:].ravel(), x[:-lag].ravel()
    assert standard_errors(one * other, 0) < 4.5
    assert standard_errors((one**2 - 1) * (other**2 - 1), 0) < 4.5


def exponentials(x: Packs, count: int) -> None:
    for index in range(count):
        x[index] = maths.exp(x[index])


def logarithms(x: Packs, count: int) -> None:
    for index in range(count):
        x[index] = maths.log(x[index])


@pytest.mark.parametrize(
    ("kernel", "truth", "points", "precision", "tolerance"),
    [
        (exponentials, np.exp, np.linspace(-60, 60, 64000), "float32", 4e-7),
        (exponentials, np.exp, np.linspace(-60, 60, 64000), "float64", 2e-15),
        (logarithms, np.log, np.geomspace(1e-30, 1e30, 64000), "float32", 4e-7),
    ],
)
def test_vector_maths_is_right_to_rounding(kernel, truth, points, precision, tolerance):
    x = points.astype(precision)
    expected = truth(x.astype(float))
    call(kernel, precision, x, len(x) // LANES)
    np.testing.assert_allclose(x, expected, rtol=tolerance)


def test_birth_death_replaces_a_uniform_subset_by_the_same_index(team):
    inner = to_packs(np.arange(1.0, 201).reshape(100, 2), "float32")
    job = BirthDeath(np.zeros_like(inner), inner, np.arange(100), np.array([5]), 100, 2, 29)
    chosen = []
    for _ in range(4000):
        job.outer[:] = 0
        team.launch(birth_death.address("float32"), job)
        outer = from_packs(job.outer, 100)
        chosen.append(outer[:, 0] > 0)
        assert chosen[-1].sum() == 29
        assert (outer[chosen[-1]] == from_packs(inner, 100)[chosen[-1]]).all()
    chosen = np.array(chosen)
    assert standard_errors(chosen, 0.29) < 5
    assert standard_errors((chosen[1:] & chosen[:-1]).mean(axis=1), 0.29**2) < 4.5


@pytest.mark.parametrize("shape", [(2, 1), (17, 1), (1000, 3), (777, 6)])
def test_nearest_neighbours_are_those_of_a_kd_tree(shape):
    points = np.random.default_rng(0).standard_cauchy(shape).round(2)
    expected = spatial.KDTree(points).query(points, k=2)[0][:, 1] ** 2
    np.testing.assert_allclose(np.sort(squared_distances(points)), np.sort(expected))


def test_systematic_resampling_rounds_each_expected_count():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(50))
    counts = np.bincount(systematic(weights, 1000, rng), minlength=50)
    assert np.abs(counts - 1000 * weights).max() < 1


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
@pytest.mark.parametrize(
    "kernel", [ula.steps, running_sums.gradient, network._tiled_kernels("tanh")[0]]
)
def test_the_hot_loops_are_vector_code(kernel):
    target = target_machine(*host())
    module = optimised(kernel.assembly("float32"), kernel.symbol("float32"), target)
    assembly = target.emit_assembly(module)
    vector, scalar = (
        len(re.findall(rf"(mul|add|sub|div|sqrt)\d*{width}\b", assembly)) for width in ("ps", "ss")
    )
    assert vector > 10 * max(scalar, 1)


@pytest.mark.parametrize(
    ("files", "limit"),
    [
        ({"memory.max": "max\n"}, None),
        ({"memory.max": "5000000\n"}, 5_000_000),
        ({"memory/memory.limit_in_bytes": "7000000\n"}, 7_000_000),
    ],
)
def test_a_container_limits_the_memory(tmp_path, monkeypatch, files, limit):
    (tmp_path / "memory").mkdir()
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    assert machine.available_memory() == (limit or psutil.virtual_memory().total)


@pytest.mark.parametrize(("slurm", "cores"), [("", 6), ("8", 6), ("4", 4)])
def test_threads_default_to_the_least_allowance(monkeypatch, slurm, cores):
    monkeypatch.setattr("loky.cpu_count", lambda: 6)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert machine.available_cores() == cores
