"""Numbers in words."""

import math
import re

from efpcli.results.optimum import OptimumFinal, ends_of

_LONG, _MOST_PLACES = 1e5, 8
"""From this size on, and past so many places, a number is written with an exponent."""
_DUST = 1e-15
"""Of a mean: what is left of 0 by rounding."""
_SCORES = {
    "r2": "R²",
    "rmse": "RMSE",
    "accuracy": "accuracy",
    "log_likelihood": "mean log-likelihood",
}
_METHODS = {
    "donsker_varadhan_lower_bound": "Donsker–Varadhan lower bound",
    "gaussian_lower_bound": "Gaussian lower bound",
    "cooling_and_dual": "thermodynamic integration, and the dual bound",
    "cooling": "thermodynamic integration",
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


def digits_of(best: OptimumFinal) -> int:
    """Return the digits that tell the bounds of V* apart: at least 5, and at most 9."""
    lower, upper = ends_of(best)
    size = abs(best["free_energy"]) / (upper - lower) if upper > lower else 0
    return min(max(math.ceil(math.log10(1 + size)) + 1, 5), 9)


def interval(best: OptimumFinal, digits: int = 5) -> str:
    ends = best["lower"], best["upper"]
    return " to ".join("unknown" if end is None else number(end, digits) for end in ends)


def vector(values: list[float], digits: int = 4) -> str:
    values = [0.0 if abs(value) < _DUST else value for value in values]
    shown = ", ".join(number(value, digits) for value in values[:6]) + (
        ", …" if len(values) > 6 else ""
    )
    return shown if len(values) == 1 else f"({shown})"
