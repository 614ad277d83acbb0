"""A problem as the user stated it, with the code that it came from."""

from dataclasses import dataclass, field

from efpcli.frontend.model import UserModel
from efpcli.functionals.problem import Problem
from efpcli.results.notices import Notice


@dataclass
class Statement:
    """What the front end gives. Solvers get only a problem, which may be a rewrite of this one."""

    problem: Problem
    code: UserModel | None = None
    found: list[Notice] = field(default_factory=list)
    """What has been noticed of the model, beyond its file and its functions."""

    @property
    def notices(self) -> list[Notice]:
        own = self.code.file.notices + self.code.notices if self.code else []
        return self.problem.data.notices + self.problem.domain.notices + own + self.found

    def defines(self, name: str) -> bool:
        return self.code is not None and name in self.code.names
