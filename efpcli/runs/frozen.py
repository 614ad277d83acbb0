"""A problem as it was when work on it began, and the refusal of one that has changed since."""

import hashlib
from typing import NamedTuple, Self

from efpcli.errors import InputError
from efpcli.frontend.identity import changed, identity
from efpcli.frontend.statement import Statement
from efpcli.jit.compiler.fingerprint import digest
from efpcli.results.report import Identity
from efpcli.spec.frozen import content_of
from efpcli.spec.schema import Spec
from efpcli.spec.siblings import with_siblings
from efpcli.store.directory import ARRAYS
from efpcli.store.inputs import InputFiles


class Frozen(NamedTuple):
    """What a study knows a cell's problem by."""

    fingerprint: str
    """Of the rows, and of every file of code or beside it."""
    model: Identity | None
    """It also tells of files that were not kept."""

    @classmethod
    def of(cls, spec: Spec, stated: Statement) -> Self:
        files = InputFiles(spec).files
        files.pop(ARRAYS, None)
        content = stated.problem.data.digest.encode() + b"".join(files.values())
        return cls(hashlib.sha256(content).hexdigest(), identity(stated))

    def require(self, spec: Spec, stated: Statement) -> None:
        """Refuse any other problem."""
        now = self.of(spec, stated)
        is_edited = self.model and now.model and changed(self.model, now.model)
        if is_edited or now.fingerprint != self.fingerprint:
            files = " or ".join(map(str, spec.files().values()))
            raise InputError(f"{files}: the data or the code have changed since the study began")


def algorithm_digest(spec: Spec) -> str | None:
    """Return a digest of the user's algorithm, if the spec has one."""
    path = spec.files().get("algorithm")
    return digest([content_of(one) for one in with_siblings(path)]) if path else None
