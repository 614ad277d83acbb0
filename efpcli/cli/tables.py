"""Commands for the user's tables: init and predict."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from efpcli.cli import flags, summaries
from efpcli.cli.progress import display, printable
from efpcli.errors import InputError

Data = Annotated[Path, Argument(metavar="DATA", help="A CSV file with a header.")]


def _check(out: Path | None, overwrite: bool, data: Path, decimal: str | None) -> None:
    if decimal not in (None, "point", "comma"):
        raise InputError(f"--decimal {decimal}: choose point or comma")
    if out and out.exists():
        if not out.is_file() or (data.exists() and out.samefile(data)):
            raise InputError(f"{out}: --out must name a file other than the data")
        if not overwrite:
            raise InputError(f"{out}: it exists; choose another --out, or pass --overwrite")


def init(
    data: Data,
    target: Annotated[
        list[str], Option(metavar="COLUMN", help="The column to predict. Repeat it for several.")
    ],
    out: Annotated[Path | None, Option(help="The spec to write; by default DATA.yaml.")] = None,
    changes: flags.Set = None, seed: flags.Seed = None, decimal: flags.Decimal = None,
    threads: flags.Threads = None, overwrite: flags.Overwrite = False, as_json: flags.Json = False,
) -> None:  # fmt: skip
    """Write a commented spec that works for a table."""
    out = out or Path(f"{data.stem}.yaml")
    _check(out, overwrite, data, decimal)
    from efpcli.runs import spec_writer

    source = flags.overridden(spec_writer.draft(data, target, decimal), changes, seed)
    record = spec_writer.write_spec(source, out, flags.options(threads=threads))
    text = f"Wrote {out}: {record['description']}.\nNext: {summaries.command('run', out)}"
    summaries.emit(record, as_json, lambda _: print(printable(text)))


def predict(
    directory: Annotated[Path, Argument(metavar="RUN_DIR", help="The run to predict with.")],
    data: Data,
    out: Annotated[Path | None, Option(help="A CSV file to write, instead of printing.")] = None,
    decimal: flags.Decimal = None, threads: flags.Threads = None,
    overwrite: flags.Overwrite = False, as_json: flags.Json = False,
) -> None:  # fmt: skip
    """Predict for new rows, as CSV. Columns are matched by name."""
    _check(out, overwrite, data, decimal)
    from efpcli.results import Run
    from efpcli.runs.predictor import Predictor
    from efpcli.store.files import print_csv, write_csv

    run = Run(directory)
    if run.status != "finished":
        display.say(
            f"Warning: the run is {run.status}; these predictions use its last saved state."
        )
    predictor = Predictor(directory, run.particles, run.weights)
    answers, notes = predictor.answer(data, flags.options(threads=threads), decimal)
    header, rows = predictor.table(answers)
    record: summaries.Record = {"rows": len(answers), "notes": notes}
    if out:
        write_csv(out, header, rows)
        done = printable(f"Wrote {len(answers):,} rows to {out}")
        summaries.emit(record | {"file": str(out)}, as_json, lambda _: print(done))
        return
    if as_json:
        record |= zip(header, zip(*rows, strict=True), strict=True)
    summaries.emit(record, as_json, lambda _: print_csv(sys.stdout, header, rows))
