"""The package's structure: imports point one way, and a new part is one file and one line."""

import ast
import collections
import graphlib
import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import EFP, ROOT, TINY, imported, sets, shell, write

LAYERS = [
    "cli", "api", "figures", "studies", "runs", "frontend", "store", "solvers.optimum",
    "solvers.algorithms", "solvers.gibbs", "solvers.diagnostics", "solvers.samplers", "solvers",
    "problem.field", "problem", "problem.terms", "problem.domains", "data", "jit.kernels",
    "jit.compiler", "jit.tracing", "jit", "results", "spec", "numerics", "signals", "system",
    "errors", "aliases", "version",
]  # fmt: skip
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "efpcli").rglob("*.py")
}


def modules_imported_by(name):
    """Also inside functions, and for types alone."""
    found = (one if one in SOURCES else one.rpartition(".")[0] for one in imported(SOURCES[name]))
    return {one for one in found if one in SOURCES}


def depth(module):
    holders = [layer for layer in LAYERS if f"{module}.".startswith(f"efpcli.{layer}.")]
    return LAYERS.index(max(holders, key=len))


def test_imports_point_down():
    for name in SOURCES.keys() - {"efpcli", "efpcli.__main__"}:
        for imported_name in modules_imported_by(name) - {"efpcli"}:
            assert depth(imported_name) >= depth(name), (name, imported_name)


def test_imports_make_no_circle():
    graph = {name: modules_imported_by(name) for name in SOURCES}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # which raises on a circle
    assert order.index("efpcli.jit.tracing.symbols") < order.index("efpcli.jit.tracing.calls")


def test_only_the_front_end_and_the_functionals_know_the_kinds_of_term():
    kinds = {f"efpcli.problem.terms.{name}" for name in ("linear", "pair", "black_box", "moment")}
    askers = {name for name in SOURCES if modules_imported_by(name) & kinds}
    outside = {name for name in askers if name.split(".")[1] not in ("frontend", "problem")}
    assert not outside


def nodes_of(kind, package="efpcli"):
    for name, path in SOURCES.items():
        if name.startswith(package):
            yield from (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, kind))


def test_no_solver_asks_who_wrote_a_term_or_what_slot_it_has():
    read = {node.attr for node in nodes_of(ast.Attribute, "efpcli.solvers")}
    assert "is_convex" in read
    assert not read & {"kind", "moment", "is_own", "is_mixture", "is_fit", "is_network"}


def test_no_class_name_is_defined_twice():
    counts = collections.Counter(node.name for node in nodes_of(ast.ClassDef))
    assert counts.most_common(1)[0][1] == 1, counts.most_common(3)


def test_no_folder_has_more_than_16_files():
    for folder in {source.parent for source in (ROOT / "efpcli").rglob("*.py")}:
        assert len(list(folder.glob("*.py"))) <= 16, folder


PARTS = {
    ("ALGORITHMS", "solvers.algorithms.own:Play"): """
from efpcli.solvers.algorithms.langevin import Langevin
class Play(Langevin):
    def stages(self):
        return [*self.field.following(self.cloud), *self.sampling()]
""",
    ("SAMPLERS", "solvers.samplers.own:Descent"): """
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.compiler.kernel import Kernel
from efpcli.problem.field.target import potential
from efpcli.solvers.samplers.base import Sampler, Chains, block_of
@Kernel
def steps(chains: Chains, block: int, worker: int) -> None:
    dimension, x, _, gradient = block_of(chains, block, worker)
    for step in range(chains.clock[1], chains.clock[2]):
        potential(chains.target, x, block, step, worker, gradient, gradient + PACKS * dimension)
        for index in range(PACKS * dimension):
            x[index] -= gradient[index] * chains.step
class Descent(Sampler):
    kernel = steps
""",
    ("MODELS", "problem.terms.models.own:Constant"): """
from efpcli.jit.compiler.signature import Doubles, Packs, Reals
from efpcli.jit.kernels.cloud import PACKS
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import total
from efpcli.problem.terms.models.base import GradientBlock, MeanBlock, Model, Rows
@Kernel
def gradient(rows: Rows, block: GradientBlock) -> None:
    pull = 0.0
    for k in range(block.first, block.last):
        pull += block.residual[k]
    for pack in range(PACKS):
        block.gradient[pack], block.energy[pack] = pull, block.x[pack] * pull
@Kernel
def predict(rows: Rows, block: MeanBlock) -> None:
    for k in range(block.first, block.last):
        for pack in range(PACKS):
            block.out[k] += total(block.weights[pack] * block.x[pack])
class Constant(Model):
    gradient, predict, coordinates = gradient, predict, ["level"]
""",
    ("LOSSES", "problem.terms.losses.own:Shifted"): """
import numpy as np
from efpcli.jit.compiler.signature import Doubles
from efpcli.jit.compiler.kernel import Kernel
from efpcli.problem.terms.losses.base import Loss, diagonal
@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, _: Doubles) -> None:
    for k in range(rows):
        r[k] = f[k] - y[k] - 2
class Shifted(Loss):
    derivative = derivative
    def value(self, f, y):
        return (f - y - 2)[:, 0] ** 2 / 2
    def curvature(self, f, y):
        return diagonal(np.ones_like(f))
""",
}


def test_a_new_part_is_one_file_and_one_line():
    shutil.copytree(ROOT / "efpcli", "efpcli")
    names = Path("efpcli/spec/names.py")
    for (table, place), code in PARTS.items():
        write(f"efpcli/{place.partition(':')[0].replace('.', '/')}.py", code)
        opening = f"{table} = {{\n"
        names.write_text(names.read_text().replace(opening, f'{opening}"own": "{place}",\n'))
    write("own.yaml", "problem: {data: sine, model: own, loss: own}\ninner: {sampler: own}")
    changes = sets(TINY | {"outer.horizon": 5})
    command = [*EFP, "compare", "own", "mfl", "--spec=own.yaml", "--seeds=1", *changes, "--json"]
    runs = shell(*command, env=os.environ | {"PYTHONPATH": "."}).json["runs"]
    # The mean particle settles at 2 / (1 + λ), and the sine has the mean square 1/2.
    best = 1 / 4 + (2 - 2 / 1.01) ** 2 / 2
    assert [run["final"]["train_loss"] for run in runs] == pytest.approx([best, best], rel=1e-5)


def test_the_public_names_are_few_and_load_no_numerics():
    code = "import sys, efpcli; print(*efpcli.__all__, 'numpy' in sys.modules)"
    expected = (
        "EfpError InputError Measure Optimum Problem Run Study __version__ apply compare fit load "
        "mean optimum run sweep False"
    )
    assert shell(sys.executable, "-c", code).out.strip() == expected
