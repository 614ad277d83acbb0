"""The workers of a Dask cluster, and which of them can be trusted with a cell."""

from collections.abc import Callable
from typing import Any

from efpcli.errors import EfpError
from efpcli.jit.compiler.fingerprint import of_sources

LOST = "the Dask scheduler was lost. What the runs sent home is kept"
# Sent as text, since a worker without this package could not unpickle a function of it.
_DESCRIBE = "__import__('importlib').import_module('efpcli.studies.remote').describe()"


class Roster:
    """The workers of a cluster, and which of them can be trusted with a cell."""

    def __init__(self, client: Any, say: Callable[[str], None]) -> None:
        self.client = client
        self.say = say
        self.present: dict[str, int] = {}
        self.groups: dict[str, str] = {}
        self.unfit: dict[str, str] = {}
        self.proven: set[str] = set()

    @property
    def slots(self) -> dict[str, int]:
        return {
            name: count
            for name, count in self.present.items()
            if name in self.groups and name not in self.unfit
        }

    def refresh(self) -> None:
        try:
            self.present = self.client.nthreads()
            new = [name for name in self.present if name not in {*self.groups, *self.unfit}]
            found = self.client.run(eval, _DESCRIBE, workers=new, on_error="return") if new else {}
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, OSError):
                raise
            raise EfpError(LOST) from None
        for name, answer in found.items():
            if isinstance(answer, OSError):
                continue  # it is leaving, or cannot be reached just now
            if isinstance(answer, BaseException):
                self.avoid(name, "version mismatch: it has no efpcli, or an older one")
            elif answer[0] != of_sources():
                self.avoid(
                    name, "version mismatch: its efpcli is not the same code as the client's"
                )
            else:
                self.groups[name] = answer[1]

    def avoid(self, name: str, reason: str) -> None:
        if name not in self.unfit:
            self.unfit[name] = reason
            self.say(f"Avoiding the worker {name}: {reason}")

    def complaint(self) -> str:
        return "; ".join(f"the worker {name}: {why}" for name, why in list(self.unfit.items())[:3])

    def sharing(self, name: str) -> int:
        """Return how many task slots have this worker's cores."""
        return sum(
            count for other, count in self.slots.items() if self.groups[other] == self.groups[name]
        )
