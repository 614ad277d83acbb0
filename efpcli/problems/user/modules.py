"""Running a file of the user's, with the modules beside it, and seeing what else it reads.

The modules are private to one loading, and always come from their source. So an edit is never
missed, and two models may each have a `helpers.py`. Neither `sys.path` nor `sys.stdout` changes.
"""

import builtins
import contextlib
import functools
import importlib.machinery
import itertools
import os
import sys
import threading
import types
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from efpcli import system
from efpcli.spec.siblings import sibling

_MOST_BYTES = 10**8
"""Of a file that is taken along without being listed."""
_numbers = itertools.count()
_watch = threading.local()


def _print(*values: Any, file: Any = None, **options: Any) -> None:
    """Print to standard error. Standard output is for results."""
    if file or sys.stderr:
        print(*values, file=file or sys.stderr, **options)


class Modules:
    def __init__(self, file: Path) -> None:
        self.file = file
        self.loaded: dict[str, types.ModuleType] = {}
        self._prefix = f"efp_user_{next(_numbers)}_"
        self._builtins = vars(builtins) | {"__import__": self._import, "print": _print}

    def run(self, name: str, path: Path) -> types.ModuleType:
        """Run a module from its source. `path` is a source file, or a package's folder."""
        module = self.loaded[name] = types.ModuleType(self._prefix + name)
        source = path / "__init__.py" if path.is_dir() else path
        package = name if path.is_dir() else name.rpartition(".")[0]
        vars(module).update(__file__=str(source), __builtins__=self._builtins, __package__=package)
        # Dataclasses and Numba look a module up by name.
        sys.modules[module.__name__] = module
        if source.exists():
            exec(compile(source.read_bytes(), str(source), "exec"), vars(module))
        return module

    def release_with(self, owner: object) -> None:
        weakref.finalize(owner, self._release)

    def _release(self) -> None:
        for module in self.loaded.values():
            sys.modules.pop(module.__name__, None)

    def _module(self, name: str) -> types.ModuleType | None:
        if name not in self.loaded and (path := sibling(self.file, name)):
            above, _, last = name.rpartition(".")
            parent = self._module(above) if above else None
            module = self.loaded.get(name) or self.run(name, path)
            if parent and not hasattr(parent, last):
                setattr(parent, last, module)
        return self.loaded.get(name)

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if level:
            above = globals["__package__"].split(".")
            name = ".".join(filter(None, [*above[: len(above) + 1 - level], name]))
        if (module := self._module(name)) is None:
            library = builtins.__import__(name, globals, locals, fromlist, level)
            if name.partition(".")[0] == "jax":
                system.configure_jax()
            return library
        for part in fromlist or ():
            self._module(f"{name}.{part}")
        return module if fromlist else self.loaded[name.partition(".")[0]]


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := getattr(_watch, "opened", None)) is not None:
        path, _, flags = arguments
        if isinstance(path, str | os.PathLike) and not flags & (os.O_WRONLY | os.O_RDWR):
            opened.append(Path(path).absolute())


@functools.cache
def _install() -> None:
    sys.addaudithook(_audit)


@contextlib.contextmanager
def files_read(folder: Path) -> Iterator[list[Path]]:
    """Watch which files are opened.

    Afterwards the list has the data files under a folder that this thread read meanwhile.
    """
    _install()
    _watch.opened = opened = list[Path]()
    found: list[Path] = []
    try:
        yield found
    finally:
        _watch.opened = None
    code = (*importlib.machinery.all_suffixes(), ".pyc")
    for path in sorted({path.resolve() for path in set(opened) if path.is_file()}):
        ours = path.is_relative_to(folder) and not path.name.endswith(code)
        installed = "site-packages" in path.parts or "dist-packages" in path.parts
        hidden = ours and any(part.startswith(".") for part in path.relative_to(folder).parts)
        if ours and not installed and not hidden and path.stat().st_size <= _MOST_BYTES:
            found.append(path)
