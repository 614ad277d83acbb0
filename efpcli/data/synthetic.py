"""Generated data. Its seed is the data's own, so runs with different seeds share a problem."""

import json
import math

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data, Dataset
from efpcli.data.encoding import Column, Encoding
from efpcli.data.tables.table import numbered
from efpcli.errors import SettingError
from efpcli.jit.kernels.machine import require_memory
from efpcli.spec.names import ACTIVATIONS, look_up
from efpcli.spec.schema import (
    CirclesData,
    ClustersData,
    GeneratedData,
    NoData,
    ParityData,
    PictureData,
    RandomData,
    SineData,
    TeacherData,
)


def _encoding(task: str, inputs: int, outputs: int = 0) -> Encoding:
    levels = ["0", "1"] if task == "classification" else None
    features = [Column(name) for name in numbered("z", inputs)]
    return Encoding(task, features, [Column(name, levels) for name in numbered("y", outputs)])


def _split(settings: RandomData, z: Array, y: Array) -> tuple[Data, Data]:
    rows = Data(z, y)
    return rows.take(slice(settings.train)), rows.take(slice(settings.train, None))


def sine(settings: SineData, task: str) -> Dataset:
    """Generate the paper's y = sin 2πz at z = k / train, validated on an even grid over [0, 1]."""

    def truth(z: Array) -> Array:
        return np.asarray(np.sin(2 * math.pi * settings.frequency * z))

    train = (np.arange(settings.train) / settings.train)[:, None]
    held = np.linspace(0, 1, settings.validation)[:, None]
    parts = Data(train, truth(train)), Data(held, truth(held))
    return Dataset(*parts, _encoding(task, 1, 1), truth=truth)


def teacher(settings: TeacherData, task: str) -> Dataset:
    """Generate a random two-layer network on z ~ N(0, I / inputs), plus Gaussian noise."""
    rng = np.random.default_rng(settings.seed)
    inputs = settings.inputs
    neurons = settings.neurons
    rows = settings.train + settings.validation
    weights = 2 * rng.normal(size=(inputs, neurons))
    biases = rng.normal(size=neurons) / 2
    amplitudes = rng.choice([-1, 1], (neurons, settings.outputs)) / math.sqrt(neurons)
    activation = look_up(ACTIVATIONS, settings.activation).on_arrays

    def truth(z: Array) -> Array:
        return np.asarray(activation(z @ weights + biases) @ amplitudes)

    z = rng.normal(size=(rows, inputs)) / math.sqrt(inputs)
    y = truth(z) + settings.noise * rng.normal(size=(rows, settings.outputs))
    return Dataset(*_split(settings, z, y), _encoding(task, inputs, settings.outputs), truth=truth)


def circles(settings: CirclesData, task: str) -> Dataset:
    """Generate class 0 on a circle of radius 2 and class 1 on one of radius 1, plus Gaussian
    noise.
    """
    rng = np.random.default_rng(settings.seed)
    rows = settings.train + settings.validation
    y = np.arange(rows)[:, None] % 2.0
    angle = rng.uniform(0, 2 * math.pi, (rows, 1))
    z = (2 - y) * np.hstack([np.cos(angle), np.sin(angle)])
    z += settings.noise * rng.normal(size=z.shape)
    return Dataset(*_split(settings, z, y), _encoding(task, 2, 1))


def clusters(settings: ClustersData, task: str) -> Dataset:
    """Generate points blurred by Gaussian noise: evenly spaced on [−1.5, 1.5], or on that
    circle.
    """
    rng = np.random.default_rng(settings.seed)
    inputs = settings.inputs
    count = settings.clusters
    noise = settings.noise
    centres = np.zeros((count, inputs))
    angles = 2 * math.pi * np.arange(count) / count
    if inputs == 1:
        centres[:, 0] = np.linspace(-1.5, 1.5, count)
    else:
        centres[:, :2] = 1.5 * np.column_stack([np.cos(angles), np.sin(angles)])

    def truth(z: Array) -> Array:
        bumps = (np.exp(-np.sum((z - centre) ** 2, axis=1) / (2 * noise**2)) for centre in centres)
        return np.asarray(sum(bumps) / (count * (2 * math.pi * noise**2) ** (inputs / 2)))[:, None]

    rows = settings.train + settings.validation
    z = centres[rng.integers(count, size=rows)] + noise * rng.normal(size=(rows, inputs))
    parts = _split(settings, z, np.zeros((rows, 1)))
    return Dataset(*parts, _encoding(task, inputs), truth=truth if noise > 1e-6 else None)


def parity(settings: ParityData, task: str) -> Dataset:
    """Generate a sparse parity.

    z is a random corner of a cube, with |z| = 1. The class is the parity of its first signs.
    """
    if settings.relevant > settings.inputs:
        raise SettingError("problem.data.relevant", f"there are only {settings.inputs} inputs")
    rng = np.random.default_rng(settings.seed)
    signs = rng.choice([-1.0, 1.0], (settings.train + settings.validation, settings.inputs))
    y = (signs[:, : settings.relevant].prod(axis=1, keepdims=True) + 1) / 2
    parts = _split(settings, signs / math.sqrt(settings.inputs), y)
    return Dataset(*parts, _encoding(task, settings.inputs, 1))


def picture(settings: PictureData, task: str) -> Dataset:
    """Generate a picture: a boat at sunset.

    z is a pixel's place in [−1, 1]², and y its red, green and blue.
    """
    axis = np.linspace(-1, 1, settings.side)
    u, v = (one.reshape(-1, 1) for one in np.meshgrid(axis, axis, indexing="ij"))
    y = np.array([1.0, 0.62, 0.3]) + (v + 0.3) * np.array([-0.5, -0.12, 0.42])
    for inside, colour in (
        (np.hypot(u - 0.5, v - 0.1) < 0.3, (1.0, 0.92, 0.35)),
        (v < -0.3, (0.08, 0.28, 0.5)),
        ((v > -0.3) & (u < -0.15) & (v < 1.7 * u + 1.0), (0.98, 0.98, 0.95)),
        ((abs(v + 0.47) < 0.12) & (abs(u + 0.35) < v + 0.92), (0.7, 0.12, 0.1)),
    ):
        y = np.where(inside, colour, y)
    rows = Data(np.hstack([u, v]), y.clip(0, 1))
    targets = [Column(name) for name in ("red", "green", "blue")]
    return Dataset(rows, rows.take(slice(0)), Encoding(task, [Column("u"), Column("v")], targets))


def none(settings: NoData, task: str) -> Dataset:
    """Generate one row without entries, so that a mean over the rows is its one term."""
    row = Data(np.zeros((1, 0)), np.zeros((1, 1)))
    return Dataset(row, row.take(slice(0)), Encoding(task, []))


GENERATORS = {
    "sine": (sine, ["regression"]),
    "teacher": (teacher, ["regression"]),
    "circles": (circles, ["classification", "regression"]),
    "clusters": (clusters, ["density"]),
    "parity": (parity, ["classification", "regression"]),
    "picture": (picture, ["regression"]),
    "none": (none, ["raw"]),
}
"""Each with the tasks that its data can serve, the natural one first."""


def generate(settings: GeneratedData | NoData, task: str | None) -> Dataset:
    values = settings.model_dump()
    generator, tasks = GENERATORS[values["kind"]]
    if task not in (None, *tasks):
        raise SettingError("problem.loss", f"it is for {task}; {values['kind']} is for {tasks[0]}")
    widths = {key: values.get(key, 1) for key in ("inputs", "outputs", "neurons", "clusters")}
    rows = {key: values.get(key, 1) for key in ("train", "validation")}
    sizes = widths | rows
    cells = (sum(rows.values()) + max(widths.values())) * sum(widths.values())
    require_memory(24 * cells, f"problem.data.{max(sizes, key=sizes.__getitem__)}", "these data")
    data: Dataset = generator(settings, task or tasks[0])  # type: ignore[operator]
    data.recipe = json.dumps(settings.model_dump(exclude_defaults=True), sort_keys=True)
    return data
