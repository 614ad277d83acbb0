"""Numbers in words."""

import math
import re
from collections.abc import Collection, Iterable

from efpcli.results.optimum import OptimumFinal, ends_of

_LONG, _MOST_PLACES = 1e5, 8
"""From this size on, and past so many places, a number is written with an exponent."""
_MOST_ENTRIES = 8
_SCORES = {
    "r2": "R²",
    "rmse": "RMSE",
    "accuracy": "accuracy",
    "log_likelihood": "mean log-likelihood",
}
_METHODS = {
    "donsker_varadhan_lower_bound": "Donsker–Varadhan lower bound",
    "gaussian_lower_bound": "Gaussian lower bound",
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


def rounded_by_error(value: float | None, error: float | None) -> tuple[str, str]:
    """Write an error to two digits, and its figure to the same place. No error is an empty text."""
    if value is None or not error or not math.isfinite(value + error):
        return number(value, 5), ""
    places = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    value = round(value, places) + 0.0
    if 0 <= places <= _MOST_PLACES:
        return f"{value:.{places}f}", f"{error:.{places}f}"
    digits = math.floor(math.log10(max(abs(value), error))) + places + 1
    return number(value, min(digits, 9)), number(error, 2)


def with_error(value: float | None, error: float | None) -> str:
    return " ± ".join(filter(None, rounded_by_error(value, error)))


def in_units(gap: float | None, temperature: float | None) -> str:
    if gap is None:
        return "unknown"
    return f"{number(gap / temperature, 2)} λ" if temperature else number(gap, 3)


def _digits_of(best: OptimumFinal) -> int:
    """Return the digits that tell the bounds of V* apart: at least 5, and at most 8."""
    lower, upper = ends_of(best)
    size = abs(best["free_energy"]) / (upper - lower) if upper > lower else 0
    return min(max(math.ceil(math.log10(1 + size)) + 1, 5), 8)


def with_interval(best: OptimumFinal) -> tuple[str, str]:
    """Write V* and its interval, with the digits that the interval calls for."""
    digits = _digits_of(best)
    value, lower, upper = (
        number(one, digits) if math.isfinite(one) else "unknown"
        for one in (best["free_energy"], *ends_of(best))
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
