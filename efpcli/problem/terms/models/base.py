"""What a model provides. Both of its kernels work on one block of particles and a range of rows.

`gradient(rows, block)` sets energy = Σ_k residual[k]·φ(x, z_k) for each particle, and gradient
to its gradient in x.

`predict(rows, block)` adds Σ_i weights[i] φ(x_i, z_k) to out[k].

If `keep` is set, `predict` leaves in `kept` a vector for each row and pack, and `gradient`
is next called at the same x, so it may use them instead of evaluating the features again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.compiler.signature import Doubles, Packs, Reals, Struct
from efpcli.jit.tracing.graph import Node
from efpcli.spec.schema import ModelSpec

TILE = 96
"""Rows whose features a kernel may hold at once. `predict` starts on multiples of it."""


@dataclass
class Rows(Struct):
    """The inputs z, a row each, and the sizes that a model's kernels need."""

    z: Reals
    inputs: int
    outputs: int
    dimension: int
    numbers: Reals = None  # a traced model's parameters
    product: int = 0  # the kernel `matmul.product`, if a traced model needs it


class Block(Struct):
    """A block of particles, and the rows from `first` to before `last`. Made by `on_stack`."""

    x: Packs
    first: int
    last: int
    scratch: Packs
    kept: Packs
    keep: int


class GradientBlock(Block):
    """The task of a model's `gradient`."""

    residual: Reals
    gradient: Packs
    energy: Packs


class PairBlock(GradientBlock):
    """The same, where the rows are the particles themselves."""

    own: int  # the row of the block's first particle, if each is to skip its own; else far below 0


class MeanBlock(Block):
    """The task of a model's `predict`."""

    weights: Packs
    out: Doubles


class Shortcut(NamedTuple):
    """Kernels for all of some fixed rows, that work through a table of `size` numbers.

    `condense(rows, r, table)` makes the table that `gradient` reads in place of the residual.
    `predict` adds to another, which `expand(rows, table, f)` turns into the predictions.
    """

    rows: Rows
    size: int
    condense: Native
    gradient: Native
    predict: Native
    expand: Native


class Model:
    """A feature map with its kernels.

    Subclasses take the spec's `problem.model`, and the data's sizes.
    """

    gradient: Native
    predict: Native
    coordinates: list[str]
    """A name for each column of a particle."""
    formula: list[Node] = []  # noqa: RUF012
    leaves: list[Node] = []  # noqa: RUF012
    """Its outputs and its x as nodes, if it was traced."""
    shape: tuple[int, ...] = ()
    """That of its outputs, if it is the user's."""
    inputs = 0
    """The entries of a row that it reads, if it is the user's."""
    scratch = 0
    """Vectors of working space that the kernels need."""
    helpers: Sequence[Native] = ()
    """Other kernels that these two call."""
    is_compiled = True
    keeps = False
    """Whether the kernels make use of `kept`."""
    amplitude_limit: float | None = None
    """Set if φ(x) = clip(x_0, ±limit) φ(1, x_1, ...), which makes quadrature much cheaper."""
    affine = False
    """Whether φ is linear in x, so that the optimum has a closed form."""
    density = False
    """Whether φ is a probability density in z, so that the data need no target."""
    slowness = 1
    """Roughly how many times slower than vector kernels it is. Optional work is cut to match."""

    def __init__(self, settings: ModelSpec, inputs: int, outputs: int) -> None:
        self.outputs = outputs

    @property
    def blend(self) -> Array:
        """Unequal weights for the outputs, so that one sum tests them all. The first is 1."""
        return 1 + np.arange(self.outputs) / self.outputs

    def rows(self, z: Array, precision: str) -> Rows:
        inputs = np.ascontiguousarray(z, precision)
        return Rows(inputs, z.shape[1], self.outputs, len(self.coordinates))

    def values(self, x: Array, z: Array) -> Array:
        """Evaluate φ in NumPy, at pairs of a row of x and a row of z. Only formulas can."""
        raise NotImplementedError

    def logs(self, x: Array, z: Array) -> Array:
        """Return the logarithm of a φ that is one number, likewise."""
        return np.asarray(np.log(self.values(x, z)[:, 0]))

    def shortcut(self, z: Array, precision: str) -> Shortcut | None:
        return None
