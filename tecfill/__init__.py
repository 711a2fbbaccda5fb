"""Fill the gaps in TEC maps and other gridded data.

The names here are imported on first use, so that the command line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tecfill.errors import DataError, TecfillError, TecfillWarning, UsageError
from tecfill.version import __version__ as __version__

if TYPE_CHECKING:
    from tecfill.api import Completions, compare, complete, grid, mask, read, sample, sh_fit, write
    from tecfill.field import Field, Flag
    from tecfill.steps.fill.completion import Completion
    from tecfill.steps.score.evaluation import evaluate
    from tecfill.steps.sh_fit import HarmonicFit

__all__ = [
    "Completion",
    "Completions",
    "DataError",
    "Field",
    "Flag",
    "HarmonicFit",
    "TecfillError",
    "TecfillWarning",
    "UsageError",
    "compare",
    "complete",
    "evaluate",
    "grid",
    "mask",
    "read",
    "sample",
    "sh_fit",
    "write",
]
_HOMES = {
    **dict.fromkeys(("compare", "complete", "grid", "mask", "read", "sample"), "api"),
    **dict.fromkeys(("sh_fit", "write", "Completions"), "api"),
    "HarmonicFit": "steps.sh_fit",
    "Completion": "steps.fill.completion",
    "evaluate": "steps.score.evaluation",
    "Field": "field",
    "Flag": "field",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tecfill' has no attribute {name!r}")
    return getattr(import_module(f"tecfill.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
