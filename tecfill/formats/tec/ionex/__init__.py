"""IONEX 1.0 and 1.1 (Schaer, Gurtner and Feltens 1998): TEC maps as text in fixed columns."""

from __future__ import annotations

import posixpath
from pathlib import Path

import numpy as np

from tecfill.field import Field, Layout, Origin
from tecfill.formats import text
from tecfill.formats.packing import with_gaps
from tecfill.formats.source import ReadOptions, Source
from tecfill.formats.tec.ionex.parsing import parse, stated_shell
from tecfill.formats.tec.ionex.writing import check, write
from tecfill.formats.tec.maps import map_axes, unknown_variable
from tecfill.formats.units import TEC_ATTRS
from tecfill.roles import settle_roles

__all__ = ["check", "open_sources", "sniff", "write"]


def sniff(path: Path, head: bytes) -> bool:
    """Recognise IONEX by the label of its first line, even when compressed."""
    return "IONEX VERSION" in text.head_text(head).upper().replace("\xa0", " ")


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Open the TEC maps as `tec`, or the RMS maps as `tec_std`.

    The RMS of a smooth fit is no measure of each cell's own noise, so it is not `Field.errors`.
    """
    content = parse(path, options)
    maps = {"tec": content.tec} | ({} if content.rms is None else {"tec_std": content.rms})
    wanted = posixpath.basename(options.var or "tec")
    name = "tec_std" if wanted.lower() == "rms" else wanted.lower()
    if name not in maps:
        raise unknown_variable(path, wanted, list(maps))
    axes = map_axes(content.times, content.latitudes, content.longitudes)
    axes = settle_roles(axes, options.axes)
    attrs = TEC_ATTRS if name == "tec" else {**TEC_ATTRS, "long_name": "RMS error of TEC"}
    attrs = attrs | stated_shell(content.header).attrs
    details = {"axes": axes, "header": content.header, "exponent": content.exponent}
    layout = Layout(name, axes, attrs, np.dtype(np.float32), origin=Origin(path, "ionex", details))
    stored = [value * 10.0**content.exponent for value in options.missing_values]
    return [Source.of(Field(with_gaps(maps[name], stored), layout))]
