"""Recognising a model by what it computes, so that no edit meets a stale result.

A traced function is its graph, with its constants, and with the values that NumPy works out for it
on the rows. What cannot be traced is known by its values, at real rows and at points near and far.
"""

import hashlib
import importlib.metadata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.data.sampling import telling_rows
from efpcli.frontend.formulas import probes
from efpcli.frontend.model import UserModel
from efpcli.frontend.reference import UserReference
from efpcli.frontend.statement import Statement
from efpcli.jit import tracing
from efpcli.jit.compiler.fingerprint import digest, of_sources
from efpcli.jit.kernels.machine import cpu_name
from efpcli.jit.tracing.graph import NUMPY, Node, describe, evaluate, reached
from efpcli.problem.terms.models.base import Model
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.problem import MeasureProblem
from efpcli.results.report import Fingerprint, Identity

CHANGED = (
    "no longer gives the values that it gave when the run began. The code, or a file that it "
    "reads, has changed. Files under problem.model.files are kept with a run"
)
_POINTS = 128
"""At which a function's values are kept: a few kilobytes of a report."""
_MOST_ROWS, _MOST_ENTRIES = 16, 512
"""Of the real rows that are kept for those values."""
_FAR = 1e30
"""Stands for an infinity, which JSON cannot hold."""


class Probes(NamedTuple):
    """Some points, and for each a real row."""

    x: Array
    z: Array
    y: Array


def _tracer() -> str:
    """Return a digest of all that can change a graph or its constants, besides the model itself."""
    versions = [importlib.metadata.version(name) for name in ("numpy", "scipy")]
    return digest(of_sources(Path(tracing.__file__).parent), versions, cpu_name())


def _graph(roots: list[Node]) -> str:
    parameters = [node.label for node in reached(roots) if node.op == "parameter"]
    return digest(describe(roots), parameters)


def _tables(roots: list[Node], **rows: Array) -> str:
    """Return a digest of what NumPy works out for a formula, on all its rows."""
    found = hashlib.sha256()
    for values in evaluate([node for node in reached(roots) if node.op == NUMPY], rows):
        found.update(np.ascontiguousarray(values, float).data)
    return found.hexdigest()[:24]


def _kept(values: Any) -> list[float]:
    return [
        float(f"{value:.9g}") for value in np.nan_to_num(np.ravel(values), False, 0, _FAR, -_FAR)
    ]


def _cases(code: UserModel, rows: list[list[float]]) -> Probes:
    x = code.domain.far_and_near(np.random.default_rng(0), _POINTS, 1.0)
    table = np.array(rows, float)[np.arange(_POINTS) % len(rows)]
    return Probes(x, table[:, : code.inputs], table[:, code.inputs :])


def _of_model(model: Model, x: Array, z: Array, every_row: Array | None = None) -> Fingerprint:
    with np.errstate(all="ignore"):
        found = Fingerprint(values=_kept(model.values(x, z).sum(axis=1)))
    if isinstance(model, TracedModel):
        found["graph"] = _graph(model.formula)
        if every_row is not None:
            found["tables"] = _tables(model.formula, z=every_row)
    return found


def _fixed_measure(problem: MeasureProblem, code: UserModel) -> tuple[Array, Array, Data | None]:
    """Return the particles, the weights and the rows at which a functional is known."""
    x = probes(problem.domain, 0)[0]
    return x, np.full(len(x), 1 / len(x)), code.shown(problem.data.train.thinned(200))


def _fingerprints(
    problem: MeasureProblem, code: UserModel, cases: Probes
) -> Iterator[tuple[str, Fingerprint]]:
    x = cases.x
    train = problem.data.as_read.train
    if code.feature:
        every_row = np.vstack([train.z, problem.data.as_read.validation.z])
        yield "feature", _of_model(code.feature, x, cases.z, every_row)
    if code.potential:
        z = np.hstack([cases.z, cases.y])[:, : code.potential.inputs]
        yield "potential", _of_model(code.potential, x, z, code.potential_rows(train))
    if code.interaction:
        yield "interaction", _of_model(code.interaction, x, np.roll(x, 1, axis=0))
    if code.functional:
        measure = _fixed_measure(problem, code)
        values = [code.functional.value(*measure), *code.functional.derivative(x, *measure)]
        yield "functional", Fingerprint(values=_kept(values))
    if code.loss:
        roots = code.loss.roots
        values = _kept(code.loss.signature())
        yield (
            "loss",
            Fingerprint(values=values, graph=_graph(roots), tables=_tables(roots, y=train.y)),
        )
    reference = problem.reference
    if isinstance(reference, UserReference):
        found = Fingerprint(values=_kept(reference.unnormalised(x)))
        if reference.formula:
            found["graph"] = _graph(reference.formula.formula)
            found["tables"] = _tables(reference.formula.formula)
        yield "reference", found


def identity(stated: Statement) -> Identity | None:
    """Return what the user's functions compute, if there are any."""
    with stated.at_start():
        found = _identity(stated)
        if found and stated.measures:
            found["statement"] = _statement(stated)
        return found


def _statement(stated: Statement) -> str:
    """Return a digest of what a `Problem` says beside its functions."""
    parts = [part for member in stated.members() for part in (member, *member.further)]
    settings = [
        part.problem.settings.model_dump_json(
            include={"domain", "loss", "reference_std"}, exclude={"domain": {"path"}}
        )
        for part in parts
    ]
    assert stated.code
    problem = stated.code.file.composed
    assert problem
    bounds = [(one.sense, one.bound.tolist()) for one in problem.constraints]
    factors = [factor for factor, _ in problem.objective.parts]
    measures = [(one.name, one.particles, one.maximise) for one in problem.measures]
    return digest(settings, bounds, factors, measures)


def _identity(stated: Statement) -> Identity | None:
    problem = stated.problem
    if stated.code is None:
        return None
    table = np.hstack(problem.data.as_read.train)
    count = np.clip(_MOST_ENTRIES // table.shape[1], 1, _MOST_ROWS)
    rows = [_kept(row) for row in table[telling_rows(table, int(count))]]
    functions = dict(_fingerprints(problem, stated.code, _cases(stated.code, rows)))
    for number, model in enumerate(stated.partners, 1):
        functions[f"mean {number}"] = _of_model(model, *probes(problem.domain, model.inputs))
    for number, part in enumerate([*stated.further, *stated.others], 2):
        known = _identity(part)
        assert known
        functions |= {f"{name} {number}": one for name, one in known["functions"].items()}
        rows_of_part = [*map(float, bytes.fromhex(part.problem.data.digest[:16]))]
        functions[f"table {number}"] = Fingerprint(values=rows_of_part, graph="")
    return Identity(tracer=_tracer(), rows=rows, functions=functions)


def feature_identity(code: UserModel, then: Identity) -> Identity:
    """Return what the feature computes, for one who has only the rows of an earlier identity."""
    assert code.feature
    cases = _cases(code, then["rows"])
    functions = {"feature": _of_model(code.feature, cases.x, cases.z)}
    return Identity(tracer=_tracer(), rows=then["rows"], functions=functions)


def _are_alike(then: list[float], now: list[float]) -> bool:
    """Whether two lists of values differ by no more than another machine may round."""
    with np.errstate(all="ignore"):
        usual = np.median(np.abs(now))
        return len(then) == len(now) and np.allclose(then, now, 1e-5, 1e-7 * usual)


def changed(then: Identity, now: Identity) -> list[str]:
    """List the functions of `now` that compute something else than they did.

    Another CPU or release can give one function another graph, so there only its values count.
    """
    found = []
    if "statement" in then.keys() & now.keys() and then["statement"] != now["statement"]:
        found.append("the Problem")
    for name, ours in now["functions"].items():
        theirs = then["functions"].get(name, Fingerprint(values=[]))
        keys = ours.keys() & theirs.keys() - {"values"} if then["tracer"] == now["tracer"] else ()
        if any(ours.get(key) != theirs.get(key) for key in keys) or not _are_alike(
            theirs["values"], ours["values"]
        ):
            found.append(name)
    return found
