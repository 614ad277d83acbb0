"""The types of a spec's values. Each arrives as text, and is read as its key expects."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WrapValidator

from efpcli.errors import suggest


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, protected_namespaces=()
    )


def one_of(names: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in names:
            raise ValueError(f"'{name}' is not known; {suggest(name, names)}")
        return name

    return AfterValidator(check)


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def _whole(value: Any) -> Any:
    """Let 1e6 be a whole number."""
    return float(value) if isinstance(value, str) and "e" in value and is_number(value) else value


def _step(value: Any, validate: Any) -> Any:
    try:
        return validate(value)
    except ValueError:
        raise ValueError(f"must be a number above 0, or auto, not {value!r}") from None


def _fraction_or_file(value: Any, validate: Any) -> Any:
    if not is_number(value):
        return Path(value) if isinstance(value, str) else validate(value)
    if not 0 <= float(value) < 1:
        raise ValueError(f"must be a file, or a fraction from 0 to below 1, not {value}")
    return float(value)


Whole = Annotated[int, BeforeValidator(_whole), Field(ge=0, le=10**15)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1, le=10**15)]
Seed = Annotated[int, Field(ge=0, lt=2**64)]
# The bounds keep squares and quotients of settings finite.
Positive = Annotated[float, Field(gt=0), Field(ge=1e-15, le=1e15)]
NonNegative = Annotated[float, Field(ge=0, le=1e15)]
Step = Annotated[Positive | Literal["auto"], WrapValidator(_step)]
HeldOut = Annotated[float | Path, WrapValidator(_fraction_or_file)]
Columns = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
KindAlone = BeforeValidator(lambda value: {"kind": value} if isinstance(value, str) else value)
