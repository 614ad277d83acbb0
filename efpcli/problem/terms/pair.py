"""The pair term ½ E E k(x, x′), which an interaction gives.

All pairs cost N² operations. A mesh or random partners cost N.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import splat
from efpcli.jit.compiler.signature import LANES, Packs, aligned_zeros
from efpcli.jit.kernels.cloud import PACKS, Cloud
from efpcli.jit.kernels.program import Program, Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.numerics.convexity import is_positive
from efpcli.numerics.points import mesh, nearest, on_every_pair
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.mean import FeatureMean
from efpcli.problem.terms.mesh.plan import OffsetKernel, depends_on_offset
from efpcli.problem.terms.mesh.sums import FEWEST_PARTICLES, MeshKernel, plan_for, read
from efpcli.problem.terms.models.symmetric import PairSums, SymmetricForces
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.term import Cells, OnPoints, TermKernel
from efpcli.problem.terms.traced import RowSumKernel, TracedTerm

_WINDOW, _REACH = 1.0, 5
"""In cells: a Gaussian that a lattice integrates to 1e-8, and where it has vanished."""
_PAIRS_AT_ONCE = 2**16
"""Their arrays stay in the cache."""
_MOST_BLOCKS, _MOST_GROUPS = 1024, 16
"""With more blocks a group's task would keep a signal waiting; each group has forces for all."""
_CENTRES, _PARTNERS = 64, 2**14
"""Particles whose closest pair is sought, and among how many: enough for a median."""


@Kernel
def add_pair_sums(
    term: PairSums, x: Packs, first: int, last: int, block: int, worker: int, weight: float,
    gradient: Packs, energy: Packs,
) -> None:  # fmt: skip
    """Add the forces that were found for the followed cloud itself. They come without energies."""
    size = PACKS * term.dimension
    factor = splat(weight, x[0])
    for group in range(term.groups):
        forces = term.forces + (group * term.blocks + block) * size
        for index in range(size):
            gradient[index] += factor * forces[index]


class PairKernel(RowSumKernel):
    """Sums the formula over the particles of the followed cloud, which are its rows."""

    def __init__(
        self, model: TracedModel, precision: str, team: ThreadTeam, partners: int = 0
    ) -> None:
        super().__init__(model, np.ones((1, model.inputs)), precision, team)
        self.pair = model
        self._once: Stage | None = None
        self._partners = partners

    def following(self, cloud: Cloud) -> list[Stage]:
        if self._once:
            return [self._once]
        return [] if self.job.share else self.summing_over(cloud)

    def draw_afresh(self, cloud: Cloud, seed: int) -> list[Stage]:
        def draw(number: int, count: int) -> Array:
            chosen = np.random.default_rng([seed, number]).integers(cloud.count, size=count)
            return cloud.packs[chosen // LANES, :, chosen % LANES]

        return self.drawing(cloud.blocks, self._partners, draw) if self._partners else []

    def skip_own_pairs(self, skip: bool) -> None:
        self.job.skips_own = int(skip)

    def serve_only(self, cloud: Cloud) -> None:
        """Visit each pair once, for both its forces, where that is quicker."""
        if self.job.share or not 4 <= cloud.blocks <= _MOST_BLOCKS:
            return
        pairs = SymmetricForces(self.pair)
        if not pairs.serves:
            return
        groups = min(cloud.blocks // 2, _MOST_GROUPS)
        job = PairSums(
            x=cloud.packs,
            weights=cloud.weights,
            numbers=pairs.values(self.precision),
            forces=aligned_zeros((groups, *cloud.packs.shape), self.precision),
            blocks=cloud.blocks,
            groups=groups,
            dimension=cloud.dimension,
        )
        self._once = Stage(pairs.kernel.address(self.precision), job, groups)
        self.address = add_pair_sums.address(self.precision)
        self.job_address = job.address


class PairMatrix(OnPoints):
    """The pair term on fixed points, where it is ½ mᵀKm."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def value(self, masses: Array, derivative: Array) -> float:
        return float(masses @ derivative) / 2

    def derivative(self, masses: Array) -> Array:
        return np.asarray(self.matrix @ masses)

    def curvature(self, masses: Array) -> Callable[[Array], Array]:
        return self.derivative

    def hessian(self, masses: Array, directions: Array) -> Array:
        return np.asarray(directions @ self.matrix @ directions.T)


class Pair(TracedTerm):
    """Half the mean of a symmetric formula over two independent particles."""

    description = "an interaction that is not of finite rank"
    way_of_summing = "pairs"
    reads_rows = False

    def __init__(self, model: TracedModel, domain: Domain) -> None:
        self.model = model
        self.domain = domain
        self.is_singular = model.stages.singular
        self.is_singular_self = model.stages.singular_self
        self.may_use_mesh = True

    @functools.cached_property
    def _offset_kernel(self) -> OffsetKernel | None:
        suits = self.may_use_mesh and depends_on_offset(self.model, self.domain)
        return OffsetKernel(self.model, self.domain) if suits else None

    def _without_mesh(self) -> "Pair":
        term = Pair(self.model, self.domain)
        term.may_use_mesh = False
        return term

    def for_run(self, clouds: Sequence[Array], batch: int | None) -> "Pair":
        count = len(clouds[0])
        kernel = count >= FEWEST_PARTICLES and self._offset_kernel
        if kernel and any(plan_for(kernel, Cloud.of(points, "float64")) for points in clouds):
            term = copy.copy(self)
            term.way_of_summing = "a mesh"
            return term
        term = self._without_mesh()
        self.model.expand_squares(clouds[0], clouds[0])
        if batch and batch < count:
            term.batch = batch
            term.way_of_summing = f"{batch:,} random partners"
        return term

    def kernel(self, precision: str, team: ThreadTeam) -> TermKernel:
        direct = functools.partial(PairKernel, self.model, precision, team, self.batch)
        if self._offset_kernel:
            return MeshKernel(self._offset_kernel, direct, precision, team)
        return direct()

    def partners_met(self, particles: int) -> int:
        return 0 if self._offset_kernel else self.batch or particles

    def batch_variance(self, points: Array) -> float:
        if not self.batch:
            return 0.0
        forces = self.summands(points[: _CENTRES * 4].astype(float))[..., 1:]
        return float(forces.var(axis=1).mean()) / self.batch

    def summands(self, x: Array) -> Array:
        found = self.model.summands(x, x)
        same = (x[:, None] == x).all(axis=2)  # these count as in the kernels
        found[same] = 0 if self.is_singular_self else np.nan_to_num(found[same], posinf=0, neginf=0)
        return found

    def evaluator(self, precision: str, team: ThreadTeam) -> Callable[[Cloud], float]:
        @functools.lru_cache(maxsize=1)
        def mean_for(count: int) -> FeatureMean:
            return FeatureMean(self.model, np.ones((count, self.model.inputs)), precision, team)

        @functools.cache
        def on_a_mesh() -> TermKernel:
            return self.kernel(precision, team)

        def value(cloud: Cloud) -> float:
            if self._offset_kernel and cloud.count >= FEWEST_PARTICLES:
                Program(on_a_mesh().following(cloud), team).run(0, 1)
                return float(cloud.masses() @ read(on_a_mesh(), cloud, team)[0]) / 2
            mean = mean_for(cloud.count)
            rows = self.model.row_table(cloud)
            team.launch(self.model.tabulate.address(precision), rows, 0, cloud.blocks)
            mean.sums.space.rows.z = rows.table
            return float(cloud.masses() @ mean(cloud)[:, 0]) / 2

        return value

    def intercept(self, cloud: Cloud, team: ThreadTeam) -> float:
        return -self.evaluator(cloud.packs.dtype.name, team)(cloud)

    def on_points(self, points: Array, cells: Cells | None = None) -> PairMatrix:
        matrix = pair_matrix(self.model, points)
        if cells:
            np.fill_diagonal(matrix, own_pairs(self.model, self.domain, *cells))
        return PairMatrix(matrix)

    def curves_up(self, points: Array, rng: np.random.Generator) -> bool:
        """Its matrix is its Hessian, at any masses."""
        matrix = pair_matrix(self.model, points)
        if self.is_singular_self and len(points) > 1:  # with itself, as with a point very near
            close = points + 1e-3 * (points[nearest(points, 1)[1][:, 0]] - points)
            np.fill_diagonal(matrix, self.model.values(points, self.domain.confined(close)))
        return is_positive(matrix)

    def factors_at(self, centres: Array) -> Callable[[Array], Array]:
        """Return Nyström's features, among changes of mass that sum to 0."""
        if self.is_singular_self:
            return super().factors_at(centres)
        centring = np.eye(len(centres)) - 1 / len(centres)
        values, axes = np.linalg.eigh(centring @ pair_matrix(self.model, centres) @ centring)
        kept = values > 1e-9 * abs(values).max()
        whitening = axes[:, kept] / np.sqrt(values[kept])
        return lambda x: on_every_pair(self.model.values, x, centres)[..., 0] @ whitening

    def work(self, rows: int, particles: int) -> int:
        is_meshed = particles >= FEWEST_PARTICLES and self._offset_kernel
        return self.model.slowness * (FEWEST_PARTICLES if is_meshed else particles)

    def has_pole(self, points: Array) -> bool:
        """Whether the value keeps its pace of growth as two points meet, decade after decade."""
        if not self.is_singular_self:
            return False
        directions = self.domain.sample(np.random.default_rng(1), len(points)) - points
        with np.errstate(all="ignore"):
            far, near, nearer = (
                self.model.values(points, self.domain.confined(points + share * directions))
                for share in (1e-2, 1e-4, 1e-6)
            )
        return not np.median(abs(nearer - near)) <= 0.9 * np.median(abs(near - far))

    def finite_size_gain(self, points: Array) -> float:
        """Each particle keeps the others out of its own cell, and does not meet itself there.

        That pair would be worth about as much as its nearest one.
        """
        if not self.is_singular_self:
            return 0.0
        x = points[:_PARTNERS].astype(float)
        values = on_every_pair(self.model.values, x[:_CENTRES], x)[..., 0]
        values = np.where(np.isfinite(values), values, np.nan)
        np.fill_diagonal(values, np.nan)
        sizes = np.abs(values - np.nanmean(values) if np.isfinite(values).any() else values)
        return float(np.median(np.nan_to_num(sizes).max(axis=1))) / (2 * len(points))


def pair_matrix(pair: TracedModel, x: Array) -> Array:
    """Return the interaction of every two points. What is not finite counts as 0."""
    matrix = np.empty((len(x), len(x)))
    rows = max(1, _PAIRS_AT_ONCE // len(x))
    for first in range(0, len(x), rows):
        with np.errstate(all="ignore"):
            block = on_every_pair(pair.values, x[first : first + rows], x[first:])[..., 0]
        block = np.where(np.isfinite(block), block, 0)
        matrix[first : first + rows, first:] = block
        matrix[first:, first : first + rows] = block.T
    return matrix


def own_pairs(pair: TracedModel, domain: Domain, nodes: Array, widths: Array) -> Array:
    """Return what each cell's pair with itself must count, for the sum over cells to be right.

    That is the integral of the interaction under a small window, less what the other cells give
    of it. For a smooth interaction it is its own value. A kink or a pole then costs little.
    """
    freedom = nodes.shape[1]
    unit, masses = np.polynomial.legendre.leggauss(24)
    radii = _REACH * ((unit + 1) / 2) ** 2
    masses = masses * _REACH * (unit + 1) / 2
    turns = (np.arange(12) + 0.5) * math.pi / 6
    directions = (
        np.array([[-1], [1]]) if freedom == 1 else np.column_stack([np.cos(turns), np.sin(turns)])
    )
    masses = masses * (1 if freedom == 1 else radii * math.pi / 6)
    lattice = mesh(np.tile(np.arange(-_REACH, _REACH + 1), (freedom, 1)))
    lattice = lattice[lattice.any(axis=1)]
    offsets = np.vstack([(directions[:, None] * radii[:, None]).reshape(-1, freedom), lattice])
    weights = np.r_[np.tile(masses, len(directions)), -np.ones(len(lattice))]
    weights *= np.exp(-np.sum(offsets**2, axis=1) / (2 * _WINDOW**2))
    x = domain.placed(nodes)
    total = np.zeros(len(nodes))
    with np.errstate(all="ignore"):
        for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
            total += weight * pair.values(x, domain.placed(nodes + offset * widths))[:, 0]
    return np.where(np.isfinite(total), total, 0)
