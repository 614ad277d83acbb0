"""What a model needs of a table."""

from typing import NamedTuple


class Needs(NamedTuple):
    """How a table is to reach a model. The defaults suit the inputs of a network."""

    task: str | None = None
    """What the loss makes of the target. Where it is None, the target column decides."""
    is_formula: bool = False
    """Whether the user's own code reads the rows. It gets them as they are."""
    scales: bool = True
    """What `standardize: auto` stands for."""
    one_scale: bool = False
    """Whether all features must share a scale, as a length in the table's units is given."""
    infinite_targets: bool = False
    """Whether a target may be infinite, as it may be for a likelihood."""
    skipped: frozenset[tuple[str, int]] = frozenset()
    """Rows that the model cannot take, each by its table's origin and its number there."""
