"""A run's randomness, and its starting particles."""

import io
import zipfile
from pathlib import Path

import numpy as np

from efpcli.aliases import Array
from efpcli.errors import SettingError
from efpcli.numerics.weights import systematic
from efpcli.problem.measure_problem import MeasureProblem
from efpcli.results.report import of_measure
from efpcli.spec.frozen import content_of
from efpcli.spec.schema import Spec


def generator(spec: Spec, purpose: str, *more: int) -> np.random.Generator:
    """Return independent randomness for each purpose, so algorithms share their starting
    particles.
    """
    key = (int.from_bytes(purpose.encode()), *more)
    return np.random.default_rng(np.random.SeedSequence(spec.seed, spawn_key=key))


def starting_points(spec: Spec, problem: MeasureProblem, count: int) -> Array:
    """Draw the first particles: from another run, from the model file, or else uniform or Gaussian
    as the domain has it.
    """
    rng = generator(spec, "start")
    domain = problem.domain
    if spec.start_from:
        return _earlier_particles(spec.start_from, problem, count, rng)
    if problem.initial:
        return problem.initial(rng, count)
    return domain.spread(domain.sample(rng, count), spec.initial_std)


def _earlier_particles(
    path: Path, problem: MeasureProblem, count: int, rng: np.random.Generator
) -> Array:
    """Load the particles of a run or an optimum: as they are, if they are as many and weigh alike.

    Otherwise they are resampled.
    """
    domain = problem.domain
    try:
        with np.load(io.BytesIO(content_of(path))) as file:
            arrays = of_measure(file, problem.place)
            is_optimum = "draws" in arrays
            points = np.asarray(arrays["draws" if is_optimum else "particles"], float)
            weights = np.ones(len(points))
            weights = np.asarray(weights if is_optimum else arrays.get("weights", weights), float)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        reason = f"must be a run, or an NPZ file with particles and weights ({error})"
        raise SettingError("start_from", reason) from None
    if points.shape[1:] != (domain.dimension,) or weights.shape != points.shape[:1]:
        reason = (
            f"its particles have shape {points.shape}, and need {domain.dimension} columns here"
        )
        raise SettingError("start_from", reason)
    sound = np.isfinite(points).all() and (weights >= 0).all() and 0 < weights.sum() < np.inf
    admitted = domain.admit(points) if sound else None
    if admitted is None:
        raise SettingError("start_from", "its particles are not a measure on problem.domain")
    if len(points) == count and np.ptp(weights) == 0:
        return admitted
    return np.asarray(admitted[rng.permutation(systematic(weights / weights.sum(), count, rng))])
