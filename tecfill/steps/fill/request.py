"""What one run of `tecfill complete` is asked to do, and which files that involves."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tecfill import formats
from tecfill.errors import UsageError
from tecfill.formats.product import requested_layers
from tecfill.formats.source import ReadOptions, Source
from tecfill.steps.fill.context import Context
from tecfill.steps.io.conditions import Condition
from tecfill.steps.io.inputs import Plane, open_planes
from tecfill.steps.io.output import files_of
from tecfill.steps.io.settings import Recipe, RunOptions, Selection
from tecfill.steps.io.side_arrays import file_of


@dataclass(frozen=True)
class Request(RunOptions, Selection):
    """The options of `tecfill complete`, by their names. `command` is for the file's history."""

    inputs: tuple[Path, ...]
    output: Path
    recipe: Recipe = field(default_factory=Recipe)
    read_options: ReadOptions = field(default_factory=ReadOptions)
    layers: Path | None = None
    report: Path | None = None
    context: Context | None = None
    command: str = "tecfill complete"

    @property
    def own_sources(self) -> list[tuple[str, Path]]:
        """The input, and the files that its options name, each with the part that it plays."""
        named: list[tuple[str, Path | str | None]] = [("data", path) for path in self.inputs]
        named += [("observed", self.observed), ("domain", self.domain), ("holes", self.holes)]
        named += [("where", file_of(Condition.parse(text).variable)) for text in self.where]
        named += [("covariate", file_of(spec)) for spec in self.covariates]
        named += [("background", spec) for spec in (self.up_to_day or [self.background])[0]]
        named += self.recipe.file_parameters().items()
        return [(role, file) for role, given in named if given for file in files_of(given)]

    @property
    def sources(self) -> list[tuple[str, Path]]:
        """Every file whose content decides the result, the neighbours in time included."""
        context = self.context or Context(0)
        named = [("context", path) for path in context.neighbours]
        named += [("continued", path) for path in context.outputs]
        return self.own_sources + [(role, file) for role, path in named for file in files_of(path)]

    @property
    def protected(self) -> list[Path | None]:
        """The files that must not be overwritten."""
        return [self.recipe.parameter_file, *self.inputs, *(file for _, file in self.sources)]

    @property
    def destinations(self) -> list[Path]:
        """The files that are written."""
        return self.outputs + ([self.report] if self.report else [])

    @property
    def outputs(self) -> list[Path]:
        """The files that get the result: the output, and that of --layers if there is one."""
        return [self.output, *([self.layers] if self.layers else [])]

    @property
    def settings(self) -> dict[str, Any]:
        """All that `--params` needs to repeat the run."""
        return self.recipe.as_settings() | self.read_options.as_settings() | self.as_settings()

    def open(self, *paths: Path, source: Source | None = None) -> list[Plane]:
        """These files, or a `source` that stands for them, read as the request says."""
        options = self.read_options
        return open_planes(paths, options, recipe=self.recipe, source=source, **self.selection)

    def check(self) -> None:
        """Refuse options that are wrong or do not go together, which takes no look at any file."""
        writer, holder = formats.writer_for(self.output), self.layers or self.output
        in_columns = {"quantiles"} if self.flag_columns else set()
        extras = self.layers or self.parts or requested_layers(self.recipe).keys() - in_columns
        if extras and not formats.writer_for(holder).holds_layers:
            raise UsageError(
                f"{holder} can hold only one array, and so no flags, errors, draws or parts. Give "
                "--layers a name that ends in .nc, .h5, .npz or .mat."
            )
        if self.flag_columns and not writer.is_table:
            raise UsageError(
                f"--flag-columns is for a table, and {self.output} is none. Leave it out."
            )
        if self.parts and self.recipe.forecast:
            raise UsageError("--parts describes the fill alone. Leave out --forecast.")
        if self.parts and (self.window or self.tile or self.context):
            raise UsageError(
                "--parts needs the record whole. Leave out --window, --tile and --context."
            )
