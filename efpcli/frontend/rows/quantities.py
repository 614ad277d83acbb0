"""The functions of x and a row whose posteriors are asked for."""

import inspect
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from efpcli.aliases import Array
from efpcli.data.encoding import Encoding
from efpcli.errors import InputError
from efpcli.frontend.called import CalledModel
from efpcli.frontend.checks.cases import require_same_at
from efpcli.frontend.files.file import UserFile
from efpcli.frontend.formulas import NotTraced, trace
from efpcli.frontend.rows.names import named
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.base import Model


class _GivenFunction(UserFile):
    """A function from Python, as a file that defines it would hold it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "of.py")
            path.touch()
            super().__init__(path, "of", {})
        self.path = Path("posterior")
        self.module.__dict__["of"] = self._given = function

    def closures(self, name: str) -> list[Any]:
        return [self._given]


def _public_functions(file: UserFile) -> list[str]:
    """List the functions of (x, z) that a file itself defines. The others are its helpers."""
    names = [
        name
        for name, one in vars(file.module).items()
        if inspect.isfunction(one) and one.__module__ == file.module.__name__ and name[0] != "_"
    ]
    names = [name for name in names if len(file.positional(name)) == 2]
    if not names:
        raise InputError(f"{file.path}: it defines no public function of the form NAME(x, z)")
    return names


def quantities(
    of: Path | Callable[..., Any], domain: Domain, encoding: Encoding, points: Array, z: Array
) -> dict[str, Model]:
    """Return each function as a model: a formula that is checked on these rows, or else calls."""
    file = UserFile(of, "--of", {}) if isinstance(of, Path) else _GivenFunction(of)

    def arguments(x: Any, row: Any) -> tuple[Any, ...]:
        return x, named(row, encoding)

    models: dict[str, Model] = {}
    for name in _public_functions(file) if isinstance(of, Path) else ["of"]:
        try:
            models[name] = trace(file, name, arguments, domain, encoding.inputs, is_term=False)
            require_same_at(file.formulas[name], points, z)
        except NotTraced:
            models[name] = CalledModel(file, name, arguments, domain, encoding.inputs)
        if np.prod(getattr(models[name], "shape")) != 1:  # noqa: B009
            raise file.error(name, "must return one number. Give each its own function")
    return models
