"""Which methods `compare` runs, and how. This module loads no numerical library."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from tecfill.engine.registry import find_method
from tecfill.errors import UsageError
from tecfill.options import Options, option, settings_of
from tecfill.steps.io.settings import Recipe, check_parameters, declared, parse_method

if TYPE_CHECKING:
    from tecfill.axis import Axis
    from tecfill.field import Layout

# A comparison takes the other options of a recipe, and gives them to every method alike.
_NOT_SHARED = ("method", "preset", "draws", "quantiles", "field_std", "denoise", "forecast")
SHARED_OPTIONS = tuple(name for name in settings_of(Recipe) if name not in _NOT_SHARED)


@dataclass(frozen=True)
class ValidationOptions(Options):
    """Which methods to rank, and how to withhold cells from them.

    `base` has the settings that all methods share. Each of `parameters` goes to every method that
    has a parameter of that name.
    """

    methods: tuple[str, ...] = option(
        (),
        "A method to run, with parameters of its own. By default auto, the published and "
        "customary methods that suit the axes, linear and nearest.",
        flag="--method",
        metavar="NAME[:KEY=VALUE]...",
        repeated=True,
    )
    parameters: Mapping[str, Any] = field(default_factory=dict)
    base: Recipe = field(default_factory=Recipe)
    holdout: str = option(
        "gaps",
        "Withhold cells in the shapes of the real gaps, in blocks, or scattered.",
        choices=("gaps", "blocks", "random"),
    )
    share: float = option(
        0.2, "The share of the observed cells that a fold withholds.", metavar="P", above=0, below=1
    )
    folds: int = option(3, "How many times to withhold and fill.", minimum=1)
    metric: str = option(
        "rse",
        "Rank and tune by squared errors, by absolute ones, or by the whole distribution.",
        choices=("rse", "nmae", "crps"),
    )
    tune: bool = option(False, "Also search each method's main weights.", saved=False)
    preset: str | None = option(
        None, "Use this preset for every method that has it.", metavar="NAME"
    )

    def recipes(self, layout: Layout) -> dict[str, Recipe]:
        """Return a recipe for each method, by its label. By default, those that suit the axes."""
        recipes, unused = {}, dict(self.parameters)
        for text in self.methods or usual_methods(layout.axes, self.base.period):
            method, own = parse_method(text)
            shared = {k: v for k, v in self.parameters.items() if k in declared(method)}
            unused = {k: v for k, v in unused.items() if k not in shared}
            label = method + "".join(text.partition(":")[1:])
            recipes[label] = replace(
                self.base,
                method=method,
                parameters=check_parameters(method, shared | own),
                preset=self.preset if self.preset in find_method(method).presets else None,
            )
        if self.preset is not None and not any(recipe.preset for recipe in recipes.values()):
            raise UsageError(f"None of {', '.join(recipes)} has the preset {self.preset!r}.")
        if unused:
            raise UsageError(
                f"None of {', '.join(recipes)} has the parameter {next(iter(unused))!r}. "
                "`tecfill methods NAME` lists a method's parameters."
            )
        return recipes


def usual_methods(axes: Sequence[Axis], period: int | None) -> list[str]:
    """List auto, the published and the customary methods for such axes, linear and nearest.

    Records of stations are usually filled from their mean cycle or by LRTC-TNN, and maps in time
    by DINEOF.
    """
    from tecfill.axis import Role

    roles = [axis.role for axis in axes if axis.size > 1]
    if Role.LATITUDE in roles and Role.LONGITUDE in roles:
        published = "vista"
    elif period is not None or Role.DAY in roles:
        published = "srtftv"
    elif roles == [Role.UNORDERED] * 2:
        published = "isvd"
    elif len(roles) == 3 and Role.CHANNEL not in roles:
        published = "smf-lrtc"
    else:
        published = "glskf"
    spatial = sum(role in (Role.SPACE, Role.LATITUDE, Role.LONGITUDE) for role in roles)
    customary = []
    if Role.TIME in roles and spatial < 2 and Role.CHANNEL not in roles:
        customary = ["lrtc-tnn", "seasonal"] if len(roles) > 1 or period else ["seasonal"]
    elif Role.TIME in roles and len(roles) == 3 and spatial == 2:
        customary = ["dineof"]
    return ["auto", published, *customary, "linear", "nearest"]
