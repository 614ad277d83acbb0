"""Numbers in words."""

import math

from efpcli.results.optimum import OptimumFinal, ends_of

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
    return "-" if value is None else f"{value:.{digits}g}".replace("e-0", "e-").replace("e+0", "e")


def method_in_words(name: str) -> str:
    return _METHODS.get(name, name.replace("_", " "))


def scores_in_words(scores: dict[str, float]) -> str:
    return ", ".join(f"{_SCORES[key]} {number(value)}" for key, value in scores.items())


def with_error(value: float | None, error: float | None) -> str:
    """Return a figure and its error, with no more digits than the error leaves a meaning to."""
    if value is None or not error:
        return number(value, 5)
    digits = math.floor(math.log10(max(abs(value), error))) - math.floor(math.log10(error)) + 2
    return f"{number(value, min(digits, 9))} ± {number(error, 2)}"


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
    shown = ", ".join(number(value, digits) for value in values[:6]) + (
        ", …" if len(values) > 6 else ""
    )
    return shown if len(values) == 1 else f"({shown})"
