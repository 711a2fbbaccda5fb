"""The conditions of `--where`, which are parsed and never evaluated."""

from __future__ import annotations

import operator
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tecfill.errors import UsageError

if TYPE_CHECKING:
    import numpy as np

_COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_FORM = re.compile(
    rf"([^<>=]*[^<>=!\s])\s*({'|'.join(_COMPARISONS)})\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
)


@dataclass(frozen=True)
class Condition:
    """A comparison of the variable [FILE:]VAR with a number."""

    variable: str
    comparison: str
    number: float

    @classmethod
    def parse(cls, text: str) -> Condition:
        """Parse a condition, refusing anything but one name, one comparison and one number.

        >>> Condition.parse("quality <= 1")
        Condition(variable='quality', comparison='<=', number=1.0)
        """
        match = _FORM.fullmatch(text.strip())
        if match is None:
            raise UsageError(
                f"--where got {text!r}. Write a variable, one of {' '.join(_COMPARISONS)} and a "
                "number, in quotes: 'quality<=1'. Repeat the option for each condition."
            )
        return cls(match[1], match[2], float(match[3]))

    def passes(self, values: np.ndarray) -> np.ndarray:
        """Test each cell. One whose value is missing passes no condition, not even `!=`."""
        return _COMPARISONS[self.comparison](values, self.number) & (values == values)
