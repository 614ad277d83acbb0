"""The summary of an optimum."""

from efpcli.cli.summaries.numbers import digits_of, interval, method_in_words, number, vector
from efpcli.cli.summaries.page import Lines, print_lines
from efpcli.cli.summaries.shared import column_lines, figure_lines
from efpcli.results.optimum import OptimumReport

_MOST_ATOMS = 16


def _phases(report: OptimumReport) -> dict[str, str]:
    phases = report.get("phases", [])
    return {
        f"phase {place}": f"V^σ {number(one['free_energy'], 6)}, mean {vector(one['mean'])}"
        for place, one in enumerate(phases if len(phases) > 1 else (), 1)
    }


def _atoms(report: OptimumReport) -> Lines:
    """List the heaviest atoms, in the order of their coordinates."""
    atoms = report.get("atoms", [])
    shown = sorted(sorted(range(len(atoms)), key=lambda i: -atoms[i][0])[:_MOST_ATOMS])
    lines: Lines = {"atoms": bool(atoms) and f"{len(atoms)}, in atoms.csv"}
    if len(shown) < len(atoms):
        lines["atoms"] = f"{lines['atoms']}; the {len(shown)} heaviest are"
    return lines | {
        f"  {i + 1}": f"weight {atoms[i][0]:<9.4g} at {vector(atoms[i][1:], 5)}" for i in shown
    }


def print_optimum(report: OptimumReport) -> None:
    final = report["final"]
    figures = figure_lines(report)
    method = method_in_words(final["method"])
    lines: Lines = {
        "V*": f"{number(final['free_energy'], digits_of(final))} (estimate, by {method})",
        "interval": interval(final, digits_of(final)),
        "lower bound": final["lower_basis"],
        "upper bound": final["upper_basis"],
    } | {key: text for key, text in figures.items() if key.endswith(("loss", "score"))}
    if "atoms" in report:
        lines["V*"] = f"{number(final['free_energy'], 7)} (F at the atoms)"
        lines["train loss"] = lines["upper bound"] = None
        lower = final["lower"]
        if lower is not None:
            width = number(final["free_energy"] - lower, 2)
            lines["interval"] = f"{interval(final, 8)}, so the gap is at most {width}"
    if "log_likelihood" in final:
        total = number(final["log_likelihood"], 9 if "atoms" in report else 6)
        lines["log-likelihood"] = f"{total}, over the training rows"
    lines |= _phases(report) | _atoms(report) | column_lines(report)
    lines["cost"] = f"{report['seconds']['total']:.1f} s"
    print_lines(f"{report['name']}: the optimum", lines.items(), "plot", report["directory"])


def print_exact(report: OptimumReport) -> None:
    lines = figure_lines(report) | {
        "error in V*": f"{number(report['final']['error_estimate'], 2)} (estimate)"
    }
    lines |= _phases(report) | column_lines(report)
    flow = report.get("flow")
    if flow:
        lines["the flow's gap"] = (
            f"falls at rate {flow['fitted_rate']:.3g} (α is {flow['learning_rate']:g}), and "
            f"{'stays under' if flow['bound_holds'] else 'exceeds'} the theorem's bound"
        )
    lines["figures"] = ", ".join(report.get("figures", [])[-1:])
    print_lines(f"{report['name']}: the exact optimum", lines.items(), "plot", report["directory"])
