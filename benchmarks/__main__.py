"""Run the benchmarks that are named, or all of them."""

import logging
import sys

from benchmarks import (
    accuracy,
    atoms,
    commands,
    entropy,
    kernels,
    optimum,
    own,
    resilience,
    tables,
    trust,
)
from efpcli.kernels.machine import available_cores, cpu_name

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        trust.defaults, trust.certificates, atoms.atoms, atoms.mixtures,
        kernels.sine, kernels.wide, commands.processes, commands.scaling, commands.checkpoints,
        commands.sweep, accuracy.race, accuracy.convergence, accuracy.automatic, accuracy.exact,
        accuracy.newton, accuracy.teacher, entropy.entropy, tables.tables, tables.million,
        own.features, own.separable, own.pairs, own.functional,
        own.compiling, own.algorithm, optimum.interval,
        optimum.far_modes, optimum.settled, optimum.quiet, optimum.jumps, optimum.kinetic,
        optimum.bound, commands.release, resilience.faults, resilience.cluster,
    )
}  # fmt: skip

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
logging.getLogger("efpcli").setLevel(logging.ERROR)
sys.stdout.reconfigure(line_buffering=True)
print(f"{cpu_name()}, {available_cores()} cores")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}")
    BENCHMARKS[name]()
