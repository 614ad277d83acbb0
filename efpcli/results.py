"""`Run`: a run directory, opened."""

import functools
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from efpcli.errors import InputError
from efpcli.runs.options import Options
from efpcli.store import directory as names
from efpcli.store.files import read_arrays, read_columns
from efpcli.store.inputs import saved_spec


class Run:
    """What `efpcli.run` and `efpcli.load` return. Opening one never runs the user's code."""

    directory: Path
    report: dict[str, Any]
    """`run.json`, with the true status."""
    spec: dict[str, Any]
    """`spec.yaml`."""
    metrics: dict[str, NDArray[np.float64]]
    """`metrics.csv`, by column."""
    particles: NDArray[np.floating[Any]]
    weights: NDArray[np.float64]

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        self._home = self.directory.absolute()
        names.require_kind(self.directory, "run")
        self.report = names.read_report(self.directory)
        self.spec = saved_spec(self.directory).model_dump(mode="json")
        self.metrics = read_columns(self.directory / names.METRICS)
        measure = read_arrays(self.directory / names.PARTICLES)
        self.particles, self.weights = measure["particles"], measure["weights"]

    def __repr__(self) -> str:
        return f"Run({str(self.directory)!r}, status={self.status!r})"

    @property
    def status(self) -> str:
        return str(self.report["status"])

    @property
    def final(self) -> dict[str, Any]:
        return dict(self.report["final"])

    @property
    def scores(self) -> dict[str, float]:
        return dict(self.report["scores"])

    @property
    def warnings(self) -> list[str]:
        return list(self.report["warnings"])

    @functools.cached_property
    def _predictor(self) -> Any:
        from efpcli.runs.predictor import Predictor

        return Predictor(self._home, self.particles, self.weights)

    @property
    def classes(self) -> list[str]:
        """The labels, in the order of `probabilities`; empty unless the run classifies."""
        return list(self._predictor.encoding.classes)

    def predict(self, data: Any) -> NDArray[Any]:
        """Numbers in the target's units, densities, or labels, with a row for each of `data`.

        `data` is a file or a mapping of columns, such as a DataFrame, matched by name; or an
        array with the run's feature columns in order. Labels that are all whole numbers come
        back as integers.
        """
        answers: NDArray[Any] = self._answers(data)
        if self.classes:
            whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in self.classes)
            labels = np.array(self.classes).astype(int if whole else str)
            return np.asarray(labels[answers.argmax(axis=1)])
        return answers[:, 0] if answers.shape[1] == 1 else answers

    def probabilities(self, data: Any) -> NDArray[np.float64]:
        """A column for each of `classes`."""
        if not self.classes:
            raise InputError(f"{self.directory}: only a classification has probabilities")
        return self._answers(data)

    def _answers(self, data: Any) -> NDArray[np.float64]:
        answers, notes = self._predictor.answer(data, Options())
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return np.asarray(answers)
