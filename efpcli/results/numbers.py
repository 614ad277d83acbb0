"""Numbers in words."""

import itertools
import math
import re
from collections.abc import Collection, Iterable

from efpcli.results.optimum import OptimumFinal, bounds_of

_LONG, _MOST_PLACES = 1e5, 8
"""From this size on, and past so many places, a number is written with an exponent."""
_MOST_ENTRIES, _USUAL_DIGITS = 8, 5
_ROUNDING = 1e-12
"""Of a number: values that lie closer are one."""
_SCORES = {
    "r2": "R²",
    "rmse": "RMSE",
    "accuracy": "accuracy",
    "log_likelihood": "mean log-likelihood",
}
_METHODS = {
    "run": "by a run and its duality gap",
    "atoms": "F at the atoms",
    "sum": "a sum over the list",
    "quadrature": "on a grid",
    "annealing": "by Monte Carlo",
    "cooling_and_dual": "by annealing",
    "cooling": "by annealing",
}


def number(value: float | None, digits: int = 4) -> str:
    """Write a number to some significant digits. Only a long one gets an exponent."""
    if value is None:
        return "-"
    text = f"{value + 0.0:.{digits}g}"
    text = f"{float(text):.0f}" if "e+" in text and abs(value) < _LONG else text
    return re.sub(r"e\+?(-?)0?", r"e\1", text)


def method_in_words(name: str) -> str:
    return _METHODS.get(name, name.replace("_", " "))


def scores_in_words(scores: dict[str, float]) -> str:
    return ", ".join(f"{_SCORES[key]} {number(value)}" for key, value in scores.items())


def telling_digits(values: Iterable[float | None], least: int = _USUAL_DIGITS) -> int:
    """Return the digits that show two of the distance from each value to its neighbours."""
    known = sorted({value for value in values if value is not None and math.isfinite(value)})
    shares = [(high - low) / max(abs(low), abs(high)) for low, high in itertools.pairwise(known)]
    nearest = min((share for share in shares if share > _ROUNDING), default=1)
    return max(least, 3 - math.ceil(math.log10(nearest)))


def rounded_by_error(
    value: float | None, error: float | None, digits: int = _USUAL_DIGITS
) -> tuple[str, str]:
    """Write an error to two digits, and its figure to the same place. No error is an empty text.

    The figure then has so many `digits`.
    """
    if value is None or not error or not math.isfinite(value + error):
        return number(value, digits), ""
    places = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    value = round(value, places) + 0.0
    if 0 <= places <= _MOST_PLACES:
        return f"{value:.{places}f}", f"{error:.{places}f}"
    places_shown = math.floor(math.log10(max(abs(value), error))) + places + 1
    return number(value, min(places_shown, max(digits, 9))), number(error, 2)


def with_error(value: float | None, error: float | None, digits: int = _USUAL_DIGITS) -> str:
    return " ± ".join(filter(None, rounded_by_error(value, error, digits)))


def in_units(gap: float | None, temperature: float | None) -> str:
    if gap is None:
        return "unknown"
    return f"{number(gap / temperature, 2)} λ" if temperature else number(gap, 3)


def _digits_of(best: OptimumFinal) -> int:
    """Return the digits that tell the bounds of V* apart: at least 5, and at most 8."""
    lower, upper = bounds_of(best)
    size = abs(best["free_energy"]) / (upper - lower) if upper > lower else 0
    return min(max(math.ceil(math.log10(1 + size)) + 1, 5), 8)


def with_interval(best: OptimumFinal) -> tuple[str, str]:
    """Write V* and its interval, with the digits that the interval calls for."""
    digits = _digits_of(best)
    value, lower, upper = (
        number(one, digits) if math.isfinite(one) else "unknown"
        for one in (best["free_energy"], *bounds_of(best))
    )
    if lower == "unknown":
        return f"at most about {value}", f"no lower bound; the upper one is {upper}"
    return value, "narrower than the digits shown" if lower == upper else f"{lower} to {upper}"


def vector(values: Iterable[float], digits: int = 4) -> str:
    """Write a point or a row in brackets, or its first few entries."""
    entries = [number(value, digits) for value in values]
    return f"({', '.join(entries[:_MOST_ENTRIES])}{', …' if entries[_MOST_ENTRIES:] else ''})"


def one_or_more(values: Collection[float], digits: int = 4) -> str:
    """Write some numbers likewise, but one alone without brackets."""
    return number(next(iter(values)), digits) if len(values) == 1 else vector(values, digits)
