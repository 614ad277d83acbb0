"""What every opened directory offers."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efpcli.errors import InputError
from efpcli.results.notices import Notice
from efpcli.results.report import Stored
from efpcli.spec.paths import expanded

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A directory with its report."""

    directory: Path
    report: Stored
    """What `--json` prints, with the true status."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = expanded(directory)
        self._home = self.directory.absolute()

    @property
    def status(self) -> str:
        return str(self.report["status"])

    @property
    def warnings(self) -> list[str]:
        return list(self.report["warnings"])

    @property
    def notices(self) -> list[Notice]:
        """Return the warnings and notes, each with its `code`, `level` and `text`."""
        return list(self.report["notices"])

    def plot(self) -> "dict[str, Figure]":
        """Return matplotlib figures by name. Nothing is written, and `pyplot` is left alone."""
        from efpcli.figures.draw import figures_of

        return figures_of(self._home)

    def _describe(self, figures: Mapping[str, Any]) -> str:
        shown = (
            f", {key}={f'{value:.4g}' if isinstance(value, float) else repr(value)}"
            for key, value in figures.items()
            if value is not None
        )
        return (
            f"{type(self).__name__}({str(self.directory)!r}, "
            f"status={self.status!r}{''.join(shown)})"
        )

    def _place(self) -> Path:
        """Return the directory as the user named it, unless the working folder has changed
        since.
        """
        return self.directory if self.directory.absolute() == self._home else self._home


def assignments(overrides: Mapping[str, Any] | None) -> list[str]:
    """Write overrides as `--set` would be given them."""
    return [
        f"{key}={json.dumps(value, default=str, ensure_ascii=False)}"
        for key, value in (overrides or {}).items()
    ]


def data_frame(table: Any) -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("to_pandas needs pandas, which is not installed") from None
    return pandas.DataFrame(table)
