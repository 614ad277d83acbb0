"""Every key of a spec, with its type and default. `docs/spec.md` says what each means."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field

from efpcli.spec import names
from efpcli.spec.values import (
    Columns,
    Count,
    HeldOut,
    KindAlone,
    NonNegative,
    Positive,
    Section,
    Seed,
    Step,
    Whole,
    one_of,
)

MOST_PARTICLES = 100_000_000
Activation = Annotated[str, one_of(names.ACTIVATIONS)]


class SineData(Section):
    kind: Literal["sine"]
    train: Count = 101
    validation: Whole = 1000
    frequency: Positive = 1.0


class RandomData(Section):
    train: Count = 1000
    validation: Whole = 1000
    seed: Seed = 0


class TeacherData(RandomData):
    kind: Literal["teacher"]
    inputs: Count = 5
    outputs: Count = 1
    neurons: Count = 5
    activation: Activation = "tanh"
    noise: NonNegative = 0.0


class CirclesData(RandomData):
    kind: Literal["circles"]
    noise: NonNegative = 0.2


class ClustersData(RandomData):
    kind: Literal["clusters"]
    inputs: Count = 1
    clusters: Count = 3
    noise: NonNegative = 0.3


class TableData(Section):
    validation: HeldOut = 0.2
    standardize: bool = True
    seed: Seed = 0


class CsvData(TableData):
    kind: Literal["csv"]
    path: Path
    target: Columns | None = None
    features: Columns | None = None
    categorical: Columns = Field(default=[])
    decimal: Annotated[str, one_of(("point", "comma"))] | None = None


class ArraysData(TableData):
    kind: Literal["arrays"]
    path: Path


DataSpec = SineData | TeacherData | CirclesData | ClustersData | CsvData | ArraysData


class ModelSpec(Section):
    kind: Annotated[str, one_of(names.MODELS)] = "network"
    activation: Activation = "clipped_relu"
    bandwidth: Positive = 0.3
    path: Path | None = None


class ProblemSpec(Section):
    data: Annotated[DataSpec, Field(discriminator="kind"), KindAlone]
    model: Annotated[ModelSpec, KindAlone] = Field(default_factory=ModelSpec)
    loss: Annotated[str, one_of(names.LOSSES)] | None = None
    huber_delta: Positive = 1.0
    temperature: Positive = 5e-4
    reference_std: Positive = 1.0


class OuterSpec(Section):
    learning_rate: Positive = 1.0
    step: Step = "auto"
    horizon: Positive = 300.0
    update: Annotated[str, one_of(("birth_death", "average"))] = "birth_death"


class InnerSpec(Section):
    sampler: Annotated[str, one_of(names.SAMPLERS)] = "ula"
    step: Step = "auto"
    horizon: Positive | None = None
    first_horizon: Positive | None = None
    batch: Count | None = None
    friction: Positive = 1.0
    leapfrog: Annotated[Count, Field(le=1000)] = 3


class AnnealSpec(Section):
    start: Positive
    schedule: Annotated[str, one_of(("geometric", "logarithmic"))] = "geometric"
    horizon: Positive | None = None


class Spec(Section):
    name: str = "run"
    seed: Seed = 0
    problem: ProblemSpec
    algorithm: Annotated[str, one_of(names.ALGORITHMS)] = "efp"
    particles: Annotated[Count, Field(le=MOST_PARTICLES)] = 1000
    initial_std: NonNegative = 1.0
    precision: Annotated[str, one_of(("float32", "float64"))] = "float32"
    outer: OuterSpec = Field(default_factory=OuterSpec)
    inner: InnerSpec = Field(default_factory=InnerSpec)
    anneal: AnnealSpec | None = None

    def get(self, key: str) -> Any:
        """The value at a dotted key, or None where this spec has no such key."""
        value: Any = self
        for part in key.split("."):
            value = getattr(value, part, None)
        return value

    def changed(self, values: dict[str, Any]) -> Self:
        """A copy with new values at dotted keys."""
        tree = self.model_dump()
        for key, value in values.items():
            put(tree, key, value)
        return self.model_validate(tree)

    def files(self) -> dict[str, Path]:
        """The files that the spec reads, by key."""
        return {key: self.get(key) for key in FILE_KEYS if isinstance(self.get(key), Path)}

    def settings(self) -> dict[str, Any]:
        """Every value, by dotted key."""
        return _flatten(self.model_dump(mode="json"))


FILE_KEYS = ("problem.data.path", "problem.data.validation", "problem.model.path")


def put(tree: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key in nested mappings, making the sections on the way."""
    *sections, last = key.split(".")
    for section in sections:
        below = tree.get(section)
        if isinstance(below, str) and section in ("data", "model"):
            below = {"kind": below}
        tree[section] = dict(below) if isinstance(below, dict) else {}
        tree = tree[section]
    tree[last] = value


def _flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        below = isinstance(value, dict)
        flat |= _flatten(value, f"{prefix}{key}.") if below else {f"{prefix}{key}": value}
    return flat
