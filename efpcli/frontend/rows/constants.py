"""Constant columns keep their places in z, unless a model file works only without them.

Releases up to 0.3.0 left them out, and a file may have been written for that.
"""

import contextlib
from collections.abc import Callable

from efpcli.data.encoding import Encoding
from efpcli.data.remarks import listed
from efpcli.errors import InputError
from efpcli.frontend.feature_map import ScalarModel
from efpcli.frontend.model import ModelFile, UserModel
from efpcli.frontend.statement import Statement
from efpcli.results.notices import Notice, warning
from efpcli.tracing.graph import reached


def with_constants_if_it_works(file: ModelFile, attempt: Callable[[bool], Statement]) -> Statement:
    """Build the problem both ways, and choose. `attempt` is told whether to keep the constants."""
    formerly = None
    with contextlib.suppress(InputError):
        formerly = attempt(False)
    its_formulas = dict(file.formulas)
    try:
        stated = attempt(True)
    except InputError:
        if formerly is None:
            raise
        file.formulas = its_formulas
        return formerly
    if formerly and stated.code:
        stated.found += _moved_columns(stated.problem.data.encoding, stated.code)
    return stated


def _moved_columns(encoding: Encoding, code: UserModel) -> list[Notice]:
    """Warn if a file that works either way reads other values now that constants are kept."""
    constant = [column.is_constant for column in encoding.features for _ in range(column.width)]
    if not any(constant):
        return []
    first = constant.index(True)
    moves_none = all(constant[first:]) and encoding.fills  # such an input only shifts a prediction
    if moves_none or _last_entry_read(code) < first:
        return []
    names = listed([f"'{column.name}'" for column in encoding.features if column.is_constant])
    others = ", ".join(column.name for column in encoding.features if not column.is_constant)
    text = (
        f"z keeps the constant {names} in its place, from z[{first}] on. Releases up to 0.3.0 left "
        "it out, and the model also works so, with another result. To say which you mean, list the "
        f"columns under problem.data.features; without it they are [{others:.200}]."
    )
    return [warning("columns_moved", text)]


def _last_entry_read(code: UserModel) -> int:
    """Return the last entry of z that F reads. What is not traced may read them all."""
    if code.functional or isinstance(code.feature, ScalarModel):
        return code.inputs - 1
    formulas = [model.formula for model in (code.feature, code.potential) if model]
    leaves = [node.label for roots in formulas for node in reached(roots) if node.op == "z"]
    return max((label for label in leaves if label < code.inputs), default=-1)
