"""`tecfill methods`."""

from __future__ import annotations

import click

from tecfill.cli import console, options
from tecfill.engine.registry import DEFAULT_METHOD, METHODS
from tecfill.steps.io.method_info import MethodInfo


@options.command()
@click.argument(
    "name", required=False, type=click.Choice(list(METHODS), case_sensitive=False), metavar="[NAME]"
)
@options.verbosity
def command(name: str | None) -> None:
    """List the methods, or the parameters, presets and citation of the method NAME.

    Each parameter is shown with its default, the paper's symbol, its meaning and the values it
    takes. A default of "auto" is worked out from the data, and the report gives the value.

    \b
    Example:
      tecfill methods vista
    """
    if name is None:
        marks = {DEFAULT_METHOD: " (the default)"}
        console.print_table([(n, m.summary + marks.get(n, "")) for n, m in METHODS.items()])
    else:
        click.echo(MethodInfo.of(name))
