"""Every kernel compiles for Apple silicon and for Windows, and needs only the C library."""

import importlib
import pkgutil
import re

import numpy as np
import pytest

import efpcli
from efpcli.jit.compiler import backend, elementary
from efpcli.jit.compiler.kernel import Kernel
from efpcli.problem.terms.losses.huber import Huber
from efpcli.problem.terms.models.network import Network
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.spec.schema import ModelSpec, ProblemSpec

TARGETS = {
    "apple": ("arm64-apple-darwin23.0.0", "apple-m1", r"\bbl?\s+_([\w.]+)"),
    "windows": (
        "x86_64-pc-windows-msvc-elf",
        "haswell",
        r"(?:callq?\s+|jmp\s+|movabsq\s+\$)([A-Za-z_][\w.]*)",
    ),
}
OF_THE_RUNTIME = {
    "memset",
    "memcpy",
    "memmove",
    "bzero",
    "memset_pattern16",
    "__chkstk",
    "__sincos_stret",
    "__sincosf_stret",
}


def every_function(graph, x, z):
    total = (x @ z).nodes.item()
    return sum(
        total.call(name, *[total] * (name in ("power", "arctan2", "larger", "smaller")))
        for name in elementary.FUNCTIONS
        if name
        not in ("add", "subtract", "multiply", "divide", "less", "less_equal", "equal", "where")
    )


def kernels():
    modules = (one.name for one in pkgutil.walk_packages(efpcli.__path__, "efpcli."))
    values = (value for name in modules for value in vars(importlib.import_module(name)).values())
    found = dict.fromkeys(value for value in values if isinstance(value, Kernel))
    models = [
        Network(ModelSpec(activation=name), inputs, 1)
        for name, inputs in (("softplus", 1), ("tanh", 3))
    ]
    pair = TracedModel(lambda graph, x, z: np.cos(x) @ np.cos(z), 2, 2, pair=True)
    for model in (*models, pair, TracedModel(every_function, 9, 9)):
        found |= dict.fromkeys([model.gradient, model.predict])
    return [*found, pair.tabulate, Huber(ProblemSpec()).derivative]


@pytest.mark.parametrize("half", [0, 1])
def test_every_kernel_compiles_and_needs_only_the_c_library(half):
    needed = set()
    for kernel in kernels()[half::2]:
        texts, symbol = kernel.assembly("float32"), kernel.symbol("float32")
        for triple, cpu, calls in TARGETS.values():
            machine = backend.target_machine(triple, cpu, "")
            assembly = machine.emit_assembly(backend.optimised(texts, symbol, machine))
            assert symbol in assembly
            needed |= {name for name in re.findall(calls, assembly) if f"{name}:" not in assembly}
    assert needed and needed <= backend.C_MATHS | OF_THE_RUNTIME
