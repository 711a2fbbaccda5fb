"""Turn the keywords of a call into the settings that the steps take."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from tecfill.errors import UsageError
from tecfill.options import settings_of
from tecfill.runtime.resources import default_threads
from tecfill.steps.fill.arrays import Data
from tecfill.steps.io.settings import (
    KINDS,
    Recipe,
    RunOptions,
    check_parameters,
    declared,
    parse_method,
)

Mask: TypeAlias = "Data | str | os.PathLike[str]"  # data, a variable's name, or a file's Path
Backgrounds: TypeAlias = "Mask | Sequence[Mask] | Mapping[str, Mask] | None"


def recipe_of(
    keywords: Mapping[str, Any], parameters: Mapping[str, Any]
) -> tuple[Recipe, dict[str, Data]]:
    """Build the recipe of a call, and set aside the parameters that were given data for a file."""
    method, in_name = parse_method(str(keywords["method"]))
    known, parameters = declared(method), {**in_name, **parameters}
    chosen = Recipe.among(keywords)
    chosen.update(method=method, threads=threads_or_default(keywords["threads"]))
    if "kind" in known and chosen.get("kind") not in (None, *KINDS):
        parameters["kind"] = chosen.pop("kind")  # release 1's spelling of "tmac:kind=video"
    for key in parameters:
        if key in settings_of(RunOptions) and key not in known:
            raise UsageError(
                f"{key} is an option for files, and Python fills data whole, in memory. Leave it "
                f"out, or run `tecfill complete {settings_of(RunOptions)[key].flag}`."
            )
    arrays = {}
    for key, value in parameters.items():
        if (
            key in known
            and known[key].about.file
            and not isinstance(value, str | os.PathLike | None)
        ):
            parameters[key], arrays[f"<{key}>"] = f"<{key}>", value
    return Recipe(parameters=check_parameters(method, parameters), **chosen), arrays


def threads_or_default(threads: int | None) -> int:
    """Return the threads that were asked for, or else those that the process may use."""
    return default_threads() if threads is None else threads
