"""NumPy's `Generator`, with normal draws from our vector kernel, which is several times as fast."""

import math
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import Packs, Streams, aligned_zeros
from efpcli.jit.kernels.cloud import BLOCK, PACKS
from efpcli.jit.kernels.noise import fill_normal, new_streams

_FEWEST = 512
"""For fewer draws, the call into the kernel costs more than it saves."""
_WIDTH = 8


@Kernel
def _normals(streams: Streams, out: Packs, blocks: int) -> None:
    for block in range(blocks):
        fill_normal(streams, out + block * PACKS * _WIDTH, _WIDTH)


class FastGenerator(np.random.Generator):
    """A generator with fast normal draws. Large draws come in the run's precision."""

    def __init__(self, plain: np.random.Generator, precision: str) -> None:
        super().__init__(plain.bit_generator)
        self._precision = precision
        self._streams: Array | None = None
        self._fill = _normals.from_python(precision)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        plain = np.random.Generator(self.bit_generator).spawn(n_children)
        return [FastGenerator(child, self._precision) for child in plain]

    def standard_normal(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        count = 1 if size is None else math.prod(np.atleast_1d(size).tolist())
        if count < _FEWEST or out is not None or dtype is not None:
            return super().standard_normal(size, dtype or np.float64, out)
        if self._streams is None:
            self._streams = new_streams(self, BLOCK)
        blocks = -(-count // (BLOCK * _WIDTH))
        draws = aligned_zeros((blocks * BLOCK * _WIDTH,), self._precision)
        self._fill(self._streams.ctypes.data, draws.ctypes.data, blocks)
        return draws[:count].reshape(size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        if not (isinstance(loc, int | float) and isinstance(scale, int | float) and scale >= 0):
            return super().normal(loc, scale, size)
        draws = self.standard_normal(size)
        return draws if (loc, scale) == (0, 1) else loc + scale * draws
