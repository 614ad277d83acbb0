"""The time to a given accuracy, beside mean-field Langevin as a jitted JAX scan.

The scan gets the best of several steps, and neither side's compiling counts.
"""

import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import efpcli
from benchmarks.common import SCRATCH, SINE_OPTIMUM, run, seconds
from benchmarks.own_peers import langevin, squared_loss
from efpcli.runs.plan import check
from efpcli.solvers.diagnostics.entropy import estimate_entropy
from efpcli.spec.source import SpecSource

SEEDS, PATIENCE = range(3), 20
"""The seconds after which the scan is given up."""
KINETIC = {"algorithm": "mfl", "inner.sampler": "underdamped", "inner.friction": "auto"}
WELL = """
import numpy as np
dimension = 1
def potential(x):
    return np.sum(x**4 / 4 - x**2 / 2)
def interaction(x, other):
    return np.sum((x - other) ** 2) / 2
"""


def _arrival(times, reached):
    """The first of three times in a row at which the aim is reached."""
    firsts = np.flatnonzero(np.convolve(np.r_[reached, 0, 0], np.ones(3), "valid") == 3)
    return times[firsts[0]] if len(firsts) else np.inf


def _ours(spec, changes, column, is_near):
    def arrival(seed):
        metrics = run(spec, changes, seed=seed).metrics
        return _arrival(metrics["seconds"], is_near(metrics[column]))

    return statistics.median(map(arrival, SEEDS))


def _scan(advance, start, is_there, patience):
    x, times, reached = start, [0.0], []
    while times[-1] < patience and sum(reached[-3:]) < 3 and np.isfinite(x).all():
        moved = []
        took = seconds(lambda x=x, moved=moved: moved.append(advance(x, len(times))))
        times.append(times[-1] + took)
        reached.append(bool(is_there(x := moved[0])))
    return _arrival(times[1:], reached)


def _theirs(build, steps, start, is_there, patience):
    """The time with the best step. A step that falls behind the best so far is given up."""
    best = np.inf, None
    for step in steps:
        limit = min(patience, 1.5 * best[0] + 0.05)
        best = min(best, (_scan(build(step), start, is_there, limit), step), key=lambda one: one[0])
    return best


def _tell(name, ours, theirs):
    times = ", ".join(f"{method} {time:.3g} s" for method, time in ours.items())
    print(f"  {name}: {times}; JAX {theirs[0]:.3g} s, with the step {theirs[1]}")


def _network(name, changes, activation, column, wanted, methods, steps, stride):
    source = SpecSource.read(name)
    for key, value in changes.items():
        source = source.set(key, value, "")
    plan, count = check(source.spec()), 1024
    (z, y), temperature = plan.problem.data.train, plan.spec.problem.temperature

    def predict(x, z):
        return activation(z @ x[1:-1] + x[-1]) @ jnp.clip(x[0], -5, 5) / count

    def build(step):
        return langevin(squared_loss(predict, count), shape, stride, step, temperature, z, y[:, 0])

    def is_there(x):
        rows = (z, y) if column == "free_energy" else plan.problem.data.validation
        value = np.mean((predict(x, rows[0]) - rows[1][:, 0]) ** 2) / 2
        if column == "free_energy":
            value += temperature * estimate_entropy(np.array(x.T, order="C"), plan.problem).value
        return value <= wanted

    shape, changes = (z.shape[1] + 2, count), changes | {"particles": count}
    ours = {
        method: _ours(name, changes | more, column, lambda value: value <= wanted)
        for method, more in methods.items()
    }
    start = plan.spec.initial_std * jax.random.normal(jax.random.key(1), shape)
    theirs = _theirs(build, steps, start, is_there, PATIENCE)
    _tell(f"{name}, to a {column} of {wanted:.3g}", ours, theirs)


def _well(temperature=0.1, count=2**17):
    (path := SCRATCH / "well.py").write_text(WELL)
    changes = {"problem.temperature": temperature, "particles": count, "outer.horizon": 30}
    best = efpcli.optimum(path, overrides=changes, out=SCRATCH / "well", progress=False)

    def is_near(value):
        return np.abs(value - best.final["train_loss"]) <= 0.02 * temperature

    def is_there(x):
        return is_near(jnp.mean(x**4 / 4 - x**2 / 2) + x.var() / 2)

    methods = {"efp": {}, "mfl": {"algorithm": "mfl"}}
    ours = {
        name: _ours(path, changes | one, "train_loss", is_near) for name, one in methods.items()
    }
    build = functools.partial(
        langevin, lambda x: x**3 - x.mean(), (1, count), 20, temperature=temperature
    )
    start = jax.random.normal(jax.random.key(1), (1, count))
    theirs = _theirs(build, (0.02, 0.03, 0.05, 0.1), start, is_there, 5)
    _tell("the README's model, to F within 0.02 λ", ours, theirs)


def race():
    """Seconds of solving until three records in a row are as accurate as asked."""
    methods = {"efp": {}, "mfl": {"algorithm": "mfl"}, "efp with jumps": {"outer.jumps": 16}}
    clipped = functools.partial(jnp.clip, min=0, max=5)
    aim = "free_energy", 1.15 * SINE_OPTIMUM
    _network("sine", {}, clipped, *aim, methods, (0.5, 1, 0.25), 1000)
    problem = {"problem.data.inputs": 20, "problem.temperature": 1e-4}
    aim = "validation_loss", 0.008
    _network("teacher", problem, jnp.tanh, *aim, {"kinetic mfl": KINETIC}, (2, 1), 200)
    _well()
