"""Write IONEX 1.0. `<var>_std` becomes the RMS maps, and an input's height maps are kept."""

from __future__ import annotations

import gzip
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from tecfill.errors import DataError, warn
from tecfill.field import Flag, Layout
from tecfill.formats.dates import date_of
from tecfill.formats.joining import parts_of, place
from tecfill.formats.product import ERRORS_LAYER, Piece, Product
from tecfill.formats.source import ReadOptions
from tecfill.formats.tec.ionex.parsing import ASSUMED_HEIGHT, GAP, WIDTH, parse
from tecfill.formats.tec.maps import as_maps, map_positions, tecu_per_unit
from tecfill.formats.tec.shell import USUAL_HEIGHT, Shell

_PER_LINE = 16
_LOWEST, _HIGHEST = -9999, 99999
_USUAL_EXPONENT = -1
_DEFAULT_HEADER = (
    ("     1.0            IONOSPHERE MAPS     GNS", "IONEX VERSION / TYPE"),
    *(("", label) for label in ("EPOCH OF FIRST MAP", "EPOCH OF LAST MAP", "INTERVAL")),
    ("", "# OF MAPS IN FILE"),
    ("  NONE", "MAPPING FUNCTION"),
    ("     0.0", "ELEVATION CUTOFF"),
    ("", "OBSERVABLES USED"),
    ("  6371.0", "BASE RADIUS"),
    ("     2", "MAP DIMENSION"),
    (ASSUMED_HEIGHT, "COMMENT"),
    (f"  {USUAL_HEIGHT:6.1f}{USUAL_HEIGHT:6.1f}   0.0", "HGT1 / HGT2 / DHGT"),
    *(("", label) for label in ("LAT1 / LAT2 / DLAT", "LON1 / LON2 / DLON", "EXPONENT")),
)


@dataclass(frozen=True, eq=False)
class _IonexGrid:
    """A field's grid in IONEX order: north to south, west to east, with the seam repeated.

    IONEX allows either direction, but RTKLIB finds no map if an axis falls to an end above 0, or
    rises to one below 0. Such an axis is reversed. `rows` and `columns`
    are the indices to take from the field.
    """

    positions: list[int]
    times: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    latitudes: np.ndarray
    longitudes: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> _IonexGrid:
        positions = map_positions(layout, "IONEX")
        time, latitude, longitude = (layout.axes[index] for index in positions)
        if longitude.frame == "local_time":
            raise DataError("IONEX holds maps in longitude, not local time. Write NetCDF instead.")
        rows = np.argsort(-latitude.positions)
        degrees = np.unwrap(longitude.positions.round(3), period=360)
        if longitude.period:
            degrees, columns = np.unique(((degrees + 180) % 360 - 180).round(3), return_index=True)
            degrees, columns = np.append(degrees, degrees[0] + 360), np.append(columns, columns[0])
            if layout.format == "ionex":  # keep both seam columns, which may differ
                degrees, columns = longitude.positions, np.arange(longitude.size)
        else:
            degrees, columns = np.sort(degrees), np.argsort(degrees)
        times = np.round(np.asarray(time.unix_seconds()))
        if (np.diff(np.sort(times)) == 0).any():
            raise DataError(
                "IONEX gives times to the second, and two maps share one. Write NetCDF."
            )
        if latitude.positions.min() > 0:
            rows = rows[::-1]
        if (degrees[-1] - degrees[0]) * degrees[-1] < 0:
            degrees, columns = degrees[::-1], columns[::-1]
        latitudes = _regular("latitudes", latitude.positions[rows])
        return cls(positions, times, rows, columns, latitudes, _regular("longitudes", degrees))

    def arrange(self, values: np.ndarray) -> np.ndarray:
        order = np.argsort(self.times)
        return as_maps(values, self.positions)[np.ix_(order, self.rows, self.columns)]


def _regular(name: str, degrees: np.ndarray) -> np.ndarray:
    tenths = np.round(degrees * 10)
    if not np.allclose(degrees * 10, tenths, atol=0.01) or len(set(np.diff(tenths))) > 1:
        raise DataError(
            f"IONEX needs {name} evenly spaced in tenths of a degree, and these start "
            f"{', '.join(f'{value:g}' for value in degrees[:3])}. Write NetCDF instead."
        )
    return tenths / 10 + 0.0


def check(layouts: Sequence[Layout]) -> None:
    """Refuse a grid or times that IONEX cannot state."""
    if len(layouts) > 1:
        raise DataError("IONEX holds one variable. Fill one at a time, or write NetCDF.")
    _IonexGrid.of(layouts[0])


def write(path: Path, products: Sequence[Product]) -> None:
    """Write all maps at once, in TECU, compressed if the name ends in .gz or .Z."""
    (product,) = products
    layout, piece, grid = product.layout, product.whole(), _IonexGrid.of(product.layout)
    factor, (own_rms, heights) = tecu_per_unit(layout, "IONEX"), _other_maps(layout)
    if factor != 1:
        piece = replace(piece, values=piece.values.astype(np.float64) * factor)
    maps = {"TEC": piece.values, "RMS": _rms(piece, factor, own_rms), "HEIGHT": heights}
    arranged = {kind: grid.arrange(each) for kind, each in maps.items() if each is not None}
    details = layout.origin.details if layout.origin and layout.format == "ionex" else {}
    exponent = _exponent(list(arranged.values()), details.get("exponent", _USUAL_EXPONENT))
    _warn_of_rounding(path, piece, exponent)
    # RTKLIB takes a TEC of 0 for a gap, and drops the satellite. An estimate can bear one step.
    vanishes = grid.arrange(_estimated(piece)) & (np.abs(arranged["TEC"]) <= 10.0**exponent / 2)
    arranged["TEC"] = np.where(vanishes, 10.0**exponent, arranged["TEC"])
    if "RMS" in arranged:  # readers would take an error that is rounded to 0 for an exact value
        rms = arranged["RMS"]
        arranged["RMS"] = np.where(rms > 0, np.maximum(rms, 10.0**exponent), rms)
    header = _header(grid, exponent, Shell.of(layout.attrs), details.get("header"), product.history)
    height = next((line[2:8] for line in header if line[60:].startswith("HGT1")), " 450.0")
    blocks = [line for item in arranged.items() for line in _maps(*item, grid, exponent, height)]
    lines = [*header, *blocks, _record("", "END OF FILE"), ""]
    data = "\n".join(lines).encode("ascii", "replace")
    if path.suffix.lower() == ".z":
        import ncompress

        data = ncompress.compress(data)
    path.write_bytes(gzip.compress(data, 4, mtime=0) if path.suffix.lower() == ".gz" else data)


def _other_maps(layout: Layout) -> list[np.ndarray | None]:
    """Read the RMS and height maps of IONEX inputs at the output's times; None if absent."""
    parts = parts_of(layout) if layout.format == "ionex" and layout.name == "tec" else None
    found = np.full((2, *layout.shape), np.nan, np.float32)
    for part in parts or ():
        content = parse(part.path, ReadOptions()) if part.frames.size else None
        for target, maps in zip(
            found, (content.rms, content.heights) if content else (), strict=False
        ):
            if maps is not None:
                place(target, maps[part.span], part, 0)
    return [None if np.isnan(maps).all() else maps for maps in found]


def _estimated(piece: Piece) -> np.ndarray:
    """Mark the cells that hold no observation."""
    flags = piece.layers["flag"].values if "flag" in piece.layers else Flag.OBSERVED
    return np.isnan(piece.values) | np.isin(flags, [Flag.FILLED, Flag.FORECAST])


def _rms(piece: Piece, factor: float, own: np.ndarray | None) -> np.ndarray | None:
    """Give each value its error: the fill's deviation, or what the input states of observations.

    An observation that is kept has a deviation of 0, which is left only if nothing else is known.
    """
    std, *others = (
        piece.layers[key].values * factor if key in piece.layers else None
        for key in ("std", ERRORS_LAYER, "field_std")
    )
    estimated = _estimated(piece)
    rms = np.full(piece.values.shape, np.nan) if std is None else std
    if own is not None:
        return np.where(estimated, rms, own)
    for errors in others:
        if errors is not None:
            rms = np.where(~estimated & ~(rms > 0) & (errors > 0), errors, rms)
    return None if std is None and np.isnan(rms).all() else rms


def _exponent(maps: list[np.ndarray], usual: int) -> int:
    """Choose the usual exponent, unless values would overflow five columns or keep one digit."""
    high = max(float(np.nanmax(values, initial=0)) for values in maps)
    low = min(float(np.nanmin(values, initial=0)) for values in maps)
    exponent, size = usual, max(high, -low)
    while 0 < size < 10.0 ** (exponent + 1) and exponent > -20:
        exponent -= 1
    while high / 10.0**exponent > _HIGHEST or low / 10.0**exponent < _LOWEST:
        exponent += 1
    return exponent


def _stored(values: np.ndarray, exponent: int) -> np.ndarray:
    """Convert to IONEX integers. A value that rounds to the gap marker moves by one step."""
    scaled = values.astype(np.float64) / 10.0**exponent
    stored = np.rint(scaled)
    stored = np.where(stored == GAP, np.where(scaled < GAP, GAP - 1, GAP + 1), stored)
    return np.nan_to_num(stored, nan=GAP).astype(np.int32)


def _warn_of_rounding(path: Path, piece: Piece, exponent: int) -> None:
    values = piece.values[~_estimated(piece)]
    if not np.allclose(_stored(values, exponent) * 10.0**exponent, values, rtol=1e-6, atol=0):
        message = f"{path.name}: IONEX rounds the observed values to steps of {10.0**exponent:g}."
        warn(message)


def _header(
    grid: _IonexGrid, exponent: int, shell: Shell, old: Sequence[str] | None, history: str
) -> list[str]:
    """Update the input's header, keeping its credits and code biases, or build a minimal one."""
    times = np.sort(grid.times)
    steps = set(np.diff(times))
    stated = {
        "EPOCH OF FIRST MAP": _epoch(times[0]),
        "EPOCH OF LAST MAP": _epoch(times[-1]),
        "INTERVAL": f"{int(steps.pop()) if len(steps) == 1 else 0:6d}",
        "# OF MAPS IN FILE": f"{len(times):6d}",
        "LAT1 / LAT2 / DLAT": f"  {_range(grid.latitudes)}",
        "LON1 / LON2 / DLON": f"  {_range(grid.longitudes)}",
        "EXPONENT": f"{exponent:6d}",
    }
    records = [(line[:60], line[60:].strip().upper()) for line in old or ()][:-1]
    if not {*stated, "HGT1 / HGT2 / DHGT"} - {"EXPONENT"} <= {label for _, label in records}:
        records = list(_DEFAULT_HEADER)
    if "EXPONENT" not in {label for _, label in records}:
        records.append(("", "EXPONENT"))
    if shell.height:
        stated["HGT1 / HGT2 / DHGT"] = f"  {shell.height:6.1f}{shell.height:6.1f}   0.0"
        records = [record for record in records if record[0].strip() != ASSUMED_HEIGHT]
    stated |= {"ELEVATION CUTOFF": f"{shell.cutoff:8.1f}"} if shell.cutoff else {}
    stated |= {"MAPPING FUNCTION": f"  {shell.mapping}"} if shell.mapping else {}
    credit = "PGM / RUN BY / DATE"
    lines = [
        _record(stated.get(label, content), "COMMENT" if label == credit else label)
        for content, label in records
    ]
    lines.insert(1, _record(f"{'tecfill':40}{datetime.now(UTC):%Y%m%d %H%M%S} UTC", credit))
    lines[2:2] = [_record(part, "COMMENT") for part in textwrap.wrap(_safe_comment(history), 60)]
    return [*lines, _record("", "END OF HEADER")]


def _safe_comment(comment: str) -> str:
    """Make a comment safe for readers that search whole lines for labels such as END OF HEADER."""
    printable = "".join(letter if letter.isprintable() else " " for letter in comment)
    return printable.replace(" OF ", " of ")


def _maps(
    kind: str, maps: np.ndarray, grid: _IonexGrid, exponent: int, height: str
) -> Iterator[str]:
    whole, rest = divmod(len(grid.longitudes), _PER_LINE)
    row = "\n".join(f"%{WIDTH}d" * count for count in [_PER_LINE] * whole + [rest] if count)
    span = _range(grid.longitudes)
    labels = [
        _record(f"  {lat:6.1f}{span}{height}", "LAT/LON1/LON2/DLON/H") for lat in grid.latitudes
    ]
    template = "\n".join(f"{label.replace('%', ' ')}\n{row}" for label in labels)
    for number, (time, values) in enumerate(zip(np.sort(grid.times), maps, strict=True), 1):
        yield _record(f"{number:6d}", f"START OF {kind} MAP")
        yield _record(_epoch(time), "EPOCH OF CURRENT MAP")
        yield template % tuple(_stored(values, exponent).ravel().tolist())
        yield _record(f"{number:6d}", f"END OF {kind} MAP")


def _range(degrees: np.ndarray) -> str:
    step = degrees[1] - degrees[0] if len(degrees) > 1 else 1.0
    return f"{degrees[0]:6.1f}{degrees[-1]:6.1f}{step:6.1f}"


def _epoch(unix_seconds: float) -> str:
    return "".join(f"{part:6d}" for part in date_of(unix_seconds).timetuple()[:6])


def _record(content: str, label: str) -> str:
    return f"{content:60.60}{label:20}"
