"""What a model needs of a table."""

from typing import NamedTuple


class Needs(NamedTuple):
    """How a table is to reach a model. The defaults suit the inputs of a network."""

    task: str | None = None
    """What the loss makes of the target. Where it is None, the target column decides."""
    is_formula: bool = False
    """Whether the user's own code reads the rows. It may then be given infinities."""
    keeps_constants: bool = False
    """Whether columns that do not vary stay in their places."""
    is_likelihood: bool = False
    """Whether gaps stay gaps, as they do for any density."""
    skipped: frozenset[tuple[str, int]] = frozenset()
    """Rows that the model cannot take, each by its table's origin and its number there."""
