"""The modules that a file of the user's imports from its own folder, found without running it."""

import ast
import contextlib
import importlib.machinery
import sys
from collections.abc import Iterator
from pathlib import Path

from efpcli.spec.frozen import content_of

_OURS = sys.stdlib_module_names | {"efpcli", "numpy", "scipy", "numba", "jax"}
"""Modules that the user's code shares with ours, whatever lies beside it."""


def _installed(name: str) -> bool:
    libraries = [place for place in sys.path if place.endswith(("site-packages", "dist-packages"))]
    return importlib.machinery.PathFinder.find_spec(name, libraries) is not None


def sibling(file: Path, name: str) -> Path | None:
    """Return the source file or the package beside a file that a dotted name stands for.

    As in Python, it comes before an installed library, unless it is a folder without
    `__init__.py`. A file that is named after a library still gets that library.
    """
    top = name.partition(".")[0]
    place = file.parent.joinpath(*name.split("."))
    source = place.parent / f"{place.name}.py"
    found = source if source.is_file() else place
    if not (source.is_file() or place.is_dir()) or not name or top in _OURS:
        return None
    sources = file.with_name(f"{top}.py"), file.with_name(top) / "__init__.py"
    if not any(one.is_file() and one != file for one in sources) and _installed(top):
        return None
    return found if found.is_file() or any(found.rglob("*.py")) else None


def _imported(source: Path, folder: Path) -> Iterator[str]:
    """Yield every dotted name that its imports may load, those inside functions too."""
    package = source.parent.relative_to(folder).parts
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(content_of(source))):
            above: tuple[str, ...] = ()
            if isinstance(node, ast.ImportFrom):
                above = package[: len(package) + 1 - node.level] if node.level else ()
                above += tuple(node.module.split(".")) if node.module else ()
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                parts = (*above, *alias.name.split("."))
                yield from (".".join(parts[:end]) for end in range(1, len(parts) + 1))


def with_siblings(path: Path) -> list[Path]:
    """List a file, and then all the modules beside it that it imports."""
    found = [path]
    for source in found:
        for name in _imported(source, path.parent):
            place = sibling(path, name)
            if place:
                place = place / "__init__.py" if place.is_dir() else place
                if place.is_file() and place not in found:
                    found.append(place)
    return found
