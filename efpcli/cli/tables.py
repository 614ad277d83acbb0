"""Commands for the user's tables: init and predict."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from efpcli.api.progress import display, printable
from efpcli.cli import flags
from efpcli.cli.summaries.page import emit
from efpcli.cli.summaries.studies import print_trials
from efpcli.errors import InputError
from efpcli.spec.paths import STANDARD_STREAM, expanded, located, table_name

_FORMATS = "A table: text such as CSV, perhaps compressed; or .npy, Parquet or Excel."


def _check(out: Path | None, overwrite: bool, data: Path, decimal: str | None) -> None:
    if decimal not in (None, "point", "comma"):
        raise InputError(f"--decimal {decimal}: choose point or comma")
    if out and out.exists():
        if not out.is_file() or (data.exists() and out.samefile(data)):
            raise InputError(f"{out}: --out must name a file other than the data")
        if not overwrite:
            raise InputError(f"{out}: it exists; choose another --out, or pass --overwrite")


def _levels(text: str) -> list[float]:
    try:
        return [*dict.fromkeys(float(one) for one in text.split(",") if text)]
    except ValueError:
        raise InputError(f"--quantiles {text}: list numbers, as in 0.05,0.95") from None


def init(
    data: Annotated[Path, Argument(metavar="DATA", parser=located, help=_FORMATS)],
    target: Annotated[
        list[str], Option(metavar="COLUMN", help="The column to predict. Repeat it for several.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", parser=expanded, help="By default DATA.yaml.")
    ] = None,
    header: Annotated[
        bool | None,
        Option("--header/--no-header", help="Without one, the columns are named 1, 2 and so on."),
    ] = None,
    changes: flags.Set = None, seed: flags.Seed = None, decimal: flags.Decimal = None,
    threads: flags.Threads = None, overwrite: flags.Overwrite = False, as_json: flags.Json = False,
) -> None:  # fmt: skip
    """Write a commented spec that works for a table."""
    out = out or Path(f"{table_name(data)}.yaml")
    if out == STANDARD_STREAM:
        raise InputError("--out -: a spec names its table relative to itself, so it needs a file")
    _check(out, overwrite, data, decimal)
    from efpcli.runs.init import spec_writer

    source = flags.overridden(spec_writer.draft(data, target, decimal, header), changes, seed)
    with flags.results_only():
        record = spec_writer.write_spec(source, out, flags.options(threads=threads))
    emit(record, as_json, print_trials)


def predict(
    directory: Annotated[
        Path, Argument(metavar="DIR", parser=expanded, help="A run or an optimum.")
    ],
    data: Annotated[
        Path, Argument(metavar="DATA", parser=located, help=f"{_FORMATS} A - is standard input.")
    ] = STANDARD_STREAM,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", parser=expanded, help="A CSV file to write, instead of printing."),
    ] = None,
    posterior: Annotated[
        bool, Option("--posterior", help="For a mixture: each row's mean and deviation of x.")
    ] = False,
    of: Annotated[
        Path | None,
        Option(metavar="FILE.py", parser=located, help="The posterior of its functions of (x, z)."),
    ] = None,
    quantiles: Annotated[
        str, Option(metavar="A,B", help="Levels of posterior quantiles, such as 0.05,0.95.")
    ] = "",
    keep: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Copy a column. Repeat it for several.")
    ] = None,
    decimal: flags.Decimal = None, threads: flags.Threads = None,
    overwrite: flags.Overwrite = False, as_json: flags.Json = False,
) -> None:  # fmt: skip
    """Predict for new rows, as CSV. Columns are matched by name."""
    out = None if out == STANDARD_STREAM else out
    _check(out, overwrite, data, decimal)
    if data == STANDARD_STREAM and (not sys.stdin or sys.stdin.isatty()):
        raise InputError("name the file of new rows, or pipe them in")
    levels = _levels(quantiles)
    display.working("predicting")
    from efpcli.results.notices import noticed
    from efpcli.runs.predictor import Predictor, posterior_table
    from efpcli.store.files import print_csv, write_csv

    predictor = Predictor(directory)
    status = predictor.report["status"]
    if status != "finished":
        display.say(f"Warning: the run is {status}; these predictions use its last saved state.")
    with flags.results_only():
        cases = predictor.cases(data, decimal, keep or ())
        if posterior or of or levels:
            header, rows = posterior_table(*predictor.posterior(cases, of, levels), levels)
        else:
            header, rows = predictor.table(predictor.answer(cases, flags.options(threads=threads)))
    if clash := set(cases.kept) & set(header):
        raise InputError(f"--keep {clash.pop()}: the answers have a column of that name")
    header = [*cases.kept, *header]
    rows = ([*kept, *row] for row, *kept in zip(rows, *cases.kept.values(), strict=True))
    record: dict[str, object] = {"rows": len(cases.z), **noticed(cases.notes)}
    if out:
        write_csv(out, header, rows)
        done = printable(f"Wrote {len(cases.z):,} rows to {out}")
        emit(record | {"file": str(out)}, as_json, lambda _: print(done))
        return
    if as_json:
        record |= zip(header, zip(*rows, strict=True), strict=True)
    emit(record, as_json, lambda _: print_csv(sys.stdout, header, rows))
