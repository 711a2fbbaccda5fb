"""The man pages and docs/commands.md, made from the commands and the registry of methods.

Run `python docs/generate_commands.py` in the project's root to write them.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import click

from tecfill.cli import COMMANDS, program
from tecfill.engine.registry import METHODS, Method
from tecfill.steps.io.settings import declared
from tecfill.version import __version__


class Page(NamedTuple):
    """The help of one command. In `paragraphs`, those that start with \\b keep their lines."""

    name: str
    summary: str
    usage: str
    paragraphs: list[str]
    options: list[tuple[str, str]]
    example: str


def render() -> dict[str, str]:
    """The text of each generated file, by its path from the project's root."""
    pages = list(_pages())
    files = {f"man/{page.name.replace(' ', '-')}.1": _roff(page, pages) for page in pages}
    return files | {"docs/commands.md": _markdown(pages)}


def _pages() -> Iterator[Page]:
    root = click.Context(program, info_name="tecfill", **program.context_settings)
    yield _page(root, "Fill the gaps in TEC maps and other gridded data.")
    for name, summary in COMMANDS.items():
        command = program.get_command(root, name)
        assert command is not None
        yield _page(click.Context(command, root, name), summary)


def _page(context: click.Context, summary: str) -> Page:
    command = context.command
    text = inspect.cleandoc(command.help or "") + "\n\n" + inspect.cleandoc(command.epilog or "")
    body, example = re.split(r"(?:\x08\n)?Examples?:\n", text, maxsplit=1)
    options = [each for each in command.get_params(context) if isinstance(each, click.Option)]
    records = [option.get_help_record(context) for option in options]
    return Page(
        context.command_path,
        summary,
        " ".join([context.command_path, *command.collect_usage_pieces(context)]),
        [paragraph for paragraph in body.strip().split("\n\n") if paragraph],
        [(names, _one_line(meaning)) for names, meaning in filter(None, records)],
        textwrap.dedent(example).strip(),
    )


def _one_line(text: str) -> str:
    return " ".join(text.replace("\b", "").split())


def _verbatim(paragraph: str) -> str | None:
    return textwrap.dedent(paragraph[2:]) if paragraph.startswith("\b\n") else None


def _markdown(pages: list[Page]) -> str:
    blocks = [
        "# Commands",
        "This page and the man pages are generated from the program by `make man`. The "
        "[parameters of the methods](#parameters-of-the-methods) follow the commands.",
    ]
    for page in pages:
        blocks += [f"## {page.name}", _fenced(page.usage)]
        for paragraph in page.paragraphs:
            lines = _verbatim(paragraph)
            blocks.append(_fenced(lines) if lines else _plain(_one_line(paragraph)))
        rows = [(f"`{names}`", _plain(meaning)) for names, meaning in page.options]
        blocks += [_table(("option", "meaning"), rows), "Example:", _fenced(page.example)]
    blocks += [
        "## Parameters of the methods",
        "Set them with `--set KEY=VALUE`. A default of `auto` is worked out from the data.",
    ]
    for name, method in METHODS.items():
        blocks += [f"### {name}", _sentence(method.summary), *map(_plain, _notes(method))]
        settings = [
            (
                f"`{key}`",
                f"`{each.default_text}`" if each.default_text else "",
                *map(_plain, (each.about.symbol, each.about.meaning, each.allowed)),
            )
            for key, each in declared(name).items()
        ]
        heading = ("parameter", "default", "symbol", "meaning", "values")
        blocks.append(_table(heading, settings) if settings else "It has no parameters.")
    return "\n\n".join(blocks) + "\n"


def _notes(method: Method) -> Iterator[str]:
    if method.citation:
        yield f"Cite: {method.citation}."
    if method.presets:
        yield f"Presets: {', '.join(f'`{name}`' for name in method.presets)}."


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _fenced(text: str) -> str:
    return f"```text\n{text}\n```"


def _plain(text: str) -> str:
    """Outside code spans, nothing may be read as a tag or as emphasis."""
    return re.sub(r"(`[^`]*`)|([<*])", lambda match: match[1] or f"\\{match[2]}", text)


def _table(heading: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [heading, ("---",) * len(heading), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def _roff(page: Page, pages: list[Page]) -> str:
    title = page.name.replace(" ", "-")
    lines = [f'.TH {title.upper()} 1 "" "tecfill {__version__}" "User Commands"', ".nh", ".ad l"]
    lines += [".SH NAME", f"{title} \\- {_escaped(page.summary)}"]
    lines += [".SH SYNOPSIS", _escaped(page.usage), ".SH DESCRIPTION"]
    for index, paragraph in enumerate(page.paragraphs):
        kept = _verbatim(paragraph)
        lines += [".PP"] * (index > 0)
        lines += [".nf", _escaped(kept), ".fi"] if kept else [_escaped(_one_line(paragraph))]
    if page.name == "tecfill":
        lines += [".SH COMMANDS", *_roff_list(COMMANDS.items())]
    lines += [".SH OPTIONS", *_roff_list(page.options)]
    if page.name == "tecfill methods":
        lines += [".SH METHODS", *_roff_methods()]
    lines += [".SH EXAMPLE", ".nf", _escaped(page.example), ".fi", ".SH SEE ALSO"]
    others = [f"\\fB{other.name.replace(' ', '-')}\\fR(1)" for other in pages if other != page]
    return "\n".join([*lines, ",\n".join(others)]) + "\n"


def _roff_methods() -> Iterator[str]:
    for name, method in METHODS.items():
        yield from (f".SS {name}", _escaped(_sentence(method.summary)))
        for note in _notes(method):
            yield from (".PP", _escaped(note))
        yield from _roff_list(each.entry for each in declared(name).values())


def _roff_list(entries: Iterable[tuple[str, str]]) -> Iterator[str]:
    for term, meaning in entries:
        yield from (".TP", f"\\fB{_escaped(term)}\\fR", _escaped(meaning))


def _escaped(text: str) -> str:
    text = text.replace("\\", "\\e").replace("-", "\\-").replace("'", "\\(aq")
    text = re.sub(r"`([^`]*)`", r"\\fB\1\\fR", text).replace("~", "\\(ti").replace("^", "\\(ha")
    text = re.sub(r"[^\x00-\x7f]", lambda match: f"\\[u{ord(match[0]):04X}]", text)
    return re.sub(r"(?m)^\.", r"\\&.", text)


def main() -> None:
    """Write the generated files under the current folder."""
    for name, text in render().items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
