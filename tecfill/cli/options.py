"""The options that several commands share, as decorators that are derived from declarations.

Most decorators give the command one argument for each option. `solving`, `reading` and `gridding`
gather theirs into one argument each: `recipe`, `read_options` and `gridding`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from tecfill.cli import console
from tecfill.cli.parameter_files import ParameterFile, read_parameter_file
from tecfill.engine.registry import DEFAULT_METHOD, METHODS
from tecfill.errors import warn
from tecfill.formats.read_options import ReadOptions
from tecfill.options import Setting, settings_of
from tecfill.runtime.replacing import all_or_nothing
from tecfill.runtime.resources import default_memory, default_threads, warn_if_over_memory
from tecfill.steps.io import settings
from tecfill.steps.io.settings import Recipe, RunOptions, Selection
from tecfill.steps.points.request import Gridding

Callback = Callable[..., Any]
Decorator = Callable[[Callback], Callback]
Arguments = dict[str, Any]
FILE = click.Path(path_type=Path, readable=False)  # a missing file is bad data, not bad usage
SPEC = click.Path(readable=False)  # FILE[:VAR], which stays text
# Where the shell differs from the declared field, as keywords of `click.option`.
_IN_THE_SHELL: dict[str, dict[str, Any]] = {
    "threads": {"default": default_threads},
    "max_bytes": {"default": default_memory},
    "var": {"multiple": True, "type": str, "callback": None},
}


class Subcommand(click.Command):
    """A command that warns of repeated options, and gathers groups of options into objects."""

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command on the gathered arguments. Its files stand or fall together."""
        assert self.callback is not None
        _warn_of_repeats(ctx)
        arguments = dict(ctx.params)
        for gather in getattr(self.callback, "gatherers", ()):
            gather(arguments)
        with all_or_nothing():
            result = ctx.invoke(self.callback, **arguments)
        if self.name not in ("complete", "batch"):  # a fill warns by itself, in its report too
            warn_if_over_memory(ctx.params.get("max_bytes"))
        return result


command = functools.partial(click.command, cls=Subcommand)


def together(*decorators: Decorator) -> Decorator:
    """Join decorators into one, which adds their options in this order."""
    return lambda function: functools.reduce(lambda f, add: add(f), reversed(decorators), function)


def declared(declaring: type, *names: str, **overrides: Any) -> Decorator:
    """Add the options that a dataclass declares: those named, or else all of them.

    `overrides` are keywords of `click.option`.
    """
    found = settings_of(declaring)
    return together(*(_click_option(found[name], overrides) for name in names or found))


def take(declaring: type, arguments: Arguments) -> Arguments:
    """Remove the options that a dataclass declares from a command's arguments, and return them."""
    return {name: arguments.pop(name) for name in settings_of(declaring) if name in arguments}


def _click_option(setting: Setting, overrides: Arguments) -> Decorator:
    about, flag, default = setting.about, setting.flag, setting.default

    def convert(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        return None if value is None else setting.convert(value, flag)

    shown = f"{default:g}" if isinstance(default, float) else default
    shows_default = default and setting.name not in _IN_THE_SHELL
    text = f"{about.meaning[:-1]} (default {shown})." if shows_default else about.meaning
    given: Arguments = {"help": text + " May be repeated." * about.repeated}
    if setting.kind is bool:  # --no-x overrides what a parameter file says
        flag += f"/--no-{flag[2:]}" * about.saved
        given |= {"is_flag": True, "default": default}
    else:
        choice = click.Choice(about.choices, case_sensitive=False) if about.choices else None
        given["type"] = choice or (SPEC if about.file else click.UNPROCESSED)
        given["metavar"] = about.metavar or (
            "FILE[:VAR]" if about.file else None if choice else "N"
        )
        given |= {"multiple": about.repeated, "callback": convert}
        given |= {} if default in (None, ()) else {"default": default}
    return click.option(
        flag, setting.name, **given | _IN_THE_SHELL.get(setting.name, {}) | overrides
    )


def _gathering(gather: Callable[[Arguments], None]) -> Decorator:
    """Have `Subcommand` call `gather`, which changes the arguments in place."""

    def register(function: Any) -> Callback:
        function.gatherers = (*getattr(function, "gatherers", ()), gather)
        return function

    return register


def _gather_reading(arguments: Arguments) -> None:
    given = take(ReadOptions, arguments)
    given["var"], *others = dict.fromkeys(given["var"] or [None])
    classes = click.get_current_context().params.get("kind") == "category"
    arguments.update(read_options=ReadOptions(**given, classes=classes), other_vars=tuple(others))


def _gather_reading_one(arguments: Arguments) -> None:
    if len(names := list(dict.fromkeys(arguments["var"]))) > 1:
        warn(f"This command takes one --var, so only the last counts: {names[-1]}.")
    arguments["var"] = names[-1:]
    _gather_reading(arguments)
    del arguments["other_vars"]


def _gather_recipe(arguments: Arguments) -> None:
    given, saved = take(Recipe, arguments), arguments.pop("params")
    parameters = saved.parameters_for(given["method"]) if saved else {}
    parameters |= settings.parse_assignments(arguments.pop("assignments"))
    checked = settings.check_parameters(given["method"], parameters)
    arguments["recipe"] = Recipe(parameters=checked, parameter_file=saved and saved.path, **given)


def _gather_gridding(arguments: Arguments) -> None:
    arguments["gridding"] = Gridding(**take(Gridding, arguments), step=arguments.get("step"))


def _switch(key: str, *names: str, help: str) -> Decorator:
    def remember(ctx: click.Context, param: click.Parameter, value: bool) -> None:
        ctx.meta[key] = value

    return click.option(
        *names, is_flag=True, is_eager=True, expose_value=False, callback=remember, help=help
    )


def _warn_of_repeats(ctx: click.Context) -> None:
    """The last value still wins, as scripts that append to a list of defaults expect."""
    words = list(ctx.meta.get(console.WORDS, ()))
    if ctx.info_name not in words:
        return
    values, _, order = ctx.command.make_parser(ctx).parse_args(
        words[words.index(ctx.info_name) + 1 :]
    )
    for option in dict.fromkeys(order):
        takes_one = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
        if takes_one and order.count(option) > 1:
            name, last = max(option.opts, key=len), values[option.name or ""]
            warn(f"{name} is given more than once. Only the last counts: {last}.")


def _complete_assignment(
    ctx: click.Context, param: click.Parameter, incomplete: str
) -> list[CompletionItem]:
    """Complete --set in the shell, from the parameters of the method that was named before it."""
    name = ctx.params.get("method")
    known = settings.declared(name if name in METHODS else DEFAULT_METHOD)
    return [
        CompletionItem(f"{key}=", help=parameter.about.meaning)
        for key, parameter in known.items()
        if key.startswith(incomplete)
    ]


def _load_parameter_file(
    ctx: click.Context, param: click.Parameter, path: Path | None
) -> ParameterFile | None:
    """What the file holds becomes the default of each option, so the command line wins."""
    if path is None or ctx.resilient_parsing:
        return None
    saved = read_parameter_file(path)
    ctx.default_map = dict(saved.options)
    if "context_hours" in saved.options and ctx.command.name != "batch":
        warn(f"{path} is from a run with --context, which only `tecfill batch` can repeat.")
    return saved


inputs = click.argument("inputs", nargs=-1, required=True, type=FILE, metavar="IN...")
output = click.option(
    "-o",
    "--output",
    required=True,
    type=FILE,
    metavar="OUT",
    help="The file to write. Its extension sets the format.",
)
report = click.option("--report", type=FILE, metavar="FILE", help="Write a JSON report here.")
masks = declared(Selection, "observed", "domain")
verbosity = together(
    _switch(console.VERBOSE, "-v", "--verbose", help="Show more, and the traceback of an error."),
    _switch(console.QUIET, "-q", "--quiet", help="Show no warnings and no progress."),
)
reading = together(declared(ReadOptions), _gathering(_gather_reading_one))
reading_several = together(declared(ReadOptions), _gathering(_gather_reading))
gridding = together(declared(Gridding), _gathering(_gather_gridding))
solving = together(
    declared(Recipe, "method"),
    click.option(
        "--set",
        "assignments",
        multiple=True,
        metavar="KEY=VALUE",
        shell_complete=_complete_assignment,
        help="Set a parameter of the method; `tecfill methods NAME` lists them.",
    ),
    click.option(
        "--params",
        type=FILE,
        metavar="FILE",
        is_eager=True,
        callback=_load_parameter_file,
        help="Take the settings from a parameter file or an earlier report. Options given here "
        "win.",
    ),
    declared(Recipe, *(name for name in settings_of(Recipe) if name != "method")),
    _gathering(_gather_recipe),
)
filling = together(solving, reading_several, declared(Selection), declared(RunOptions), verbosity)
