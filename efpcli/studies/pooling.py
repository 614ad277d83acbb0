"""Late averages over several seeds, and whether a comparison's entries differ."""

import math
import statistics
from collections.abc import Sequence

from efpcli.results.notices import Notice, note
from efpcli.results.run import ERRORS, Late, RunReport
from efpcli.results.study import Summary

_APART = 2.5
"""Standard errors of a difference. Chance alone parts two equal entries once in 80 times."""


def pooled(results: Sequence[RunReport]) -> Late | None:
    """Return the mean of some seeds' late averages, if all have one.

    Its error is that of the seeds' own errors or of their scatter, whichever is larger. The noise
    in a gap's interval shrinks with it. The entropy's bias and the doubt on V* do not.
    """
    lates = [result["late"] for result in results if "late" in result]
    known = all(None not in (one["free_energy"], one["standard_error"]) for one in lates)
    if not (results and known and len(lates) == len(results)):
        return None
    count = len(lates)
    values = [one["free_energy"] for one in lates]
    errors = [one["standard_error"] for one in lates]
    scatter = statistics.stdev(values) / math.sqrt(count) if count > 1 else 0.0
    error = max(math.hypot(*errors) / count, scatter)

    def mean(figures: list[float | None], shift: float = 0.0) -> float | None:
        found = [figure for figure in figures if figure is not None]
        return statistics.fmean(found) + shift if len(found) == count else None

    virial = mean([one["virial"] for one in lates])
    late = Late(free_energy=statistics.fmean(values), standard_error=error, virial=virial)
    gap = mean([one.get("gap") for one in lates])
    if gap is not None:
        gained = ERRORS * (statistics.fmean(errors) - error)
        late["gap"] = gap
        late["gap_lower"] = mean([one["gap_lower"] for one in lates], gained)
        late["gap_upper"] = mean([one["gap_upper"] for one in lates], -gained)
    return late


def indistinct(rows: Sequence[Summary]) -> list[Notice]:
    """Name the entries that the noise does not part from the one with the least V^σ."""
    lates = {row["label"]: row["late"] for row in rows if row["late"]}
    if not lates:
        return []
    best = min(lates.values(), key=lambda late: late["free_energy"])
    close = [
        label
        for label, late in lates.items()
        if late["free_energy"] - best["free_energy"]
        <= _APART * math.hypot(late["standard_error"], best["standard_error"])
    ]
    if len(close) < 2:
        return []
    text = (
        f"The comparison cannot tell {', '.join(close[:-1])} and {close[-1]} apart: their V^σ "
        "differ by less than the noise. More seeds, particles or epochs would lower it."
    )
    return [note("indistinct", text)]
