"""The `efp` command: its subcommands, and how every failure becomes a message and an exit code."""

import io
import os
import sys
from typing import Annotated

import typer

from efpcli import signals
from efpcli.cli import solving, tables, viewing
from efpcli.cli.progress import display
from efpcli.cli.summaries import command
from efpcli.errors import EfpError, Stopped
from efpcli.version import __version__

app = typer.Typer(
    name="efp",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Start with: efp run sine",
)
for function in (
    solving.run, viewing.plot, solving.compare, solving.exact, tables.init,
    tables.predict, solving.resume, solving.sweep, viewing.show,
):  # fmt: skip
    app.command(short_help=function.__doc__)(function)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"efp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Entropic fictitious play and its rivals, for mean-field optimisation."""


def invoke(arguments: list[str]) -> int:
    """Run a command line, and return its exit code."""
    display.directory = None
    try:
        try:
            app(arguments, prog_name="efp")
        finally:
            display.close()
            signals.heed()
    except SystemExit as end:
        return int(end.code or 0)
    except Stopped as stop:
        display.say(f"Stopped.{_how_to_resume()}")
        return stop.exit_code
    except EfpError as error:
        display.say(f"Error: {error}{_how_to_resume() if error.exit_code == 1 else ''}")
        return error.exit_code
    except MemoryError:
        display.say("Error: out of memory. Use fewer particles or fewer rows.")
    except OSError as error:
        display.say(f"Error: {error}")
    return 1


def _how_to_resume() -> str:
    return f"\nContinue with: {command('resume', display.directory)}" if display.directory else ""


def main() -> None:
    signals.install()
    # The kernels have their own threads, and BLAS would start idle ones as it loads.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(invoke(sys.argv[1:]))
