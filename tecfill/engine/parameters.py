"""How a method declares its parameters: a frozen dataclass whose fields come from `parameter`."""

from __future__ import annotations

from typing import Any

from tecfill.options import option


def parameter(default: Any, meaning: str, **about: Any) -> Any:
    """Declare a field of type bool, int, float, str, or a tuple of one of them.

    `about` takes the fields of `tecfill.options.About`. With `| None` in the field's type, None
    leaves the value to the method. The content of a `file` parameter reaches the method in
    `Problem.arrays`. `compare --tune` searches the parameters in the order of declaration.
    """
    return option(default, meaning, **about)
