"""Running a file of the user's, with the modules beside it.

The modules are private to one loading, and always come from their source. So an edit is never
missed, and two models may each have a `helpers.py`. Neither `sys.path` nor `sys.stdout` changes.
"""

import builtins
import contextlib
import itertools
import sys
import types
import weakref
from pathlib import Path
from typing import Any

from efpcli import system
from efpcli.frontend.files.watching import MODULE_PREFIX, unwatched
from efpcli.spec.frozen import content_of
from efpcli.spec.siblings import sibling

_numbers = itertools.count()


def _print(*values: Any, file: Any = None, **options: Any) -> None:
    """Print to standard error. Standard output is for results."""
    if file or sys.stderr:
        print(*values, file=file or sys.stderr, **options)


def jax_precision(is_double: bool) -> contextlib.AbstractContextManager[None]:
    """Return a context in which JAX computes in float64, or in float32."""
    import jax.experimental

    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    context: contextlib.AbstractContextManager[None] = vars(home)["enable_x64"](is_double)
    return context


class Modules:
    """The modules of one loading of a file."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.loaded: dict[str, types.ModuleType] = {}
        self._prefix = f"{MODULE_PREFIX}{next(_numbers)}_"
        self._builtins = vars(builtins) | {"__import__": self._import, "print": _print}

        self._loading: contextlib.ExitStack | None = None

    def load(self) -> types.ModuleType:
        """Run the file itself. The arrays that it makes with JAX meanwhile keep their digits."""
        try:
            with contextlib.ExitStack() as self._loading:
                return self.run("<file>", self.file)
        finally:
            self._loading = None

    def run(self, name: str, path: Path) -> types.ModuleType:
        """Run a module from its source. `path` is a source file, or a package's folder."""
        module = self.loaded[name] = types.ModuleType(self._prefix + name)
        source = path / "__init__.py" if path.is_dir() else path
        package = name if path.is_dir() else name.rpartition(".")[0]
        vars(module).update(__file__=str(source), __builtins__=self._builtins, __package__=package)
        # Dataclasses and Numba look a module up by name.
        sys.modules[module.__name__] = module
        if source.exists():
            exec(compile(content_of(source), str(source), "exec"), vars(module))
        for key in list(vars(module)):
            getattr(module, key)  # which carries out a lazy import
        return module

    def release_with(self, owner: object) -> None:
        weakref.finalize(owner, self._release)

    def _release(self) -> None:
        for module in self.loaded.values():
            sys.modules.pop(module.__name__, None)

    def _module(self, name: str) -> types.ModuleType | None:
        path = None if name in self.loaded else sibling(self.file, name)
        if path:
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
        module = self._module(name)
        if module is None:
            with unwatched():
                library = builtins.__import__(name, globals, locals, fromlist, level)
            if name.partition(".")[0] == "jax":
                system.configure_jax()
                if self._loading:
                    self._loading.enter_context(jax_precision(True))
            return library
        for part in fromlist or ():
            self._module(f"{name}.{part}")
        return module if fromlist else self.loaded[name.partition(".")[0]]
