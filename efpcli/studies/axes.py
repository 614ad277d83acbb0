"""What a sweep varies: lists, ranges, and keys that vary together."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from efpcli.errors import InputError
from efpcli.results.numbers import telling_digits
from efpcli.spec.messages import sections
from efpcli.spec.values import as_number
from efpcli.spec.yaml_tree import Unquoted, YamlTree

MOST_CELLS = 100_000
"""More runs are a slip in a range."""
Axis = list[dict[str, Any]]
"""The settings along one direction of the grid."""
_FORMS = (
    "write KEY=A,B,C, such as particles=250,1000; or FIRST:LAST:STEP, or "
    "geomspace(FIRST,LAST,COUNT)"
)


def check_size(count: float) -> None:
    if count > MOST_CELLS:
        raise InputError(f"that makes {count:,.0f} runs; the limit is {MOST_CELLS:,}")


def _refuse_matlab_order(first: float, middle: float, end: float) -> None:
    """Refuse three numbers that make a range as FIRST:STEP:LAST, and none as FIRST:LAST:STEP."""
    if middle and (end - first) / middle >= 1 - 1e-9 and (not end or (middle - first) / end < 1):
        raise ValueError(
            f"a range is FIRST:LAST:STEP, so this one has no second value. For steps of {middle:g} "
            f"up to {end:g}, write {first:g}:{end:g}:{middle:g}"
        )


def _spaced(kind: str, numbers: list[float]) -> list[float]:
    """List the values of a range.

    As in Python and NumPy; but with colons the last value counts too.
    """
    if kind in ("range", ":"):
        first, last, step = (*numbers, 1.0)[:3]
        if kind == ":" and len(numbers) == 3:
            _refuse_matlab_order(*numbers)
        if not step or (last - first) / step < 0:
            raise ValueError("its step does not lead from the first value to the last")
        span = (last - first) / step
        check_size(span)
        count = math.floor(span + 1e-9) + 1 if kind == ":" else math.ceil(span - 1e-9)
        return [
            round(first + step * turn, 12 - math.floor(math.log10(abs(step))))
            for turn in range(count)
        ]
    if len(numbers) != 3 or numbers[2] % 1 or numbers[2] < 2:
        raise ValueError(f"{kind} takes the first value, the last, and a count of 2 or more")
    first, last, size = numbers
    check_size(size)
    shares = [turn / (size - 1) for turn in range(int(size))]
    if kind == "geomspace":
        if first <= 0 or last <= 0:
            raise ValueError("geomspace needs values above 0")
        return [first * (last / first) ** share for share in shares]
    even = [first * (1 - share) + last * share for share in shares]
    return [10**power for power in even] if kind == "logspace" else even


def _range(text: str, whole: bool) -> list[str] | None:
    call = re.fullmatch(r"(?:np\.)?a?(range|linspace|geomspace|logspace)\((.*)\)", text)
    parts = call[2].split(",") if call else text.split(":")
    numbers = [as_number(part.strip()) for part in parts]
    known = [number for number in numbers if number is not None and math.isfinite(number)]
    if not 2 <= len(known) == len(parts) <= 3:
        if call:
            raise ValueError(f"{call[1]} takes two or three numbers")
        return None
    values = _spaced(call[1] if call else ":", known)
    if whole:
        return list(dict.fromkeys(str(round(value)) for value in values))
    digits = 12 if not call or call[1] in ("range", "linspace") else telling_digits(values, 4)
    return [f"{value:.{digits}g}" for value in values]


def _is_count(key: str) -> bool:
    above, _, name = key.rpartition(".")
    kinds = [
        kind
        for place, kind in sections().items()
        if above in (place, place.rpartition(".")[0] if place.startswith("problem.data") else place)
    ]
    found = [kind.model_fields[name].annotation for kind in kinds if name in kind.model_fields]
    return key == "inner.batch" or (bool(found) and all(one is int for one in found))


def axis_of(keys: Sequence[str], values: Iterable[Any]) -> Axis:
    """Make an axis of keys and their values.

    With several keys, each value has an entry for each.
    """
    rows = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    rows = [[value] for value in rows] if len(keys) == 1 else rows
    if not rows or not all(isinstance(row, list | tuple) and len(row) == len(keys) for row in rows):
        example = "such as particles,outer.step=(100,0.1),(200,0.05)"
        raise InputError(
            f"{','.join(keys)}: give one value or more, each with an entry for every key, {example}"
        )
    return [dict(zip(keys, row, strict=True)) for row in rows]


def read_axis(text: str, flag: str = "--vary") -> Axis:
    """Read KEY=A,B,C, a range, or KEY,KEY=(A,B),(C,D)."""
    named, _, listed = (part.strip() for part in text.partition("="))
    keys = [key.strip() for key in named.split(",")]
    if not (all(keys) and listed) or len(set(keys)) < len(keys):
        raise InputError(f"{flag} {text}: {_FORMS}")
    try:
        spaced = _range(listed, _is_count(named)) if len(keys) == 1 else None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{flag} {text}: {error}") from None
    values = spaced and [*map(Unquoted, spaced)]
    if spaced is None:
        listed = listed.replace("(", "[").replace(")", "]") if len(keys) > 1 else listed
        values = YamlTree(f"[{listed}]", f"{flag} {text}").value
    if not (isinstance(values, list) and values):
        raise InputError(f"{flag} {text}: {_FORMS}")
    return axis_of(keys, values)
