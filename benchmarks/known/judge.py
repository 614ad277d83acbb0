"""Whether a run on a known problem is right: its variances within 5%, and its V^σ within 0.05 λ a
coordinate of V*, both beyond sampling error.
"""

import tempfile

import numpy as np

import efpcli
from efpcli.runs.verdicts.errors import gap_of

_BATCHES, _ERRORS = 6, 3.5


def solve(known, changes=None, **options):
    folder = tempfile.mkdtemp(dir=options.pop("within", None))
    return efpcli.run(
        known.spec(folder), data=known.data, overrides=changes, out=f"{folder}/run",
        progress=False, **options,
    )  # fmt: skip


def _late(run, column):
    """The mean over the last half of the epochs, its error by batch means, and the scatter."""
    values = run.metrics[column][2 * run.metrics["epoch"] >= run.report["epoch"]]
    means = [part.mean() for part in np.array_split(values, min(_BATCHES, len(values)))]
    return values.mean(), np.std(means, ddof=1) / np.sqrt(len(means)), values.std()


def faults(known, run):
    """List what is wrong with a run, in words."""
    if run.status != "finished":
        return [run.status]
    found = []
    for j, (true, kurtosis) in enumerate(zip(known.variances, known.kurtoses, strict=True)):
        mean, error, scatter = _late(run, f"variance{j}")
        # Whatever part of one sample's error does not show as scatter, time cannot average out.
        lasting = true**2 * (kurtosis - 1) / len(run.particles) - 2 * scatter**2
        if abs(mean - true) > 0.05 * true + _ERRORS * np.sqrt(error**2 + max(lasting, 0)):
            found.append(f"variance {j} is {mean / true:.3g} of the optimum's")
    mean, error, _ = _late(run, "free_energy")
    excess = (mean - known.optimum) / known.temperature
    if not excess < 0.05 * known.dimension + _ERRORS * error / known.temperature:
        found.append(f"V^σ is {excess:.3g} λ above V*")
    return found


def holds(known, run, key):
    """Whether the interval of `final` or `late` holds a gap of 0, against the true V*."""
    figures, best = run.report[key], {"free_energy": known.optimum}
    gap = gap_of(figures["free_energy"], figures["standard_error"], run.report, best)
    upper = np.inf if gap["gap_upper"] is None else gap["gap_upper"]
    return gap["gap_lower"] is not None and gap["gap_lower"] <= 0 <= upper
