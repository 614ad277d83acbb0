"""The cells of a comparison or a sweep. Every one is checked before any starts."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from efpcli.errors import InputError, suggest
from efpcli.runs.launch import checked
from efpcli.runs.options import Options
from efpcli.runs.plan import Plan
from efpcli.spec.names import ALGORITHMS
from efpcli.spec.source import SpecSource
from efpcli.spec.yaml_tree import YamlTree
from efpcli.store.directory import safe_name
from efpcli.studies.study import Cell, Study

MOST_CELLS = 100_000


def fingerprint(plan: Plan) -> str:
    code = plan.spec.problem.model.path
    content = plan.problem.data.digest.encode() + (code.read_bytes() if code else b"")
    return hashlib.sha256(content).hexdigest()


def _cells(
    variants: Iterable[tuple[str, SpecSource]], keys: Sequence[str], seeds: int, options: Options
) -> list[Cell]:
    cells, labels = [], set()
    for number, (label, source) in enumerate(variants, 1):
        if label in labels:
            raise InputError(f"{label}: this is given twice")
        labels.add(label)
        plan, written = checked(source, options), source.as_written().model_dump(mode="json")
        values = {key: _at(written, key) for key in keys}
        spec, digest = source.spec().model_dump(mode="json"), fingerprint(plan)
        for seed in range(plan.spec.seed, plan.spec.seed + seeds):
            name = f"{number:02}-{safe_name(label)}-seed={seed}"
            cells.append(Cell(name, label, values, spec | {"seed": seed}, digest))
    return cells


def _at(tree: Any, key: str) -> Any:
    for part in key.split("."):
        tree = tree[part]
    return tree


def _check_size(count: int) -> None:
    if count > MOST_CELLS:
        raise InputError(f"that makes {count:,} runs; the limit is {MOST_CELLS:,}")


def comparison(source: SpecSource, entries: Sequence[str], seeds: int, options: Options) -> Study:
    """An entry is an algorithm's name, with overrides after a colon: `efp:outer.step=0.1`."""
    _check_size(len(entries) * seeds)
    variants = []
    for entry in entries:
        name, _, rest = entry.partition(":")
        if name not in ALGORITHMS:
            hint = ". A spec goes after --spec" if name.endswith((".yaml", ".yml")) else ""
            raise InputError(f"'{name}' is not an algorithm; {suggest(name, ALGORITHMS)}{hint}")
        assignments = re.split(r"[,:](?=\s*[\w.]+=)", rest) if rest else []
        variants.append(
            (entry, source.set("algorithm", name, entry).override(assignments, f"{name}:"))
        )
    cells = _cells(variants, [], seeds, options)
    return Study("compare", cells[0].spec["name"], cells, options.exact)


def sweep(source: SpecSource, varied: Sequence[str], seeds: int, options: Options) -> Study:
    """Each of `varied` is KEY=A,B,C, and the cells are all their combinations."""
    axes: dict[str, list[Any]] = {}
    for text in varied:
        key, _, listed = (part.strip() for part in text.partition("="))
        values = YamlTree(f"[{listed}]", f"--vary {text}").value
        if not (key and isinstance(values, list) and values):
            raise InputError(f"--vary {text}: write KEY=A,B,C, such as particles=250,1000")
        if key in axes:
            raise InputError(f"--vary {text}: {key} is varied twice")
        axes[key] = values
    _check_size(math.prod(map(len, axes.values())) * seeds)

    def variant(values: tuple[Any, ...]) -> tuple[str, SpecSource]:
        changed, parts = source, []
        for key, value in zip(axes, values, strict=True):
            parts.append(f"{key}={value}")
            changed = changed.set(key, value, f"--vary {parts[-1]}")
        return ", ".join(parts) or "as given", changed

    cells = _cells(map(variant, itertools.product(*axes.values())), list(axes), seeds, options)
    return Study("sweep", cells[0].spec["name"], cells, options.exact)
