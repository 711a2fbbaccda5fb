"""Read and write files of any format."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tecfill import formats
from tecfill.api.filling import Completions
from tecfill.field import Field
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions
from tecfill.runtime.resources import default_memory
from tecfill.steps.fill.arrays import (
    Data,
    Names,
    as_field,
)
from tecfill.steps.io.output import refuse_overwriting, write_products
from tecfill.version import __version__

if TYPE_CHECKING:
    pass


def read(
    path: str | os.PathLike[str],
    var: str | None = None,
    *,
    axes: Names | None = None,
    missing_value: float | str | Sequence[float | str] | Mapping[str, Any] = (),
    size: tuple[int, int] | None = None,
    pix_fmt: str = "yuv420p",
    decimal: str | None = None,
    date_order: str | None = None,
    header: int | None = None,
    names: Names | None = None,
    column: Mapping[str, str] | Names = (),
    date_format: str | None = None,
    sheet: str | None = None,
) -> Field:
    """Read one array from a file of any format.

    Parameters
    ----------
    path : str or Path
        The file, or a folder of files that are joined along time.
    var : str, optional
        The variable, dataset, column or plane, where the file has several.
    axes : str or list of str, optional
        The role of each axis, such as "time,lat,lon", where the file does not say.
    missing_value : float, str, a list of them, or dict
        More numbers that mark a gap, or words in a table. {"WVHT": 99} holds for one column.
    size : (width, height), optional
        The frame size of raw YUV.
    pix_fmt : str
        The pixel format of raw YUV, as ffmpeg names it.
    decimal : {".", ","}, optional
        The decimal mark of a text file that could have either.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a text file whose dates leave it open.
    header : int, optional
        The line of a table, from 1, that has the names. 0 says that none has.
    names : str or list of str, optional
        The names of a table's columns. End with "..." to name only the first ones.
    column : dict, str or list of str
        The column of each role, as in {"year": "a", "doy": "b"} or ["year=a", "doy=b"].
    date_format : str, optional
        How a table's dates are written, as for `strptime`.
    sheet : str, optional
        The sheet of a workbook.

    Returns
    -------
    Field
        Float `values` with NaN in the gaps, and their `axes`.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/level.npy", [1, -999, 3])
    ...     read(f"{folder}/level.npy", missing_value=-999).values.tolist()
    [1.0, nan, 3.0]
    """
    given = ReadOptions.among(locals())
    given.update(missing_values=missing_value, columns=column)
    options = ReadOptions(**given, max_bytes=default_memory())
    return formats.read(Path(path), options)


def write(path: str | os.PathLike[str], data: Data | Completions) -> None:
    """Write data in the format that the extension names. The file appears whole or not at all.

    Parameters
    ----------
    path : str or Path
        The file to write. It must not be the one that the data was read from.
    data : Completion, Completions or other data
        A result brings its flags, standard deviations and the like, where the format holds them.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from tecfill import complete
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write(f"{folder}/filled.nc", complete([1, np.nan, 3], "linear"))
    ...     read(f"{folder}/filled.nc", "data_flag").values.tolist()
    [0.0, 1.0, 0.0]
    """
    products = []
    for each in data.values() if isinstance(data, Completions) else [data]:
        field = as_field(each)
        origin = field.layout.origin
        refuse_overwriting([Path(path)], [origin.path if origin else None])
        is_result = isinstance(getattr(each, "field", None), Field)
        layers = getattr(each, "layers", None) if is_result else None
        products.append(Product.of(field, layers, f"written by tecfill {__version__}"))
    write_products(Path(path), products)
