"""The description of a method that `tecfill methods NAME` prints and Python returns."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tecfill.engine.registry import find_method
from tecfill.steps.io.settings import declared


@dataclass(frozen=True, repr=False)
class MethodInfo:
    """What a method is and what it takes. Printing it gives the meaning of each parameter.

    Attributes
    ----------
    name, summary : str
        Its name for `complete`, and one line on what it does.
    parameters : dict
        The default of each parameter. None is worked out from the data.
    presets : dict
        The parameters that each preset sets.
    error_bars : bool
        Whether its fills have a standard deviation, and so may have draws.
    citation : str
        The paper to cite; empty if there is none.
    """

    name: str
    summary: str
    parameters: Mapping[str, Any]
    presets: Mapping[str, Mapping[str, Any]]
    error_bars: bool
    citation: str

    @classmethod
    def of(cls, name: str) -> MethodInfo:
        """Describe the method of this name, which imports its code."""
        method = find_method(name)
        defaults = {key: each.default for key, each in declared(name).items()}
        presets = {key: method.preset(key) for key in method.presets}
        return cls(name, method.summary, defaults, presets, method.error_bars, method.citation)

    def __repr__(self) -> str:
        lines = [f"{self.name}: {self.summary}\n"]
        lines += [_entry(*each.entry) for each in declared(self.name).values()]
        lines += [] if self.parameters else ["It has no parameters."]
        for preset, values in self.presets.items():
            settings = (f"{key}={_as_typed(value)}" for key, value in values.items())
            lines.append(_entry(f"\n--preset {preset} sets", " ".join(settings)))
        lines += [_entry("\nCite", f"{self.citation}.")] if self.citation else []
        return "\n".join(lines)


def _entry(term: str, text: str) -> str:
    return f"{term}\n{textwrap.indent(textwrap.fill(text, 76), '    ')}"


def _as_typed(value: object) -> str:
    """Spell a value as --set would take it."""
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value).lower()
