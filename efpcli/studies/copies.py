"""A study's copies of the user's files. Its cells run from those, and not the originals."""

from pathlib import Path

from efpcli.frontend.statement import Statement
from efpcli.spec.schema import Spec
from efpcli.store.directory import INPUTS
from efpcli.store.files import write_bytes
from efpcli.store.inputs import InputFiles, Inputs


class Copies:
    """Each distinct set of files, in a numbered folder."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.originals = Inputs(set(), set())
        self._folders: dict[tuple[tuple[str, bytes], ...], str] = {}

    def take(self, spec: Spec, stated: Statement) -> dict[str, str]:
        """Copy the files of a spec, and return the copies' names by key.

        A model stays where it is if it may need its place, to find a file that cannot be copied.
        """
        inputs = InputFiles(spec)
        self.originals.copied.update(inputs.originals.copied)
        self.originals.staying.update(inputs.originals.staying)
        new = f"{INPUTS}/{len(self._folders) + 1}"
        folder = self._folders.setdefault(tuple(inputs.files.items()), new)
        self.files |= {f"{folder}/{name}": content for name, content in inputs.files.items()}
        names = {key: f"{folder}/{name}" for key, name in inputs.names.items()}
        leaves_files = any(one["code"] == "file_left_behind" for one in stated.notices)
        if leaves_files and any(b"__file__" in content for content in inputs.files.values()):
            self.originals.staying.update(inputs.originals.copied)
            return {key: name for key, name in names.items() if "problem.model" not in key}
        return names

    def save(self, directory: Path) -> None:
        for name, content in self.files.items():
            write_bytes(directory / name, content)
