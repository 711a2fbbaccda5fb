"""The functions that `import tecfill` offers, which do on data in memory what the commands do.

`data` may be an xarray or pandas object, whose coordinates are used; a `Field` from `read`; the
result of another function here; or a plain array. It is never changed.

A keyword that is also an option of a command is declared once, as a field of `Recipe`, `Selection`,
`ReadOptions` or `Gridding`. Each function hands its `locals()` to those classes, which pick their
own keywords and check them.
"""

from tecfill.api.files import read, write
from tecfill.api.filling import Completions, complete, methods, sh_fit
from tecfill.api.points import complete_points, grid, sample, sample_slant
from tecfill.api.scoring import compare, mask

__all__ = [
    "Completions", "compare", "complete", "complete_points", "grid", "mask", "methods", "read",
    "sample", "sample_slant", "sh_fit", "write",
]  # fmt: skip
