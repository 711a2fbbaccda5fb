"""The options of a fill, each declared once, and a method's parameters from text or keywords.

To add an option, add a field here and use it where it matters. For Python, also add its keyword to
`tecfill.complete`. This module loads no numerical library.
"""

from __future__ import annotations

import dataclasses
import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tecfill.engine.registry import DEFAULT_METHOD, METHODS, find_method
from tecfill.errors import UsageError, warn
from tecfill.options import Options, Setting, option, settings_of, words_in
from tecfill.steps.io.conditions import Condition
from tecfill.steps.io.durations import Duration, duration_text

KINDS = ("plain", "positive", "angle", "category")  # the values of `Kind`, which needs numpy


def _odd_size(value: Any) -> int:
    size = int(str(value))
    if size < 1 or size % 2 == 0:
        raise ValueError(value)
    return size


def _levels(value: Any) -> tuple[float, ...]:
    levels = tuple(map(float, words_in(value)))
    if not all(0 < level < 1 for level in levels) or sorted(set(levels)) != list(levels):
        raise ValueError(value)
    return levels


def _lead(value: Any) -> str | None:
    text = duration_text(value, "--forecast")
    duration = Duration.parse(text, "--forecast")
    if duration.unit is None and not duration.number.is_integer():
        raise UsageError(f"--forecast is {text}. Give whole steps, or a length of time such as 6h.")
    return text if duration.number else None


def _condition(text: Any) -> str:
    Condition.parse(str(text))
    return text


@dataclass(frozen=True)
class Recipe(Options):
    """How to fill a field: the method, its parameters, and the options that all methods share.

    `parameters` are the method's, by name; the others keep their defaults, or the `preset`'s.
    `parameter_file` is where the settings were read, which makes it an input of the run.
    """

    method: str = option(
        DEFAULT_METHOD,
        f"One of {', '.join(METHODS)}.",
        metavar="NAME",
        choices=tuple(METHODS),
        parse=lambda name: find_method(str(name).lower()).name,
    )
    parameters: Mapping[str, Any] = field(default_factory=dict)
    parameter_file: Path | None = None
    preset: str | None = option(
        None,
        "`paper` runs a paper's method as printed, with its own settings. --set wins over it.",
        metavar="NAME",
    )
    draws: int = option(
        0, "Also write <var>_draws: N equally likely fills, for the error of a sum.", minimum=0
    )
    quantiles: tuple[float, ...] = option(
        (),
        "Also write <var>_quantiles: the values that a gap stays below with these probabilities.",
        metavar="P,P",
        parse=_levels,
        expects="a rising list of probabilities between 0 and 1, such as 0.05,0.95",
    )
    field_std: bool = option(
        False, "Also write <var>_field_std: the error of the field without its noise."
    )
    forecast: str | None = option(
        None,
        "Append this many time steps, or such as 6h, and forecast them (flag 5).",
        metavar="N|DURATION",
        parse=_lead,
    )
    kind: str | None = option(
        None,
        "What the numbers are. By default the units, standard name, palette or flag values say.",
        choices=KINDS,
    )
    max_gap: str | None = option(
        None,
        "A longer run of missing time steps stays wholly missing. Frames, or such as 3h.",
        metavar="N|DURATION",
        parse=lambda value: duration_text(value, "--max-gap"),
    )
    max_distance: float | None = option(
        None,
        "Cells further than N cells from an observation of their frame stay missing.",
        minimum=0,
    )
    inner_only: bool = option(
        False, "Gaps that touch the edge of a map, or an end of a series, stay missing."
    )
    median_filter: int | None = option(
        None,
        "Fit to the N x N median of the observed cells, wrapping in longitude.",
        parse=_odd_size,
        expects="an odd size, such as 3",
    )
    denoise: bool = option(False, "Write the model's estimate at observed cells too.")
    period: int | None = option(
        None, "Fold time into time of day x day, with N frames to a day.", minimum=2
    )
    seed: int = option(0, "The seed of every random choice (default 0).", minimum=0)
    threads: int = option(
        1,
        "By default TECFILL_THREADS, or else the CPUs that the job may use.",
        minimum=1,
        saved=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        method = find_method(self.method)
        if self.preset is not None:
            method.preset(self.preset)
        for name in ("draws", "quantiles", "field_std"):
            if getattr(self, name) and not method.error_bars:
                raise UsageError(
                    f"{self.method} has no model of its errors, which "
                    f"{settings_of(Recipe)[name].flag} needs. Use --method auto."
                )

    def method_parameters(self) -> Any:
        """Build the method's own dataclass of parameters, refusing wrong names and values."""
        method = find_method(self.method)
        preset = method.preset(self.preset) if self.preset else {}
        return method.parameters(**check_parameters(self.method, {**preset, **self.parameters}))

    def file_parameters(self) -> dict[str, str]:
        """Return the FILE[:VAR] of each parameter that was given one."""
        known = declared(self.method)
        given = check_parameters(self.method, self.parameters)
        return {key: value for key, value in given.items() if value and known[key].about.file}

    def as_settings(self) -> dict[str, Any]:
        """Return the entries of a parameter file, with every parameter spelled out."""
        return super().as_settings() | {"parameters": dataclasses.asdict(self.method_parameters())}


@dataclass(frozen=True, kw_only=True)
class Selection(Options):
    """Which cells of the input are filled, and which other arrays help.

    `other_vars` are the names of a repeated --var after the first, which is in `ReadOptions`.
    A batch sets `up_to_day`: the background's files that one day may see, and when that day ends.
    """

    observed: str | None = option(
        None, "Non-zero where a value is real, for formats without NaN.", file="field"
    )
    domain: str | None = option(
        None,
        "Non-zero where the field exists. Other cells are not used, filled or changed.",
        file="field",
    )
    holes: str | None = option(
        None, "Non-zero where a value is to be replaced: the opposite of --observed.", file="field"
    )
    where: tuple[str, ...] = option(
        (),
        "Only cells that pass count as observed; also < == != >= >.",
        metavar="'VAR<=N'",
        parse=_condition,
        repeated=True,
    )
    step: str | None = option(
        None,
        "The record's true step, such as 30min. Absent steps are inserted and filled.",
        metavar="DURATION",
        parse=lambda value: None if value == "" else duration_text(value, "--step"),
    )
    covariates: tuple[str, ...] = option(
        (),
        "A related variable that helps and is not filled. It may have gaps, or lack axes.",
        flag="--covariate",
        metavar="[FILE:]VAR",
        repeated=True,
    )
    background: tuple[str, ...] = option(
        (),
        "Another estimate of the same field, on any grid, step and level: a model, a coarser "
        "product, or earlier days. Withheld cells decide how far it is trusted.",
        file="field",
        repeated=True,
    )
    other_vars: tuple[str, ...] = ()
    up_to_day: tuple[tuple[str, ...], float] | None = None

    @classmethod
    def saved_keys(cls) -> tuple[str, ...]:
        """Return the names in a parameter file, which include `other_vars`."""
        return (*super().saved_keys(), "other_vars")

    @property
    def selection(self) -> dict[str, Any]:
        """The fields of this class alone, as keywords for `open_planes`. Requests add others."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(Selection)}


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """How a run is cut up and spread over workers, and what it writes beside the values."""

    window: int | None = option(
        None,
        "Solve in overlapping windows of this many frames; 0 solves the record whole. By default, "
        "records of several days and those that do not fit in memory get windows.",
        metavar="FRAMES",
        minimum=0,
    )
    tile: int | None = option(
        None,
        "Solve in overlapping tiles of this many cells a side; 0 for none. By default, maps that "
        "do not fit in memory get tiles.",
        metavar="CELLS",
        minimum=0,
    )
    parts: bool = option(
        False, "Also write the method's parts, such as global and local, or U, S and V."
    )
    flag_columns: bool = option(
        False,
        "In a table that is written, add <column>_flag, <column>_std and any quantiles after the "
        "last column.",
    )
    scheduler: str | None = option(
        None,
        "Run on the workers of this dask.distributed scheduler.",
        metavar="ADDRESS",
        saved=False,
    )


def declared(method: str) -> Mapping[str, Setting]:
    """Return the parameters of a method by name, in the order of declaration."""
    return settings_of(find_method(method).parameters)


def parse_method(text: str) -> tuple[str, dict[str, str]]:
    """Split NAME[:KEY=VALUE]... into the method's name and its parameters, still as text.

    >>> parse_method("SH:degree=6:damping=0")
    ('sh', {'degree': '6', 'damping': '0'})
    """
    name, *assignments = re.split(r":(?=[\w-]+=)", text)
    return name.strip().lower(), parse_assignments(assignments)


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Split each `--set KEY=VALUE` into its key and its value, which stays text."""
    parsed: dict[str, str] = {}
    for assignment in assignments:
        key, sign, value = assignment.partition("=")
        if not sign:
            raise UsageError(f"--set got {assignment!r}. Write it as KEY=VALUE.")
        key = key.strip().replace("-", "_")
        if parsed.get(key, value) != value:
            warn(f"--set gives {key} more than once. Only the last counts: {value}.")
        parsed[key] = value
    return parsed


def check_parameters(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the given parameters to their declared types, refusing wrong names and values."""
    known = declared(method)
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise UsageError(
                f"{method} has no parameter {key!r}.{hint} Its parameters: "
                f"{', '.join(known) or 'none'}."
            )
    return {
        key: None if _is_unset(known[key], value) else known[key].convert(value)
        for key, value in given.items()
    }


def _is_unset(setting: Setting, value: Any) -> bool:
    """Whether the value leaves the choice to the method, as None, "none" and "auto" do."""
    word = value.strip().lower() if isinstance(value, str) else None
    is_word = word in ("none", "auto") and word not in setting.about.choices
    return setting.optional and (value is None or is_word)
