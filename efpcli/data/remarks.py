"""What the user should know of the rows that were made of a table."""

from collections.abc import Iterator

from efpcli.data.dataset import Data
from efpcli.data.encoding import Encoding
from efpcli.data.tables.table import counted, quoted
from efpcli.results.notices import Notice, note, warning


def absent_classes(encoding: Encoding, train: Data, validation: Data) -> Iterator[Notice]:
    """Tell of classes that only one side of the split has."""
    if not (encoding.classes and len(validation.y)):
        return
    labels = encoding.classes
    learnt, scored = (
        {labels[place] for place in set(encoding.truth_in_units(rows.y).argmax(axis=1))}
        for rows in (train, validation)
    )
    if scored - learnt:
        text = (
            f"No training row has the class {quoted(sorted(scored - learnt))}, so it cannot be "
            "learnt. Leave out problem.data.stratify, and each class keeps its share"
        )
        yield warning("absent_class", text)
    if learnt - scored:
        text = f"no validation row has the class {quoted(sorted(learnt - scored))}"
        yield note("absent_class", f"{text}, so the score says nothing of it")


def columns_note(names: list[str], what: str) -> str:
    """Say one thing of some columns, as in "2 columns are constant: 'a', 'b'"."""
    verb = "is" if len(names) == 1 else "are"
    return f"{counted(len(names), 'column')} {verb} {what}: {quoted(names)}"
