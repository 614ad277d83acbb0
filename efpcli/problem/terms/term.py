"""What a term of F provides.

A new kind of term needs only `value`, `derivative` and `gradient`, in NumPy. All the rest has a
default that is built on those three. A term that is compiled overrides `kernel`, `evaluator` and
`on_points` in their place. Points have the shape (n, d), and their weights (n,) sum to 1.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.errors import Untraceable
from efpcli.jit.compiler.kernel import Native
from efpcli.jit.kernels.cloud import Cloud
from efpcli.jit.kernels.program import Stage
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.jit.tracing.graph import Node
from efpcli.jit.tracing.live import add_gradients
from efpcli.numerics.convexity import curves_up

_INTERPRETED = 100
"""Roughly how many times slower than a kernel Python is; and the rows that one call is worth."""
_SHIFT = 1e-6
"""Of the masses, in a finite difference of the derivative: far above the rounding of float64."""
_SWEPT = 2**16
"""Pairs of a point and a row that NumPy sweeps at once. With more than so many for each learned
entry, differences of the kernels are quicker."""
_CONVEXITY_POINTS = 24
"""Each costs two calls of the derivative."""


class Cells(NamedTuple):
    """The cells of a grid: their centres and their widths, in the domain's chart."""

    centres: Array
    widths: Array


class RowFormula(NamedTuple):
    """The outputs of a formula, its leaves of x, and the rows that it reads."""

    outputs: list[Node]
    x: list[Node]
    z: Array

    def add_gradients(self, sums: Mapping[str, Array], cloud: Cloud, r: Array) -> None:
        """Add the learned parameters' gradients of r·φ, as a mean over a cloud and the rows."""
        if not any(output.is_live for output in self.outputs):
            return
        pairs = cloud.count * len(self.z)
        if len(self.z) > 1 and pairs > _SWEPT * sum(map(len, sums.values())):
            raise Untraceable
        parts = min(1 + pairs // _SWEPT, cloud.count)
        for some in np.array_split(np.arange(cloud.count), parts):
            x = np.repeat(cloud.points()[some].astype(float), len(self.z), axis=0)
            seeds = np.kron(cloud.masses()[some, None], r / len(r))
            add_gradients(sums, self.outputs, seeds, x=x, z=np.tile(self.z, (len(some), 1)))


class TermKernel:
    """A term's share of W and of its gradient, for one block of particles.

    The kernel at `address` takes `(job, x, first, last, block, worker, weight, gradient, energy)`,
    and adds its share times the weight. `first` and `last` bound the rows of the present batch.
    """

    address: int
    job_address: int

    def following(self, cloud: Cloud) -> list[Stage]:
        """List the stages that linearise the term at this cloud, wherever it has moved to."""
        return []

    def skip_own_pairs(self, skip: bool) -> None:
        """Let no particle feel the one of its own index, where pairs can be singular."""

    def draw_afresh(self, cloud: Cloud, seed: int) -> list[Stage]:
        """List stages that give this cloud new partners in each round, if the term draws any."""
        return []

    def serve_only(self, cloud: Cloud) -> None:
        """Hear that only the followed cloud's own forces are wanted, which may be found faster."""


class OnPoints:
    """A term as a function of the masses (n,) on fixed points."""

    def __init__(self, term: "Term", points: Array) -> None:
        self.term = term
        self.points = points

    def value(self, masses: Array, derivative: Array) -> float:
        return self.term.value(self.points, masses)

    def derivative(self, masses: Array) -> Array:
        return self.term.derivative(self.points, self.points, masses)

    def curvature(self, masses: Array) -> Callable[[Array], Array]:
        """Return the Hessian in the masses, as a function of a change in them."""
        before = self.derivative(masses)

        def times(change: Array) -> Array:
            shift = _SHIFT / max(float(abs(change).sum()), 1e-100)
            return np.asarray((self.derivative(masses + shift * change) - before) / shift)

        return times

    def hessian(self, masses: Array, directions: Array) -> Array:
        """Return the second derivatives (k, k) along some changes (k, n) of the masses."""
        return np.asarray([*map(self.curvature(masses), directions)] @ directions.T)


class Term:
    """One summand of F, with what it knows of itself."""

    description = "a general functional"
    drawn_partners = 0
    """How many a particle meets in one round of a run, if not all."""
    batch = 0
    """The same for a term of one measure, where `inner.batch` has asked for that."""
    way_of_summing = ""
    """What a summary says of how its pairs were summed."""
    is_linear = False
    """Whether δF/δm is the same at every measure."""
    is_constant = False
    is_counted = True
    """Whether its value is a part of F. If not, its measure only feels it."""
    is_convex = False
    """Whether it is known to be convex. If not, `curves_up` tests it."""
    is_singular = False
    """Whether a force can be infinite where two particles meet."""
    is_singular_self = False
    """Whether the value of a particle's pair with itself is not finite, and so counts as 0."""
    is_compiled = False
    formula_size = 0
    """The operations of its `summands` for one point and one row."""
    reads_rows = True
    """Whether its value may differ between the training and the validation rows."""
    langevin_steps: Callable[..., Array] | None = None
    """Takes many steps in one call, where the term alone is F: see `jax_scan.py`."""

    @property
    def row_formula(self) -> RowFormula | None:
        """The formula whose values on some rows δF/δm is a sum of, if there is one."""
        return None

    def value(self, points: Array, weights: Array) -> float:
        raise NotImplementedError

    def derivative(self, x: Array, points: Array, weights: Array) -> Array:
        """Return δF/δm (m, x) for each row of x, up to a constant."""
        raise NotImplementedError

    def gradient(self, x: Array, points: Array, weights: Array) -> Array:
        """Return the gradient of that in x, with the shape of x."""
        raise NotImplementedError

    def on(self, rows: Data) -> Self:
        """Return the same term on other rows of data."""
        return self

    def for_run(self, clouds: Sequence[Array], batch: int | None) -> "Term":
        """Return it with the cheapest way of summing, for a run that may meet these clouds."""
        return self

    def partners_met(self, particles: int) -> int:
        """Return the pairs that one particle's gradient visits one by one."""
        return self.drawn_partners

    def batch_variance(self, points: Array) -> float:
        """Return the variance that random partners give a component of a particle's force."""
        return 0.0

    def kernel(self, precision: str, team: ThreadTeam) -> TermKernel | None:
        """Return its compiled form. Without one, the samplers call back into Python."""
        return None

    def natives(self, precision: str) -> Sequence[Native]:
        """List kernels that it will need, so that they can be compiled together."""
        return ()

    def summands(self, x: Array) -> Array | None:
        """Return in float64 what its kernel adds up, where m has equal masses on x.

        For each point and each row or partner, that is W's share and then its gradient's.
        """
        return None

    def evaluator(self, precision: str, team: ThreadTeam) -> Callable[[Cloud], float]:
        """Return its value, as a function of a cloud."""
        return lambda cloud: self.value(cloud.points(), cloud.masses())

    def add_learned_gradients(
        self, sums: Mapping[str, Array], cloud: Cloud, team: ThreadTeam
    ) -> None:
        """Add the gradients of its value in the learned parameters, or raise `Untraceable`."""
        raise Untraceable

    def intercept(self, cloud: Cloud, team: ThreadTeam) -> float:
        """Return the constant of its linearisation at a cloud: its value less ⟨δF/δm, m⟩."""
        points = cloud.points()
        masses = cloud.masses()
        return self.value(points, masses) - float(masses @ self.derivative(points, points, masses))

    def on_points(self, points: Array, cells: Cells | None = None) -> OnPoints:
        """Restrict it to fixed points, which may stand for the cells of a grid."""
        return OnPoints(self, points)

    def curves_up(self, points: Array, rng: np.random.Generator) -> bool:
        """Test whether it is convex among the measures on some points."""
        points = points[:_CONVEXITY_POINTS]
        return curves_up(self.on_points(points).derivative, len(points), rng)

    def factors_at(self, centres: Array) -> Callable[[Array], Array]:
        """Return features φ such that, if it is convex, it exceeds its tangent by ½|Δ E φ|²."""
        return lambda x: x[:, :0]

    def work(self, rows: int, particles: int) -> int:
        """Return the cost of one particle's gradient, in a built-in model's work on one row."""
        return _INTERPRETED * max(rows, _INTERPRETED)

    def overhead(self, rows: int) -> float:
        """Return the nanoseconds of one particle's gradient that a compiled `work` leaves out."""
        return 20 * max(rows, _INTERPRETED)

    def cancellation(self, points: Array, temperature: float) -> float:
        """Return by what factor its summands outweigh its value, or λ, at some points."""
        return 1.0

    def has_pole(self, points: Array) -> bool:
        """Whether an atom at one of these points would have an infinite energy."""
        return False

    def finite_size_gain(self, points: Array) -> float:
        """Estimate by how much its value at N particles lies below that at their law."""
        return 0.0
