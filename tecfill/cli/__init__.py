"""The `tecfill` program. A command's module is imported only when that command is asked for."""

from __future__ import annotations

import gc
import os
from importlib import import_module
from typing import Any

import click

from tecfill.cli import console
from tecfill.runtime.failures import ending_cleanly
from tecfill.version import __version__

COMMANDS = {
    "complete": "Fill the gaps in a file.",
    "batch": "Fill many files, each to its own output.",
    "grid": "Bin scattered measurements into maps.",
    "sample": "Read a filled map at given times and places.",
    "info": "Show what was understood of a file.",
    "methods": "List the methods, or the parameters of one.",
    "mask": "Remove cells in a pattern, to test a method.",
    "evaluate": "Score a filled file against the truth.",
    "compare": "Rank methods on withheld cells of a file.",
    "plot": "Draw maps, pictures, series or scores.",
    "sh-fit": "Fit spherical harmonics to each map.",
}


class Program(click.Group):
    """Finds each command in `tecfill.cli.<name>`, and turns its errors into exit codes."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands in the order of `COMMANDS`, and not alphabetically."""
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Import one command's module; None for a name that is no command."""
        if cmd_name not in COMMANDS:
            return None
        command = import_module(f"tecfill.cli.{cmd_name.replace('-', '_')}").command
        command.name, command.short_help = cmd_name, COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands from `COMMANDS`, so that --help imports none."""
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Keep the words as they were typed, for the history of outputs."""
        ctx.meta[console.WORDS] = tuple(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command with its warnings and errors shown as messages."""
        with console.session():
            return super().invoke(ctx)


@click.group("tecfill", cls=Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tecfill", message="%(prog)s %(version)s")
def program() -> None:
    """Fill the gaps in TEC maps and other gridded data, with error bars.

    The exit status is 0 on success, 1 for bad data or a failure to read or write, and 2 for bad
    usage. For tab completion, put this in ~/.bashrc (zsh_source for zsh):

    \b
      eval "$(_TECFILL_COMPLETE=bash_source tecfill)"

    \b
    Example:
      tecfill complete gps170908g.002.hdf5 -o filled.nc --report filled.json
    """


def main() -> None:
    """Run the program. A signal ends the run without leaving half a file."""
    # The methods spread their own work, so BLAS need not start a thread for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with ending_cleanly():
            program(prog_name="tecfill")
    finally:
        gc.freeze()  # or Python spends half a second at exit on searching numba's objects
