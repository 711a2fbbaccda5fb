"""Fill the gaps in TEC maps and other gridded data.

`complete` fills xarray, pandas or NumPy data, and `complete_points` maps scattered measurements.
`mask`, `evaluate` and `compare` test how well that works, and `methods` lists the ways to do it.

>>> import tecfill
>>> tecfill.complete([1.0, float("nan"), 3.0], "linear").values.tolist()
[1.0, 2.0, 3.0]
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tecfill.errors import DataError, TecfillError, TecfillWarning, UsageError
from tecfill.version import __version__ as __version__

# These names are imported on first use, so that the command line starts without numpy.
if TYPE_CHECKING:
    from tecfill.api import (
        Completions,
        compare,
        complete,
        complete_points,
        grid,
        mask,
        methods,
        read,
        sample,
        sample_slant,
        sh_fit,
        write,
    )
    from tecfill.axis import Axis, Role
    from tecfill.field import Field, Flag, Kind, Layout
    from tecfill.formats.product import Layer
    from tecfill.steps.fill.completion import Completion
    from tecfill.steps.io.method_info import MethodInfo
    from tecfill.steps.points.gridding import Binned
    from tecfill.steps.sample.sampling import Samples
    from tecfill.steps.sample.sights import SlantSamples
    from tecfill.steps.score.evaluation import evaluate
    from tecfill.steps.sh_fit import HarmonicFit

__all__ = [  # noqa: RUF022 (the order of the manual)
    "complete", "complete_points", "methods", "mask", "evaluate", "compare", "grid", "sample",
    "sample_slant", "sh_fit", "read", "write",
    "Completion", "Completions", "Binned", "Samples", "SlantSamples", "HarmonicFit", "MethodInfo",
    "Field", "Layout", "Axis", "Role", "Kind", "Flag", "Layer",
    "TecfillError", "DataError", "UsageError", "TecfillWarning",
]  # fmt: skip
_HOMES = {  # of the names that are not in `api`
    **dict.fromkeys(("Axis", "Role"), "axis"),
    **dict.fromkeys(("Field", "Flag", "Kind", "Layout"), "field"),
    "Layer": "formats.product",
    "Completion": "steps.fill.completion",
    "MethodInfo": "steps.io.method_info",
    "Binned": "steps.points.gridding",
    "Samples": "steps.sample.sampling",
    "SlantSamples": "steps.sample.sights",
    "evaluate": "steps.score.evaluation",
    "HarmonicFit": "steps.sh_fit",
}

if not TYPE_CHECKING:  # so that a type checker reports a mistyped name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'tecfill' has no attribute {name!r}")
        return getattr(import_module(f"tecfill.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
