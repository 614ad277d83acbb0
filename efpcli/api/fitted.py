"""What a run and an optimum both offer: their measure, applied to new rows."""

import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from efpcli.api.result import Result
from efpcli.errors import InputError
from efpcli.results.report import Report, of_measure
from efpcli.runs.options import Options


class _Moments(NamedTuple):
    mean: NDArray[np.float64]
    sd: NDArray[np.float64]


class Posterior(_Moments):
    """The posterior of each row's hidden x, or of a function of it. It unpacks as `mean, sd`."""

    quantiles: NDArray[np.float64]
    """Shaped as `mean`, with a last axis for the levels."""
    kept: dict[str, NDArray[Any]]
    """The columns that were to be kept, and the groups' labels, as text."""


class Particles(NamedTuple):
    """One measure: a row for each particle, and their weights."""

    particles: NDArray[np.floating[Any]]
    weights: NDArray[np.float64]


class Fitted(Result):
    """A result that holds a measure, and so can predict."""

    report: Report

    @property
    def learned(self) -> dict[str, Any]:
        """The learned parameters by name, each a number or an array."""
        values = self.report.get("learned", {})
        return {name: np.array(value, float)[()] for name, value in values.items()}

    @functools.cached_property
    def measures(self) -> dict[str, Particles]:
        """Each measure by its name. That of a spec or of the short form is `m`."""
        names = [one["name"] for one in self.report.get("measures", [])] or ["m"]
        arrays = self._arrays()
        return {name: self._particles(of_measure(arrays, j)) for j, name in enumerate(names)}

    def _arrays(self) -> dict[str, NDArray[Any]]:
        raise NotImplementedError

    @staticmethod
    def _particles(arrays: dict[str, NDArray[Any]]) -> Particles:
        return Particles(arrays["particles"], arrays["weights"])

    def _measure(self) -> tuple[NDArray[Any], NDArray[Any]] | None:
        """Return the points and weights, if they have been read already."""
        return None

    @functools.cached_property
    def _predictor(self) -> Any:
        from efpcli.runs.predictor import Predictor

        return Predictor(self._home, self._measure())

    @property
    def classes(self) -> list[Any]:
        """Return the labels, in the order of `probabilities`; empty unless the model classifies."""
        encoding = self._predictor.encoding
        return list(encoding.classes and (encoding.targets[0].originals or encoding.classes))

    def predict(self, data: Any) -> NDArray[Any]:
        """Return numbers in the target's units, densities, or labels, with a row for each of
        `data`.

        `data` is a file or a mapping of columns, such as a DataFrame, matched by name; or an
        array with the feature columns in order. Labels come back as they went in; those
        of a file as integers if they are all whole numbers.
        """
        answers: NDArray[Any] = self._answers(data)
        if self.classes:
            labels = np.array(self.classes)
            if self._predictor.encoding.targets[0].originals is None:
                whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in self.classes)
                labels = labels.astype(int if whole else str)
            return np.asarray(labels[answers.argmax(axis=1)])
        return answers[:, 0] if answers.shape[1] == 1 else answers

    def probabilities(self, data: Any) -> NDArray[np.float64]:
        """Return a column for each of `classes`."""
        if not self.classes:
            raise InputError(f"{self.directory}: only a classification has probabilities")
        return self._answers(data)

    def posterior(
        self, data: Any, of: Callable[..., Any] | None = None, *, quantiles: Sequence[float] = (),
        keep: str | Sequence[str] = (),
    ) -> Posterior:  # fmt: skip
        """Return the mean and the standard deviation of x given each row, under `negative_log`.

        `data` is as for `predict`. With several coordinates, each array has a column for each.
        With `of`, they are those of the number `of(x, z)`. A long table has a row for each group.
        """
        if not (of is None or callable(of)):
            raise InputError(f"of: give a function of (x, z), not {of!r:.40}")
        cases = self._predictor.cases(data, keep=[keep] if isinstance(keep, str) else keep)
        _, found = self._predictor.posterior(cases, of, np.ravel(quantiles).tolist())
        for one in cases.notes:
            warnings.warn(one["text"], stacklevel=2)
        mean, sd, levels = (one[:, 0] if one.shape[1] == 1 else one for one in found)
        posterior = Posterior(mean, sd)
        posterior.quantiles = levels
        posterior.kept = cases.kept
        return posterior

    def _answers(self, data: Any) -> NDArray[np.float64]:
        cases = self._predictor.cases(data)
        answers = self._predictor.answer(cases, Options())
        for one in cases.notes:
            warnings.warn(one["text"], stacklevel=3)
        return np.asarray(answers)
