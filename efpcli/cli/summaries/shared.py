"""The lines that the summaries of a run and of an optimum share."""

from typing import cast

from efpcli.cli.summaries.numbers import (
    method_in_words,
    number,
    scores_in_words,
    with_error,
)
from efpcli.cli.summaries.page import Lines
from efpcli.results.optimum import OptimumReport
from efpcli.results.report import Report, is_bound
from efpcli.results.run import RunReport, by_name

_MOST_COLUMNS = 24


def figure_lines(report: RunReport | OptimumReport) -> Lines:
    final = report["final"]
    least = "at least " if is_bound(final["entropy_method"]) else ""
    method = method_in_words(final["entropy_method"])
    # At the temperature 0, V^σ is F itself.
    energy = "" if final["free_energy"] == final["train_loss"] else least
    last = with_error(final["free_energy"], by_name(final, "standard_error"))
    late = cast(RunReport, report).get("late")
    if late and late["free_energy"] != final["free_energy"] and final.get("settled"):
        mean = with_error(late["free_energy"], late["standard_error"])
        energy += f"{mean} over the late epochs; {last} at the last"
    else:
        energy += f"{last} (standard error)" if "±" in last else last
    below, above = cast(RunReport, report).get("entropy_bias", (0, None))
    if above and below is not None:
        shifts = (cast(RunReport, report).get("temperature", 0) * nats for nats in (-below, above))
        energy += "; the entropy's bias may add {:+.1g} to {:+.1g}".format(*shifts)
    return {
        "train loss": number(final["train_loss"]),
        "validation loss": final["validation_loss"] is not None
        and number(final["validation_loss"]),
        f"{report['scored_on']} score": scores_in_words(report["scores"]),
        "trivial predictor": scores_in_words(report.get("trivial_scores", {})),
        "entropy H(m|g)": f"{least}{number(final['entropy'])} ({method})",
        "free energy V^σ": energy,
    }


def column_lines(report: Report) -> Lines:
    """Say which column of the table is which entry of z."""
    columns = report.get("columns")
    if not columns:
        return {}
    entries = [f"z[{place}] {name}" for place, name in enumerate(columns["z"])]
    if len(entries) > _MOST_COLUMNS:
        entries[_MOST_COLUMNS - 2 : -1] = ["…"]
    return {
        "columns": ", ".join(entries),
        "left out": ", ".join(columns["left_out"][:_MOST_COLUMNS]),
    }
