"""The errors that users are meant to see. Each names the value found and the remedy."""

import warnings
from collections.abc import Iterable


class TecfillError(Exception):
    """The base of all errors that are caused by the input or the options, and not by a bug."""


class DataError(TecfillError):
    """A file or an array cannot be used, or cannot be written. The command exits with 1."""


class UsageError(TecfillError):
    """An option or a parameter is wrong. The command exits with 2."""


class TecfillWarning(UserWarning):
    """Something that the user should know, in a run that still gives a result."""


def warn(text: str) -> None:
    """Issue a `TecfillWarning`, which the command prints once and records in the report."""
    warnings.warn(text, TecfillWarning, stacklevel=3)


def shape_text(shape: Iterable[int]) -> str:
    """Format a shape for a message, as in 288 x 180 x 360."""
    return " x ".join(map(str, shape))
