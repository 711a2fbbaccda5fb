"""`tecfill methods`."""

from __future__ import annotations

import click

from tecfill.cli import console, options
from tecfill.engine.registry import DEFAULT_METHOD, METHODS
from tecfill.steps.io.settings import declared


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
        return
    method = METHODS[name]
    click.echo(f"{name}: {method.summary}\n")
    parameters = declared(name).values()
    for parameter in parameters:
        term, meaning = parameter.entry
        _print_entry(term, meaning)
    if not parameters:
        click.echo("It has no parameters.")
    for preset, values in method.presets.items():
        settings = (f"{key}={_as_typed(value)}" for key, value in values.items())
        _print_entry(f"\n--preset {preset} sets", " ".join(settings))
    if method.citation:
        _print_entry("\nCite", f"{method.citation}.")


def _print_entry(term: str, text: str) -> None:
    click.echo(f"{term}\n{click.wrap_text(text, 80, '    ', '    ')}")


def _as_typed(value: object) -> str:
    """As --set would take it."""
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value).lower()
