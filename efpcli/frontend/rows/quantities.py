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
from efpcli.frontend.files.function import UserFunction
from efpcli.frontend.formulas import NotTraced, trace
from efpcli.frontend.rows.names import named
from efpcli.problem.domains.domain import Domain
from efpcli.problem.terms.models.base import Model


def _functions(of: Path | Callable[..., Any]) -> list[UserFunction]:
    """List a function from Python, or those of (x, z) that a file itself defines."""
    if not isinstance(of, Path):
        with tempfile.TemporaryDirectory() as folder:
            empty = Path(folder, "of.py")
            empty.touch()
            file = UserFile(empty, "of", {})
        file.path = Path("posterior")
        return [UserFunction(file, of, "of")]

    file = UserFile(of, "--of", {})
    public = [
        UserFunction(file, one, name)
        for name, one in vars(file.module).items()
        if inspect.isfunction(one) and one.__module__ == file.module.__name__ and name[0] != "_"
    ]
    functions = [function for function in public if function.needed == 2]
    if not functions:
        raise InputError(f"{file.path}: it defines no public function of the form NAME(x, z)")
    return functions


def quantities(
    of: Path | Callable[..., Any], domain: Domain, encoding: Encoding, points: Array, z: Array
) -> dict[str, Model]:
    """Return each function as a model: a formula that is checked on these rows, or else calls."""

    def arguments(x: Any, row: Any) -> tuple[Any, ...]:
        return x, named(row, encoding)

    models: dict[str, Model] = {}
    for function in _functions(of):
        model: Model
        try:
            model, formula = trace(function, arguments, domain, encoding.inputs)
            require_same_at(formula, points, z)
        except NotTraced:
            model = CalledModel(function, arguments, domain, np.full(encoding.inputs, 0.5))
        if model.outputs != 1:
            raise function.error("must return one number. Give each its own function")
        models[function.name] = model
    return models
