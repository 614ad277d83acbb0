"""The scripts that a careful researcher would write, in float32 NumPy and in jitted JAX.

Gradients are written by hand as matrix products, features are computed once a step, and the
noise of an epoch is drawn at once. Of the layouts tried, these were the fastest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from efpcli.spec.schedule import Schedule, whole

Array = Any


def _sine(schedule: Schedule) -> tuple[Array, Array, Array]:
    spec = schedule.spec
    z = np.arange(101, dtype=np.float32) / 101
    start = np.random.default_rng(0).standard_normal((3, spec.particles), np.float32)
    return z, np.sin(2 * np.pi * z), spec.initial_std * start


def _move(
    xp: Any, schedule: Schedule, x: Array, r: Array, z: Array, layer: Array, noise: Array
) -> Array:
    """One Langevin step. `layer` is the hidden layer before and after its clip."""
    temperature, h = schedule.spec.problem.temperature, schedule.inner_step
    before, hidden = layer
    active = (hidden == before).astype(xp.float32)
    amplitude = xp.clip(x[0], -5, 5)
    slope = xp.stack(
        [
            (r @ hidden) * (amplitude == x[0]),
            amplitude * ((r * z) @ active),
            amplitude * (r @ active),
        ]
    )
    return x - h * (slope + temperature * x) + (2 * temperature * h) ** 0.5 * noise


def _layer(xp: Any, x: Array, z: Array) -> tuple[Array, Array]:
    before = z[:, None] * x[1] + x[2]
    return before, xp.clip(before, 0, 5)


def _residual(xp: Any, x: Array, hidden: Array, y: Array) -> Array:
    return (hidden @ xp.clip(x[0], -5, 5) / x.shape[1] - y) / len(y)


def _loss(z: Array, y: Array, x: Array) -> float:
    r = _residual(np, np.asarray(x), _layer(np, np.asarray(x), z)[1], y) * len(y)
    return float(np.mean(r**2) / 2)


def numpy_efp(schedule: Schedule) -> Callable[[], float]:
    """Each peer returns a function that solves the sine problem and gives the training loss."""
    z, y, start = _sine(schedule)
    count, inputs = start.shape[1], np.column_stack([z, np.ones_like(z)])

    def solve() -> float:
        rng, outer, inner = np.random.default_rng(1), start.copy(), start
        before, hidden = np.empty((2, len(z), count), np.float32)
        for epoch in range(schedule.epochs):
            r = _residual(np, outer, _layer(np, outer, z)[1], y)
            for noise in rng.standard_normal((schedule.steps(epoch), 3, count), np.float32):
                np.matmul(inputs, inner[1:], out=before).clip(0, 5, out=hidden)
                inner = _move(np, schedule, inner, r, z, (before, hidden), noise)
            chosen = rng.choice(count, whole(schedule.rate * count), replace=False)
            outer[:, chosen] = inner[:, chosen]
        return _loss(z, y, outer)

    return solve


def _scanned(schedule: Schedule, epoch: Callable[..., Any]) -> Callable[[], float]:
    z, y, start = _sine(schedule)

    @jax.jit
    def whole_run(x: Array, key: Array) -> Array:
        keys = jax.random.split(key, schedule.epochs)
        state = epoch((x, x), keys[0], schedule.first_steps)
        return jax.lax.scan(
            lambda s, k: (epoch(s, k, schedule.later_steps), None), state, keys[1:]
        )[0][0]

    compiled = whole_run.lower(start, jax.random.key(0)).compile()
    return lambda: _loss(z, y, compiled(start, jax.random.key(0)))


def jax_efp(schedule: Schedule) -> Callable[[], float]:
    z, y, start = _sine(schedule)
    count = start.shape[1]

    def epoch(state: Any, key: Array, steps: int) -> Any:
        (outer, inner), (for_noise, for_choice) = state, jax.random.split(key)
        r = _residual(jnp, outer, _layer(jnp, outer, z)[1], y)
        inner, _ = jax.lax.scan(
            lambda x, noise: (_move(jnp, schedule, x, r, z, _layer(jnp, x, z), noise), None),
            inner,
            jax.random.normal(for_noise, (steps, 3, count)),
        )
        chosen = jax.random.choice(
            for_choice, count, (whole(schedule.rate * count),), replace=False
        )
        return outer.at[:, chosen].set(inner[:, chosen]), inner

    return _scanned(schedule, epoch)


def jax_mfl(schedule: Schedule) -> Callable[[], float]:
    z, y, start = _sine(schedule)

    def step(x: Array, noise: Array) -> Any:
        layer = _layer(jnp, x, z)
        return _move(jnp, schedule, x, _residual(jnp, x, layer[1], y), z, layer, noise), None

    def epoch(state: Any, key: Array, steps: int) -> Any:
        x, _ = jax.lax.scan(step, state[0], jax.random.normal(key, (steps, *start.shape)))
        return x, x

    return _scanned(schedule, epoch)


def _kinks(x: Array, rows: int) -> tuple[Array, Array, Array]:
    """How many of the evenly spaced rows lie below each kink, and whether the neuron rises."""
    floor, ceiling = -x[2] / x[1] * rows, (5 - x[2]) / x[1] * rows
    low, high = (
        jnp.clip(end + 1, 0, rows).astype(jnp.int32)
        for end in (jnp.minimum(floor, ceiling), jnp.maximum(floor, ceiling))
    )
    return low, high, x[1] > 0


def _running_sums(x: Array, z: Array, y: Array) -> Array:
    """Of r and of r z. The predictions come from the changes of slope at the kinks."""
    low, high, rising = _kinks(x, len(z))
    amplitude = jnp.clip(x[0], -5, 5) / x.shape[1]
    left, rise = jnp.where(rising, 0, 5 * amplitude), amplitude * x[1]
    up, down = amplitude * x[2] - left, amplitude * (5 - x[2]) - left
    changes = jnp.zeros((len(z) + 1, 2)).at[low].add(jnp.stack([rise, up], axis=1))
    line = changes.at[high].add(jnp.stack([-rise, down], axis=1)).cumsum(axis=0)[:-1]
    r = (line[:, 0] * z + line[:, 1] + left.sum() - y) / len(z)
    return jnp.pad(jnp.stack([r, r * z]).cumsum(axis=1), ((0, 0), (1, 0)))


def _summed_move(schedule: Schedule, x: Array, sums: Array, noise: Array) -> Array:
    temperature, h = schedule.spec.problem.temperature, schedule.inner_step
    low, high, rising = _kinks(x, sums.shape[1] - 1)
    plain, weighted = (one[high] - one[low] for one in sums)
    clipped = jnp.where(rising, sums[0, -1] - sums[0, high], sums[0, low])
    amplitude = jnp.clip(x[0], -5, 5)
    by_amplitude = (x[1] * weighted + x[2] * plain + 5 * clipped) * (amplitude == x[0])
    slope = jnp.stack([by_amplitude, amplitude * weighted, amplitude * plain])
    return x - h * (slope + temperature * x) + (2 * temperature * h) ** 0.5 * noise


def jax_efp_by_sums(schedule: Schedule) -> Callable[[], float]:
    """With the same running sums as ours, and so no pass over the rows for each particle."""
    z, y, start = _sine(schedule)
    count = start.shape[1]

    def epoch(state: Any, key: Array, steps: int) -> Any:
        (outer, inner), (moving, choosing) = state, jax.random.split(key)
        sums, noise = _running_sums(outer, z, y), jax.random.normal(moving, (steps, *start.shape))
        inner, _ = jax.lax.scan(
            lambda x, n: (_summed_move(schedule, x, sums, n), None), inner, noise
        )
        # Each is replaced with that chance, which is much quicker than a permutation.
        return jnp.where(
            jax.random.uniform(choosing, (count,)) < schedule.rate, inner, outer
        ), inner

    return _scanned(schedule, epoch)


def _wide_step(xp: Any, x: Array, z: Array, r: Array, noise: Array) -> Array:
    """x has a column for each particle, and z a last column of ones."""
    before = z @ x[1:]
    hidden = xp.clip(before, 0, 5)
    amplitude = xp.clip(x[0], -5, 5)
    by_weight = (z * r[:, None]).T @ (hidden == before).astype(xp.float32)
    slope = xp.vstack([(r @ hidden) * (amplitude == x[0]), amplitude * by_weight])
    return x - 0.1 * (slope + 1e-3 * x) + 0.014 * noise


def wide_steps(z: Array, r: Array, particles: int, steps: int) -> dict[str, Callable[[], object]]:
    """Sampler steps with several inputs."""
    rng = np.random.default_rng(0)
    z = np.column_stack([z, np.ones(len(z))]).astype(np.float32)
    r = (r / len(r)).astype(np.float32)
    start = rng.standard_normal((z.shape[1] + 1, particles), np.float32)

    def in_numpy() -> Array:
        x = start
        for _ in range(steps):
            x = _wide_step(np, x, z, r, rng.standard_normal(x.shape, np.float32))
        return x

    @jax.jit
    def in_jax(x: Array, z: Array, r: Array) -> Array:
        def step(x: Array, key: Array) -> Any:
            return _wide_step(jnp, x, z, r, jax.random.normal(key, x.shape)), None

        return jax.lax.scan(step, x, jax.random.split(jax.random.key(0), steps))[0]

    arguments = [jnp.asarray(array) for array in (start, z, r)]
    return {"NumPy": in_numpy, "JAX": lambda: in_jax(*arguments).block_until_ready()}
