"""Choosing a mesh: the cheapest whose error is far below the noise of the particles themselves.

Particles are spread on it by cubic B-splines, and convolved with the kernel by Fourier transforms.
A kink or a pole is first rounded off within some radius, and the pairs that are nearer than that
are corrected one by one. That is P³M (Hockney and Eastwood, 1988).
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from efpcli.aliases import Array
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.traced import TracedModel

MOST_COORDINATES = 3
SIZES = sorted(base * 2**power for base in (4, 5, 6, 7) for power in range(2, 16))
"""Of a transform's axis. There are few, so a cloud that jitters keeps its transform."""
_MOST_CELLS = 2**22
"""Of a transform. Its arrays then take some 100 MB."""
_MARGIN = 8
"""Cells past the longest offset. The splines' filter carries the seam's kink only so far."""
_RADII = (0, 2, 3, 4.5, 7)
"""In cells, within which pairs are corrected."""
_UNRELATED, _SHARED = 0.03, 0.15
"""Allowed errors of a pair's force. Unrelated ones add their own share to the noise of the sum.
With cells as wide as the cloud they are shared by all pairs, and must fall as that noise does."""
_SAMPLES, _LINE = 384, 32
"""Pairs on which the error is measured, and the cells of the line through each."""
_PER_STEP, _PER_WEIGHT, _PER_CELL, _PER_PAIR, _PER_NEAR_PAIR = 2e5, 1.0, 14.0, 0.12, 0.8
"""Nanoseconds: of Python, of a particle at a node, of a transformed cell, and of a cheap pair."""


class MeshPlan(NamedTuple):
    """The width of a cell, and the radius within which the mesh holds a cubic in place of k."""

    spacing: float
    radius: float = 0.0
    cap: tuple[float, ...] = ()
    """That cubic in |δ|²/radius² − 1, with its lowest power first."""
    units: tuple[float, ...] = (1.0,)
    """Of each axis, in which those lengths are. They differ only where there is no radius."""


def depends_on_offset(model: TracedModel, domain: Domain) -> bool:
    """Whether a pair's formula stays the same when both particles are shifted, near and far."""
    if model.is_live or domain.dimension > MOST_COORDINATES or domain.freedom < domain.dimension:
        return False
    rng = np.random.default_rng(0)
    x, shift = (domain.far_and_near(rng, 256, 1.0) for _ in range(2))
    offsets = (shift - np.roll(shift, 1, axis=0)) * 10 ** rng.uniform(-3, 0, (len(x), 1))
    here = model.values(x + offsets, x)
    there = model.values(offsets, np.zeros(x.shape))
    size = np.median(abs(np.nan_to_num(there)))
    return bool(np.allclose(here, there, 1e-6, 1e-9 * size, equal_nan=True))


def _splines(t: Array) -> tuple[Array, Array]:
    """Return the cubic B-spline's weights at four nodes, and their gradients, for t in [0, 1)."""
    s = 1 - t
    weights = [s**3 / 6, 2 / 3 - t * t + t**3 / 2, 2 / 3 - s * s + s**3 / 2, t**3 / 6]
    gradients = [-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2]
    return np.transpose(weights), np.transpose(gradients)


def _filter(size: int) -> Array:
    """Return the transform of the spline's values at the nodes, squared: once for each particle."""
    return np.asarray(((2 + np.cos(2 * np.pi * np.arange(size) / size)) / 3) ** 2)


class OffsetKernel:
    """A pair's formula as a function of δ = x − x′, with the meshes that suit it."""

    def __init__(self, model: TracedModel, domain: Domain) -> None:
        self.model = model
        self.dimension = domain.dimension
        self.period = domain.period
        self.plan = functools.lru_cache(maxsize=64)(self._plan)
        self.transform = functools.lru_cache(maxsize=8)(self._transform)

    def _values(self, offsets: Array, plan: MeshPlan) -> Array:
        """Return what the mesh holds at some offsets, in the plan's units."""
        offsets = offsets * plan.units
        if self.period:
            offsets = offsets - self.period * np.round(offsets / self.period)
        values = self.model.values(offsets, np.zeros((1, self.dimension)))[:, 0]
        if plan.radius:
            inward = np.sum(offsets**2, axis=1) / plan.radius**2 - 1
            values = np.where(inward < 0, polynomial.polyval(inward, plan.cap), values)
        return values

    def _rounded_off(self, spacing: float, cells: float) -> MeshPlan:
        """Return the plan whose cubic meets k at the radius, with three derivatives."""
        if not cells:
            return MeshPlan(spacing)
        inward = np.linspace(-0.1, 0.1, 15)
        offsets = np.outer(cells * spacing * np.sqrt(1 + inward), np.eye(self.dimension)[0])
        values = np.nan_to_num(self._values(offsets, MeshPlan(spacing)), posinf=0, neginf=0)
        return MeshPlan(spacing, cells * spacing, tuple(polynomial.polyfit(inward, values, 7)[:4]))

    def _error(self, plan: MeshPlan, spread: float) -> float:
        """Return the error of a pair's force, over that force, in root mean square.

        The pairs are those of a normal cloud, with near ones drawn more often and weighed less.
        The error of each component is that of the splines along its own axis.
        """
        rng = np.random.default_rng(0)
        h = plan.spacing
        directions = rng.normal(size=(_SAMPLES, self.dimension))
        lengths = np.geomspace(min(h, spread) / 8, 6 * spread, _SAMPLES)
        offsets = directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
        shares = (lengths / spread) ** self.dimension * np.exp(-((lengths / spread) ** 2) / 4)
        errors = forces = 0.0
        for axis, unit in enumerate(np.eye(self.dimension)):
            source = rng.random(_SAMPLES)
            target = offsets[:, axis] / h + source
            blend = np.fft.fft(_splines(target % 1)[1], _LINE) / _filter(_LINE)
            blend *= np.fft.fft(_splines(source)[0], _LINE).conj()
            nodes = np.floor(target)[:, None] + np.fft.fftfreq(_LINE, 1 / _LINE)
            line = offsets[:, None] * (1 - unit) + h * nodes[..., None] * unit
            held = self._values(line.reshape(-1, self.dimension), plan).reshape(nodes.shape)
            found = np.sum(np.fft.ifft(blend).real * held, axis=1) / h
            ahead, behind = (
                self._values(offsets + direction * h * unit, plan) for direction in (1e-4, -1e-4)
            )
            force = (ahead - behind) / (2e-4 * h)
            errors += shares @ (found - force) ** 2
            forces += shares @ force**2
        return float(np.sqrt(errors / forces))

    def shape(self, cells: tuple[int, ...]) -> tuple[int, ...] | None:
        """Return that of the transform for so many cells, unless it is too large.

        Off a torus it is padded to twice the size, so that no particle feels an image.
        """
        wanted = cells if self.period else [2 * count + _MARGIN for count in cells]
        shape = tuple(next((size for size in SIZES if size >= one), 2**30) for one in wanted)
        return shape if math.prod(shape) <= _MOST_CELLS else None

    def _plan(
        self, spread: float, width: float, count: int, strictness: float, units: tuple[float, ...]
    ) -> MeshPlan | None:
        """Return the cheapest mesh for a cloud of this spread and width, if it beats all pairs."""
        per_pair = self.model.slowness * (self.dimension + 2) / 4
        least = _PER_PAIR * per_pair * count**2
        density = count / (math.sqrt(4 * math.pi) * spread) ** self.dimension
        best = None
        for size, cells in itertools.product(SIZES, _RADII if units == (1,) else (0,)):
            spacing = (self.period or 16 * spread) / size
            shape = self.shape(
                (size if self.period else math.ceil(width / spacing),) * self.dimension
            )
            if shape is None:
                break
            near = min(count, density * (3 * cells * spacing) ** self.dimension)
            near += 32 * 3 ** (self.dimension - 1) if cells else 0  # Each strip has its overhead.
            cost = _PER_STEP + _PER_CELL * math.prod(shape)
            cost += count * (_PER_WEIGHT * 4**self.dimension + _PER_NEAR_PAIR * per_pair * near)
            if cost >= least or (self.period and 3 * cells > size):
                continue
            plan = self._rounded_off(spacing, cells)._replace(units=units)
            allowed = min(_UNRELATED, _SHARED * spread / spacing / math.sqrt(count))
            with np.errstate(all="ignore"):
                is_finite = np.isfinite(self._values(np.zeros((1, self.dimension)), plan)).all()
                if is_finite and self._error(plan, spread) * strictness <= allowed:
                    least, best = cost, plan
        return best

    def _transform(self, plan: MeshPlan, shape: tuple[int, ...], precision: str) -> Array:
        """Return what multiplies the transform of the spread masses."""
        from scipy.fft import rfftn

        first, *others = (plan.spacing * np.fft.fftfreq(size, 1 / size) for size in shape)
        values = np.empty(shape)
        for slab in np.array_split(np.arange(shape[0]), 1 + math.prod(shape) // 2**16):
            offsets = np.stack(np.meshgrid(first[slab], *others, indexing="ij"), axis=-1)
            held = self._values(offsets.reshape(-1, self.dimension), plan)
            values[slab] = held.reshape(offsets.shape[:-1])
        transform = rfftn(values).real  # k is even
        for axis, size in enumerate(shape):
            along = np.swapaxes(transform, axis, -1)
            along /= _filter(size)[: along.shape[-1]]
        return np.asarray(transform, precision)
