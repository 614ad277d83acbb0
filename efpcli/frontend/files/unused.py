"""Functions of a user's file that nothing calls. One of them may be a misspelt name of ours."""

import ast
import difflib
from collections.abc import Iterator, Sequence
from pathlib import Path

from efpcli.results.notices import Notice, note, warning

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


def _meant(name: str, ours: Sequence[str], defined: Sequence[str]) -> str | None:
    """Return the name of ours that this one is close to, or holds as a word that the file lacks."""
    name = name.casefold()
    close = difflib.get_close_matches(name, ours, n=1, cutoff=_LIKENESS)
    held = [word for word in name.split("_") if word in ours and word not in defined]
    return next(iter(close + held), None)


def unused_functions(path: Path, ours: Sequence[str], beside: Sequence[str] = ()) -> list[Notice]:
    """Tell of the functions that are none of `ours`, and that the file itself never uses.

    `beside` are names that have a meaning when the same file is given in another role.
    """
    statements = ast.parse(path.read_bytes()).body
    defined = [name for statement in statements for name in _defined(statement)]
    used = {*ours, *beside}
    for statement in statements:
        used |= set(_mentioned(statement)).difference(_defined(statement))
    found = []
    for name in dict.fromkeys(defined):
        if name in used:
            continue
        text = f"{path.name}: {name} is never used"
        meant = _meant(name, ours, defined)
        if meant:
            text += f", so it has no effect on the result; did you mean '{meant}'?"
            found.append(warning("misspelt_function", text))
        else:
            found.append(note("unused_function", text))
    return found
