"""What `--params` reads: a parameter file, or the settings in an earlier report."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tecfill.errors import DataError, UsageError
from tecfill.formats.read_options import ReadOptions
from tecfill.options import settings_of
from tecfill.steps.io.settings import Recipe, RunOptions, Selection
from tecfill.steps.points.request import Gridding
from tecfill.version import SCHEMA_VERSION

_SAVED = (Recipe, ReadOptions, Selection, RunOptions, Gridding)


@dataclass(frozen=True)
class ParameterFile:
    """The saved options, as text under the names of their fields, and the method's parameters."""

    path: Path
    options: Mapping[str, Any]
    parameters: Mapping[str, Any]

    def parameters_for(self, method: str) -> dict[str, Any]:
        """Return the saved parameters, or refuse if they are those of another method."""
        saved = str(self.options.get("method", method)).lower()
        if self.parameters and saved != method:
            raise UsageError(
                f"{self.path} holds parameters of {saved}, but --method is {method}. Leave out "
                "one of the two options."
            )
        return dict(self.parameters)


def read_parameter_file(path: Path) -> ParameterFile:
    """Read a parameter file, or the `settings` of a report, refusing unknown keys."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}. Check the name after --params.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not JSON ({error}). Give a parameter file.") from error
    saved = content.get("settings", content) if isinstance(content, dict) else None
    if not isinstance(saved, dict) or not isinstance(saved.get("parameters", {}), dict):
        raise DataError(f'{path} must hold an object like {{"method": ..., "parameters": {{}}}}.')
    if content.get("schema_version", SCHEMA_VERSION) != SCHEMA_VERSION:
        raise DataError(
            f"{path} has schema_version {content['schema_version']!r}, and this tecfill reads "
            f"{SCHEMA_VERSION}. Use the version that wrote it."
        )
    if "command" in saved:
        raise DataError(
            f"{path} is a report that holds no settings. Give a parameter file, or a report of "
            "complete, batch (of one input) or compare."
        )
    keys = [key for group in _SAVED for key in group.saved_keys()]
    unknown = [key for key in saved if key not in (*keys, "parameters", "schema_version")]
    if unknown:
        raise DataError(
            f"{path} has the unknown setting {unknown[0]!r}. A parameter file may hold: "
            f"parameters, {', '.join(keys)}."
        )
    options = {key: _as_text(saved[key]) for key in keys if saved.get(key) is not None}
    if "var" in options:  # the command line has one option for all of them
        names = (options["var"], options.pop("other_vars", []))
        options["var"] = [name for given in names for name in _listed(given)]
    for group in _SAVED:
        repeated = [key for key, each in settings_of(group).items() if each.about.repeated]
        options |= {key: _listed(options[key]) for key in repeated if key in options}
    if content.get("context_hours") is not None:
        options["context_hours"] = _as_text(content["context_hours"])
    return ParameterFile(path, options, saved.get("parameters", {}))


def _listed(value: str | list[str]) -> list[str]:
    return [value] if isinstance(value, str) else value


def _as_text(value: Any) -> str | list[str]:
    """Spell a value as on the command line, so that it gets the same checks as a typed one."""
    return [str(item) for item in value] if isinstance(value, list) else str(value)
