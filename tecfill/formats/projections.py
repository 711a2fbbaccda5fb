"""Convert map projections between PROJ's terms and CF's grid mappings (CF appendix F)."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from tecfill.formats.libraries import installed, require

_WEB_MERCATOR, _EQUATORIAL_RADIUS = "1024", 6378137  # EPSG's code of the method; metres
_METRES = {
    name: metres
    for names, metres in {
        "m meter metre": 1.0,
        "km kilometer kilometre": 1000.0,
        "ft foot feet international_foot international_feet": 0.3048,
        "us-ft ftus us_survey_foot us_survey_feet": 1200 / 3937,
        "mi mile": 1609.344,
    }.items()
    for name in names.split()
}


def metres_in(units: str) -> float | None:
    """Return the metres in one of these units, or None if they are not a length.

    >>> metres_in("kilometers"), metres_in("100 km"), metres_in("degrees")
    (1000.0, 100000.0, None)
    """
    found = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)? *(.*)", units.strip().lower())
    name = found[2].replace(" ", "_") if found else ""
    metres = _METRES.get(name) or _METRES.get(name.removesuffix("s"))
    return metres * float(found[1] or 1) if found and metres else None


def projected_attrs(letter: str, units: str = "m") -> dict[str, str]:
    """Return the CF attributes of a projection's coordinate "x" or "y"."""
    name = f"projection_{letter}_coordinate"
    return {"standard_name": name, "units": units, "axis": letter.upper()}


@lru_cache(maxsize=8)  # a folder of daily rasters has one projection
def mapping_of_wkt(text: str) -> Mapping[str, Any]:
    """Return the attributes of a grid mapping. Without pyproj they hold only the WKT."""
    if not installed("pyproj"):
        return {"crs_wkt": text}
    import pyproj

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CF lacks some parameters, but the WKT keeps them
        system = pyproj.CRS.from_wkt(text)
        if system.coordinate_operation and system.coordinate_operation.method_code == _WEB_MERCATOR:
            system = pyproj.CRS(proj="merc", R=_EQUATORIAL_RADIUS)  # the same, in CF's terms
        mapping = system.to_cf()
    # pyproj omits a parameter that CF requires, and gives both of two that exclude each other.
    name = mapping.get("grid_mapping_name")
    if name == "polar_stereographic" and "standard_parallel" in mapping:
        pole = float(np.copysign(90, mapping["standard_parallel"]))
        mapping.setdefault("latitude_of_projection_origin", pole)
    if name == "mercator" and "scale_factor_at_projection_origin" in mapping:
        mapping.pop("standard_parallel", None)
    return {**mapping, "crs_wkt": text}


def mapping_of_proj(text: str) -> Mapping[str, Any] | None:
    """Return the grid mapping, in metres, of text such as "+proj=merc +R=6371200".

    The result is None without pyproj, and for text that it does not understand. Parameters that
    name files are left out, since the text comes from an input.
    """
    if not installed("pyproj"):
        return None
    import pyproj

    words = [word for word in text.split() if not re.search("units=|init=|grids=|file=", word)]
    try:
        return mapping_of_wkt(pyproj.CRS.from_proj4(" ".join(words)).to_wkt())
    except pyproj.exceptions.CRSError:
        return None


def system_of(mapping: Mapping[str, Any], units: str = "m") -> Any:
    """Build pyproj's CRS from a grid mapping whose coordinates are in `units`.

    CF gives the false easting and northing in those units, and pyproj takes them for metres.
    """
    pyproj = require("pyproj", extra="gis", purpose="A CF grid mapping")
    plain = {k: v.tolist() if hasattr(v, "tolist") else v for k, v in mapping.items()}
    for key in plain.keys() & {"false_easting", "false_northing"}:
        plain[key] = float(plain[key]) * (metres_in(units) or 1)
    return pyproj.CRS.from_cf(plain)


def to_degrees(mapping: Mapping[str, Any], x: Any, y: Any, *, inverse: bool = False) -> Any:
    """Convert x and y to longitude and latitude on the mapping's own datum, or the reverse."""
    import pyproj

    system = system_of(mapping)
    plain = system.source_crs if system.is_derived else system.geodetic_crs
    transformer = pyproj.Transformer.from_crs(system, plain, always_xy=True)
    return transformer.transform(x, y, direction="INVERSE" if inverse else "FORWARD")
