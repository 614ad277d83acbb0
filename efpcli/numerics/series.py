"""A time series with correlated noise: its mean and its trend, each with a standard error."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array

FEWEST_ROWS = 6
"""With fewer, a line and its noise cannot be told apart."""


class Estimate(NamedTuple):
    """A figure and its standard error."""

    value: float
    error: float


def series_mean(values: Array) -> Estimate:
    """Return the mean of a correlated series, and its standard error, which a short one lacks.

    Batch means and Geyer's initial positive sequence each read low at times: the larger is taken.
    """
    count = len(values)
    if count < FEWEST_ROWS or not np.isfinite(values).all():
        return Estimate(float(values.mean()) if count else math.nan, math.nan)
    rest = values - values.mean()
    covariances = np.correlate(rest, rest, "full")[count - 1 :] / count
    pairs = covariances[: count - 1 : 2] + covariances[1::2]
    summed = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - covariances[0]
    batches = np.var([part.mean() for part in np.array_split(rest, FEWEST_ROWS)], ddof=1)
    variance = max(max(summed, covariances[0]) / (count - 1), batches / FEWEST_ROWS)
    return Estimate(float(values.mean()), math.sqrt(variance))


def series_rise(epochs: Array, values: Array) -> Estimate:
    """Return the rise of a fitted line from end to end, and its error if the noise is AR(1)."""
    x = (epochs - epochs.mean()) / np.ptp(epochs)
    y = values - values.mean()
    slope = float(x @ y / (x @ x))
    rest = y - slope * x
    square = float(rest @ rest)
    if not square:
        return Estimate(slope, 0.0)
    memory = min(max(float(rest[1:] @ rest[:-1]) / square + 3 / len(x), 0.0), 0.8)
    return Estimate(slope, math.sqrt(square / (len(x) - 2) / (x @ x) * (1 + memory) / (1 - memory)))
