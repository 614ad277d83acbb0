"""`Optimum`: the directory of `efp optimum` or `efp exact`, opened."""

import os
from typing import Any

from efpcli.api.result import Result, data_frame
from efpcli.results.optimum import OptimumFinal, OptimumReport
from efpcli.store import directory as names


class Optimum(Result):
    """What `efpcli.optimum` returns."""

    report: OptimumReport
    final: OptimumFinal
    """`free_energy` is the estimate of V*, and `lower` and `upper` its interval."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        super().__init__(directory)
        kind = names.require_kind(self.directory, *names.MEASURES)
        self.report = names.read_optimum(self.directory, kind)
        self.final = self.report["final"]

    def __repr__(self) -> str:
        return self._describe(
            {key: self.final.get(key) for key in ("free_energy", "lower", "upper", "method")}
        )

    def to_pandas(self) -> Any:
        """Return `final` as a DataFrame of one row."""
        return data_frame([self.final])
