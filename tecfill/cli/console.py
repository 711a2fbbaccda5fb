"""All that a command prints: results on stdout; errors, warnings and progress on stderr."""

from __future__ import annotations

import os
import shlex
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from tecfill.errors import TecfillWarning, UsageError
from tecfill.runtime.failures import explain

VERBOSE, QUIET, WORDS = "tecfill.verbose", "tecfill.quiet", "tecfill.words"  # in Context.meta


@contextmanager
def session() -> Iterator[None]:
    """Show warnings as single lines, and an error as a message with its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", TecfillWarning)
        warnings.showwarning = _warning_printer()
        try:
            yield
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            if _is_set(VERBOSE):
                say(traceback.format_exc().rstrip())
            say(f"tecfill: error: {explain(error)}")
            raise click.exceptions.Exit(2 if isinstance(error, UsageError) else 1) from error


def say(text: str) -> None:
    """Print a line on stderr. If stderr is closed, the work goes on."""
    wipe = "\r\x1b[K" if _on_terminal() else ""  # the line may hold a progress bar
    try:
        click.echo(wipe + "\n".join(map(_printable, text.split("\n"))), err=True)
    except OSError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


def note(text: str) -> None:
    """Print a line only if -v was given."""
    if _is_set(VERBOSE):
        say(f"tecfill: {text}")


def print_json(content: Mapping[str, Any]) -> None:
    """Print a result as strict JSON on stdout."""
    from tecfill.steps.io.reports import to_json

    click.echo(to_json(content))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print rows in aligned columns on stdout."""
    cells = [[_printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def command_line(leave_out: Iterable[Path] = ()) -> str:
    """Return the running command, quoted as for a shell, for a file's history."""
    paths = set(leave_out)  # a batch may have thousands
    words = [word for word in click.get_current_context().meta[WORDS] if Path(word) not in paths]
    return shlex.join(["tecfill", *map(_printable, words)])


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a callback (stage, done, total) that draws a bar if stderr is a terminal."""
    from tecfill.engine.problem import no_progress

    if _is_set(QUIET) or not _on_terminal():
        yield no_progress
        return
    from tecfill.cli.progress_bar import ProgressBar

    with ProgressBar(sys.stderr) as bar:
        yield bar


def _warning_printer() -> Callable[..., None]:
    """Return a function that prints each warning once, and those of libraries only with -v."""
    seen: set[str] = set()
    settings = click.get_current_context().meta  # warnings may come from other threads

    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        ours = issubclass(category, TecfillWarning)
        wanted = not settings.get(QUIET) if ours else settings.get(VERBOSE)
        if wanted and str(message) not in seen:
            seen.add(str(message))
            say(f"tecfill: warning: {message}")

    return show


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _is_set(key: str) -> bool:
    context = click.get_current_context(silent=True)
    return context is not None and bool(context.meta.get(key))


def _printable(text: str) -> str:
    """Escape control characters, so that a file's text cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
