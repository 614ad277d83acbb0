"""What the figure of the fit shows. It is saved with the run, so plotting needs no model."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from efpcli.aliases import Array
from efpcli.store.directory import FIT_DATA
from efpcli.store.files import read_arrays, write_arrays


@dataclass
class FitData:
    """The content of `view.npz`."""

    kind: str
    """One of the painters of `figures/fit.py`, or `cloud` where there is no fit to show."""
    probe: Array
    """Where snapshots predict, in the user's units: a grid, or else the rows of x."""
    truth: Array
    """The true function at the probe, if it is known."""
    x: Array
    y: Array
    """Some of the data, in the user's units."""
    held_out: bool
    inputs: list[str]
    outputs: list[str]
    """The targets' names, or the classes."""
    target: str
    coordinates: list[str]
    directions: list[str] = field(default_factory=list)
    """For a built-in model, the names of the inputs that its weights meet."""

    weights: Array = field(default_factory=lambda: np.zeros(0))
    """Those of the rows of x, if they have any."""

    def save(self, directory: Path) -> None:
        write_arrays(directory / FIT_DATA, vars(self))

    @property
    def counts(self) -> Array:
        """How many cases each row of x stands for."""
        return self.weights if len(self.weights) else np.ones(len(self.x))

    @classmethod
    def load(cls, directory: Path) -> Self:
        arrays = read_arrays(directory / FIT_DATA)
        plain = ("kind", "held_out", "inputs", "outputs", "target", "coordinates", "directions")
        return cls(**arrays | {key: arrays[key].tolist() for key in plain if key in arrays})
