"""The user's functional F in plain NumPy: the paper's general Algorithm 1."""

import ctypes

import numpy as np

from efpcli.compiler.signature import Array
from efpcli.data.dataset import Data
from efpcli.kernels.cloud import BLOCK, Cloud
from efpcli.problems.models.base import Functional
from efpcli.problems.user.file import UserFile, block_at
from efpcli.problems.user.finite_differences import PROBES, check_agreement, check_gradient


class UserFunctional(Functional):
    def __init__(self, file: UserFile, dimension: int) -> None:
        file.require("functional", "derivative", "derivative_gradient")
        self.file = file
        self.dimension = dimension
        self.outputs = 1
        self.gradient = self

    def follow(self, cloud: Cloud, data: Data) -> None:
        self._measure = cloud.points().astype(float), cloud.masses(), data

    def value(self, cloud: Cloud, data: Data) -> float:
        points = cloud.points().astype(float)
        return float(self.file.call("functional", (), points, cloud.masses(), data))

    def _derivative(self, x: Array) -> Array:
        return self.file.call("derivative", (len(x),), x, *self._measure)

    def _slopes(self, x: Array) -> Array:
        return self.file.call("derivative_gradient", x.shape, x, *self._measure)

    def address(self, precision: str) -> int:
        def gradient(rows: int, task: int) -> None:
            x, first, last, *_, slope, energy = (ctypes.c_int64 * 9).from_address(task)
            block = block_at(x, self.dimension, precision)
            points = block.reshape(BLOCK, -1).astype(float)
            # The caller takes these for sums over the rows, and divides by their number.
            count = last - first
            slopes = self._slopes(points).reshape(block.shape)
            block_at(slope, self.dimension, precision)[:] = count * slopes
            block_at(energy, 1, precision).flat[:] = count * self._derivative(points)

        return self.file.callback(gradient, *[ctypes.c_int64] * 2)

    def check(self, data: Data) -> None:
        """DF's gradient, and DF itself: moving mass from x' to x changes F by DF(x) − DF(x')."""
        x = np.random.default_rng(0).normal(size=(PROBES, self.dimension))
        weights, data = np.full(PROBES, 1 / PROBES), data.thinned(200)
        self._measure = x, weights, data
        check_gradient(self.file, "derivative", self._derivative, self._slopes(x + 0.1), x + 0.1)
        moves = np.eye(PROBES) - weights
        ahead, behind = (
            np.array([self.file.call("functional", (), x, weights + s * m, data) for m in moves])
            for s in (1e-5, -1e-5)
        )
        given = moves @ self._derivative(x)
        check_agreement(self.file, "derivative", given, (ahead - behind) / 2e-5, "functional")
