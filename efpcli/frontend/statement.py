"""A problem as the user stated it, with the code that it came from."""

import contextlib
from dataclasses import dataclass, field, replace

from efpcli.frontend.model import UserModel
from efpcli.problem.terms.joint.system import System
from efpcli.problem.terms.models.traced import TracedModel
from efpcli.problem.terms.problem import MeasureProblem
from efpcli.results.notices import Notice
from efpcli.results.report import MeasureRecord
from efpcli.spec.schema import ProblemSpec


@dataclass
class Statement:
    """What the front end gives. Solvers get only a problem, which may be a rewrite of this one."""

    problem: MeasureProblem
    code: UserModel | None = None
    found: list[Notice] = field(default_factory=list)
    """What has been noticed of the model, beyond its file and its functions."""
    system: System | None = None
    """Where the problem is that of one measure among others, or has constraints, or learns."""
    others: list["Statement"] = field(default_factory=list)
    """Those of the system's further measures."""
    further: list["Statement"] = field(default_factory=list)
    """Those that gave the problem its further losses."""
    partners: list[TracedModel] = field(default_factory=list)
    measures: list[MeasureRecord] = field(default_factory=list)
    """What a `Problem` says of its measures."""
    as_saved: ProblemSpec | None = None
    by_row: MeasureProblem | None = None
    """The problem before its rows were gathered into groups."""

    @property
    def settings(self) -> ProblemSpec:
        """What a directory keeps. A measure's own settings stay in the model file."""
        return self.as_saved or self.problem.settings

    @property
    def notices(self) -> list[Notice]:
        own = self.code.file.notices + self.code.notices if self.code else []
        found = self.problem.data.notices + self.problem.domain.notices + own + self.found
        for part in (*self.further, *self.others):
            found += [one for one in part.notices if one not in found]
        return found

    def at_start(self) -> contextlib.AbstractContextManager[None]:
        """Give the live numbers their first values, for the enclosed work."""
        return self.system.at_start() if self.system else contextlib.nullcontext()

    def members(self) -> list["Statement"]:
        """List the statement of each measure by itself."""
        return [replace(self, system=None, others=[]), *self.others] if self.system else [self]

    def defines(self, name: str) -> bool:
        return self.code is not None and name in self.code.names
