"""The solvers and the sampler step against NumPy and JAX."""

from functools import partial

from benchmarks import peers
from benchmarks.common import in_turns, peak_flops, seconds, solve_seconds
from efpcli.jit.kernels.machine import available_cores
from efpcli.jit.kernels.threads import ThreadTeam
from efpcli.runs.plan import check
from efpcli.spec.schedule import Schedule
from efpcli.spec.source import SpecSource


def sine() -> None:
    """The paper's schedule: 30,950 steps of 1000 particles on 101 rows. Median of 3."""
    schedule = Schedule.of(check(SpecSource.read("sine-paper").spec()).spec)
    rivals = {
        "NumPy efp": peers.numpy_efp(schedule),
        "JAX efp": peers.jax_efp(schedule),
        "JAX efp by running sums": peers.jax_efp_by_sums(schedule),
        "JAX mfl": peers.jax_mfl(schedule),
    }
    for name, solve in rivals.items():
        print(f"{name} reaches a training loss of {solve():.2g}")
    ours = {name: partial(solve_seconds, {"algorithm": name}) for name in ("efp", "pda", "mfl")}
    times = in_turns(ours | {name: partial(seconds, work) for name, work in rivals.items()}, 3)
    print(", ".join(f"{name} {time:.3f} s" for name, time in times.items()))
    faster = min(times["NumPy efp"], times["JAX efp"])
    print(f"efp is {faster / times['efp']:.1f} times the faster peer (target 20)")
    print(
        f"efp is {times['JAX efp by running sums'] / times['efp']:.1f} times JAX with the same sums"
    )
    print(f"mfl is {times['JAX mfl'] / times['mfl']:.1f} times JAX (target 8)")
    print(f"pda takes {times['pda'] / times['efp']:.2f} of efp's time (target 1.2 at most)")


def wide() -> None:
    """One ULA step of 1024 particles with many inputs. Median of 7."""
    peak = peak_flops() / 1e9
    for inputs, rows, steps, target in ((8, 4096, 40, 5), (64, 2048, 30, 1.3), (784, 5120, 3, 1.1)):
        data = {"kind": "teacher", "inputs": inputs, "train": rows}
        tree = {
            "problem": {"data": data},
            "particles": 1024,
            "inner": {"step": 0.1},
            "outer": {"step": 0.1},
        }
        plan = check(SpecSource(tree).spec())
        with ThreadTeam(available_cores()) as team:
            algorithm = plan.algorithm(plan.spec, plan.problem, team)
            algorithm.epoch(0)
            z, y = plan.problem.data.train
            work = peers.wide_steps(z, y[:, 0], 1024, steps)
            work["efp"] = partial(algorithm.sampler.move, 0, steps)
            times = in_turns({name: partial(seconds, one) for name, one in work.items()}, 7)
        rate = 4 * (inputs + 1) * rows * 1024 * steps / times["efp"] / 1e9
        print(
            f"{inputs} inputs, {rows} rows:",
            ", ".join(f"{name} {1000 * time / steps:.3g} ms" for name, time in times.items()),
            f"-> {min(times['NumPy'], times['JAX']) / times['efp']:.2f} times (target {target}),",
            f"{rate:.0f} GFLOP/s beside sgemm's {peak:.0f}",
        )
