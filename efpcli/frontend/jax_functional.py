"""A functional in `jax.numpy`, which JAX differentiates.

δF/δm (m, x) is the gradient of F in the weight of a further particle at x that weighs nothing. At
the particles themselves, its gradient is simply that of F, divided by their weights.
"""

import contextlib
import functools
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import InputError
from efpcli.frontend.checks.finite_differences import PROBES
from efpcli.frontend.files.function import UserFunction
from efpcli.frontend.files.modules import jax_precision
from efpcli.frontend.functional import Functional
from efpcli.jit.compiler.kernel import timed
from efpcli.problem.domains.domain import Domain

_FEWEST_JOINED = 128
"""Points that join a cloud in one call. With fewer, the call costs more than its work."""


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Count the time of a first call. JAX would warn in it that float32 meets wider constants."""
    with timed(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        yield


class JaxFunctional(Functional):
    """A functional whose derivatives JAX finds and compiles."""

    def __init__(self, written: UserFunction) -> None:
        self.function = written
        if "jax" not in sys.modules:
            raise written.error(
                "needs derivative and derivative_gradient beside it, unless it is written in "
                "jax.numpy (the extra efpcli[jax])",
            )
        import jax

        function = functools.partial(written.function, **written.given)
        join = jax.numpy.concatenate

        def derivative(x: Any, points: Any, weights: Any, data: Any) -> Any:
            def joined(added: Any) -> Any:
                return function(join([points, x]), join([weights, added]), data)

            return jax.grad(joined)(jax.numpy.zeros(len(x), weights.dtype))

        def at_particles(points: Any, weights: Any, data: Any) -> Any:
            return jax.grad(function)(points, weights, data) / weights[:, None]

        def descend(points: Any, weights: Any, kicks: Any, rates: Any, data: Any) -> Any:
            def step(x: Any, kick: Any) -> Any:
                return x + (kick - rates[0] * at_particles(x, weights, data) - rates[1] * x), None

            return jax.lax.scan(step, points, kicks)[0]

        self._descend = jax.jit(descend)
        self._device_put = jax.device_put
        self._value = jax.jit(function)
        self._derivative = jax.jit(derivative)
        self._gradients = jax.jit(jax.grad(lambda *arguments: derivative(*arguments).sum()))
        self._own_gradients = jax.jit(at_particles)
        self._placed: dict[tuple[int, Any], tuple[Data | None, Any]] = {}
        self._seen: set[tuple[Any, ...]] = set()
        self._clear_caches = jax.clear_caches
        self._last_dtype: Any = None
        self._forgets = False

    def _call(self, function: Any, data: Data | None, *arrays: Array) -> Array:
        """Call a jitted function, in the precision of the particles.

        JAX remembers a NumPy constant in the precision in which it first met it, and then fails in
        the other. Once that has happened, it is made to forget at each change of precision.
        """
        dtype = arrays[0].dtype
        has_changed = dtype != self._last_dtype
        self._last_dtype = dtype
        if has_changed and self._forgets:
            self._clear_caches()
            self._seen.clear()
        try:
            return self._attempt(function, data, arrays)
        except InputError:
            if self._forgets:
                raise
        self._forgets = True
        self._last_dtype = None
        return self._call(function, data, *arrays)

    def _attempt(self, function: Any, data: Data | None, arrays: Sequence[Array]) -> Array:
        """Make the call. The rows are handed over once."""
        dtype = arrays[0].dtype
        shapes = (function, dtype, id(data), *(len(array) for array in arrays))
        compiling = contextlib.nullcontext() if shapes in self._seen else _compiling()
        self._seen.add(shapes)
        precision = jax_precision(bool(dtype == np.float64))
        with (
            self.function.blamed(),
            self.function.first_call(by_name=False),
            precision,
            compiling,
        ):
            if (id(data), dtype) not in self._placed:
                rows = data and Data(*(one.astype(dtype) for one in data))
                self._placed[id(data), dtype] = data, self._device_put(rows)
            arguments = (array.astype(dtype, copy=False) for array in arrays)
            return np.asarray(function(*arguments, self._placed[id(data), dtype][1]))

    def _in_parts(
        self, function: Any, x: Array, points: Array, weights: Array, data: Data | None
    ) -> Array:
        """Call a function of some further points x, on about as many at a time as the cloud has.

        F may cost the square of all its points. And parts of one size are compiled only once.
        """
        size = max(len(points), _FEWEST_JOINED)
        parts = np.resize(x, (math.ceil(len(x) / size), size, x.shape[1]))
        found = [self._call(function, data, part, points, weights) for part in parts]
        return np.concatenate(found)[: len(x)]

    def value(self, points: Array, weights: Array, data: Data | None) -> float:
        value = self._call(self._value, data, points, weights)
        if value.shape:
            raise self.function.error(f"must return one number, not shape {value.shape}")
        return float(value)

    def derivative(self, x: Array, points: Array, weights: Array, data: Data | None) -> Array:
        return self._in_parts(self._derivative, x, points, weights, data)

    def gradients(self, x: Array, points: Array, weights: Array, data: Data | None) -> Array:
        if np.array_equal(x, points) and weights.min() > 1e-12:
            return self._call(self._own_gradients, data, points, weights)
        return self._in_parts(self._gradients, x, points, weights, data)

    def descend(
        self,
        points: Array,
        weights: Array,
        kicks: Array,
        step: float,
        stiffness_of_g: float,
        data: Data | None,
    ) -> Array:
        """Take Langevin steps inside JAX.

        For each kick, x ← x + kick − step (∇δF/δm + pull x), all in one call.
        """
        return self._call(
            self._descend, data, points, weights, kicks, np.array([step, step * stiffness_of_g])
        )

    def check(self, domain: Domain, data: Data | None) -> None:
        """Refuse a functional that ignores the weights.

        A particle without weight must not count, or the gradients in the weights mean nothing.
        """
        x = domain.sample(np.random.default_rng(0), PROBES)
        weights = np.append(np.full(PROBES - 1, 1 / (PROBES - 1)), 0)
        before = self.value(x, weights, data)
        x[-1] = 1.01 * x[0]
        if abs(self.value(x, weights, data) - before) > 1e-6 * abs(before):
            reason = "must take its means with the weights: a particle of weight 0 changed it"
            raise self.function.error(reason)
