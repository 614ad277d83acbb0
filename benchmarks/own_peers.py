"""A researcher's own problem as a jitted JAX scan, with autodiff unless it says otherwise."""

import jax
import jax.numpy as jnp
import numpy as np


def langevin(drift, shape, steps, h, temperature, *constants):
    """A whole run of mean-field Langevin, compiled. Returns a function that runs it."""

    @jax.jit
    def whole_run(x, key, *constants):
        def step(x, key):
            noise = (2 * temperature * h) ** 0.5 * jax.random.normal(key, x.shape)
            return x - h * (drift(x, *constants) + temperature * x) + noise, None

        return jax.lax.scan(step, x, jax.random.split(key, steps))[0]

    start = jax.random.normal(jax.random.key(1), shape)
    arguments = [jnp.asarray(one, jnp.float32) for one in constants]
    compiled = whole_run.lower(start, jax.random.key(0), *arguments).compile()
    return lambda x=start, seed=0: compiled(x, jax.random.key(seed), *arguments).block_until_ready()


def particle_mesh(kernel, dimension, count, cells, side, *schedule):
    """Mean-field Langevin on a fixed mesh, by cubic B-splines and a padded Fourier transform."""
    h, padded = side / cells, (2 * cells,) * dimension
    axis = np.fft.fftfreq(2 * cells, 1 / (2 * cells))
    offsets = np.stack(np.meshgrid(*[h * axis] * dimension, indexing="ij"))
    splines = np.meshgrid(*[(2 + np.cos(np.pi * axis / cells)) / 3] * dimension, indexing="ij")
    transform = np.fft.fftn(kernel(np.sum(offsets**2, 0))).real / np.prod(splines, 0) ** 2
    transform = jnp.asarray(transform[..., : cells + 1], jnp.float32)
    windows = tuple(range(1, dimension + 1)), (), tuple(range(dimension))

    def outer(factors):
        letters = "abc"[:dimension]
        return jnp.einsum(f"{','.join('n' + one for one in letters)}->n{letters}", *factors)

    def drift(x):
        place = jnp.clip(x / h + cells / 2, 0, cells - 4)
        corner, t = jnp.floor(place).astype(int), place % 1
        s = 1 - t
        w = jnp.stack([s**3 / 6, 2 / 3 - t * t + t**3 / 2, 2 / 3 - s * s + s**3 / 2, t**3 / 6], -1)
        dw = jnp.stack([-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2], -1) / h
        masses = jax.lax.scatter_add(
            jnp.zeros((cells,) * dimension), corner.T, outer(w) / count,
            jax.lax.ScatterDimensionNumbers(*windows), mode="promise_in_bounds",
        )  # fmt: skip
        field = jnp.fft.irfftn(jnp.fft.rfftn(masses, padded) * transform, padded)
        near = jax.lax.gather(
            field, corner.T, jax.lax.GatherDimensionNumbers(*windows), (4,) * dimension,
            mode="promise_in_bounds",
        )  # fmt: skip
        weights = (outer(w.at[k].set(dw[k])) for k in range(dimension))
        return x + jnp.stack([jnp.sum(near * one, windows[0]) for one in weights])

    return langevin(drift, (dimension, count), *schedule)


def squared_loss(predict, count):
    return jax.grad(lambda x, z, y: count * jnp.mean((predict(x, z) - y) ** 2) / 2)


def feature_layouts(feature, matrix, dimension, count, z, y, *schedule):
    """By `vmap` in both orders, and as matrix products with a column for each particle."""
    by_row = jax.vmap(jax.vmap(feature, (1, None)), (None, 0))
    by_particle = jax.vmap(jax.vmap(feature, (None, 0)), (0, None))
    layouts = {
        "rows outside": (lambda x, z: by_row(x, z).mean(axis=1), (dimension, count)),
        "particles outside": (lambda x, z: by_particle(x, z).mean(axis=0), (count, dimension)),
        "matrices": (lambda x, z: matrix(x, z).mean(axis=1), (dimension, count)),
    }
    return {
        name: langevin(squared_loss(predict, count), shape, *schedule, z, y)
        for name, (predict, shape) in layouts.items()
    }


def _squares(x, other):
    """A column for each particle."""
    return sum((a[:, None] - b) ** 2 for a, b in zip(x, other, strict=True))


def squares_by_product(x, other):
    return jnp.sum(x**2, axis=0)[:, None] + jnp.sum(other**2, axis=0) - 2 * x.T @ other


def pair_layouts(dimension, count, *schedule):
    """For the interaction exp(−|x − x′|² / 2)."""
    layouts = {}
    for name, squares in (("differences", _squares), ("product", squares_by_product)):

        def field(x, squares=squares):
            return jnp.exp(-squares(x, jax.lax.stop_gradient(x)) / 2).sum() / count

        def by_hand(x, squares=squares):
            k = jnp.exp(-squares(x, x) / 2)
            sums = jnp.vstack([x, jnp.ones(count)]) @ k
            return (sums[:-1] - x * sums[-1]) / count

        layouts[f"autodiff, {name}"] = langevin(jax.grad(field), (dimension, count), *schedule)
        layouts[f"by hand, {name}"] = langevin(by_hand, (dimension, count), *schedule)
    return layouts
