"""Functions of a user's file that nothing calls. One of them may be a misspelt name of ours."""

import ast
import difflib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from efpcli.data.tables.table import listed
from efpcli.results.notices import Notice, note, warning
from efpcli.spec.frozen import content_of

_LIKENESS = 0.75
"""By difflib's ratio: what one slip leaves of the shortest names, such as `loss`."""


def _defined(statement: ast.stmt) -> Iterator[str]:
    """Yield the names to which a statement gives a function."""
    if isinstance(statement, ast.FunctionDef):
        yield statement.name
    if isinstance(statement, ast.Assign) and isinstance(statement.value, ast.Lambda):
        yield from (target.id for target in statement.targets if isinstance(target, ast.Name))


def _mentioned(statement: ast.stmt) -> Iterator[str]:
    """Yield the names that a statement reads. A text counts, as `globals()` may look it up."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
            yield node.id
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def _meant(name: str, lacking: Sequence[str]) -> str | None:
    """Return a name that the file lacks, if this one is close to it or holds it as a word."""
    if name.startswith("_"):
        return None
    name = name.casefold()
    close = difflib.get_close_matches(name, lacking, n=1, cutoff=_LIKENESS)
    held = [word for word in name.split("_") if word in lacking]
    return next(iter(close + held), None)


def unused_functions(
    path: Path, bound: Collection[str], ours: Sequence[str], beside: Sequence[str]
) -> list[Notice]:
    """Tell of the functions that are none of `ours`, and that the file itself never uses.

    `bound` are all the names that the file has. `beside` are names that have a meaning when the
    same file is given in another role.
    """
    statements = ast.parse(content_of(path)).body
    defined = [name for statement in statements for name in _defined(statement)]
    used = {*ours, *beside}
    for statement in statements:
        used |= set(_mentioned(statement)).difference(_defined(statement))
    unused = [name for name in dict.fromkeys(defined) if name not in used]
    lacking = [name for name in ours if name not in bound]
    for name in unused:
        meant = _meant(name, lacking)
        if meant:
            text = (
                f"{path.name}: {name} is never used; did you mean '{meant}'? If it is no part of "
                "the problem, begin its name with an underscore"
            )
            return [warning("misspelt_function", text)]
    return [note("unused_function", f"{path.name} never uses {listed(unused)}")] if unused else []
