"""The small kernels between a prediction and a move: choosing rows, averaging, the residual."""

from dataclasses import dataclass

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call
from efpcli.jit.compiler.signature import Doubles, Ints, Reals, Struct
from efpcli.jit.kernels.program import Stage
from efpcli.problem.field.target import part
from efpcli.problem.terms.mean import Workspace


@dataclass
class Response(Struct):
    """The job of `respond`."""

    space: Workspace
    residual: Reals  # what the term's kernel reads
    scale: float
    f: Doubles
    r: Doubles
    derivative: int = 0  # the loss's, or 0 if r is given
    numbers: Doubles = None
    y: Doubles = None  # the loss's table, with so many columns
    columns: int = 0
    condense: int = 0  # a shortcut's, or 0


@Kernel
def respond(job: Response, task: int, worker: int) -> None:
    """Aim a moment term at r = ∂ℓ/∂f, on the rows of the window."""
    window = job.space.window
    outputs = job.space.rows.outputs
    start = window[0] * outputs
    rows = window[1] - window[0]
    r = job.r + start
    residual = job.residual + start
    if job.derivative:
        call(
            job.derivative,
            job.f + start,
            job.y + window[0] * job.columns,
            r,
            rows,
            outputs,
            job.numbers,
        )
    if job.condense:
        call(job.condense, job.space.rows, r, residual)
    else:
        for index in range(rows * outputs):
            residual[index] = r[index] * job.scale


@dataclass
class Window(Struct):
    """The job of `choose_rows`."""

    window: Ints
    rows: int
    widest: int


@Kernel
def choose_rows(job: Window, number: int, worker: int) -> None:
    job.window[0], job.window[1] = part(0, job.rows, job.widest, number)


@dataclass
class RunningMean(Struct):
    """Round n gives the new values the weight `rate`, or without one lag / (n + lag)."""

    mean: Doubles
    values: Doubles
    size: int
    lag: float
    rate: float


@Kernel
def blend(job: RunningMean, number: int, worker: int) -> None:
    weight = job.rate if job.rate else job.lag / (number + job.lag)
    for index in range(job.size):
        job.mean[index] += weight * (job.values[index] - job.mean[index])


def running_mean(mean: Array, values: Array, lag: float = 1.0, rate: float = 0.0) -> Stage:
    return Stage(blend.address(), RunningMean(mean, values, mean.size, lag, rate))


@dataclass
class Tally(Struct):
    """For each prediction, the weighted sums of its values and its residuals, and of the weights.

    The weights rise and fall smoothly over a span of rounds. A stiff field's noise then cancels,
    since its sum over time is only the distance that the particles have moved.
    """

    sums: Doubles
    f: Doubles
    r: Doubles
    window: Ints
    outputs: int
    span: Ints  # the first round, and the one after the last


@Kernel
def tally(job: Tally, number: int, worker: int) -> None:
    share = (number - job.span[0] + 0.5) / (job.span[1] - job.span[0])
    weight = (share * (1 - share)) ** 2
    for index in range(job.window[0] * job.outputs, job.window[1] * job.outputs):
        job.sums[3 * index] += weight * job.f[index]
        job.sums[3 * index + 1] += weight * job.r[index]
        job.sums[3 * index + 2] += weight
