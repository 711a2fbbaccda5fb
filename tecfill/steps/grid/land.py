"""Locate land, by a field's own flag values or by a one-degree mask (source: data/README.md)."""

from __future__ import annotations

from importlib import resources

import numpy as np

from tecfill.engine.numerics.globe.directions import unit_vectors
from tecfill.field import Field
from tecfill.formats.packing import is_quantity

EARTH_RADIUS_KM = 6371.0


def holds_classes(field: Field) -> bool:
    """Return whether `flag_values` or `flag_masks` (CF 3.5) describe all the data, as classes."""
    attrs = field.layout.attrs
    if "flag_masks" in attrs:
        return True
    coded = _coded(field)
    return (
        coded is not None
        and not is_quantity(attrs)
        and bool((coded | np.isnan(field.values)).all())
    )


def measured_cells(field: Field) -> np.ndarray | None:
    """Return False where a code, such as land, stands among measurements; None if none does."""
    coded = _coded(field)
    return ~coded if coded is not None and coded.any() and not holds_classes(field) else None


def _coded(field: Field) -> np.ndarray | None:
    codes = np.ravel(field.layout.attrs.get("flag_values", ()))
    if not codes.size or codes.dtype.kind not in "iuf":
        return None
    return np.isin(field.values, codes.astype(field.values.dtype))


def land_mask() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Load `is_land[lat, lon]`, and the ascending latitudes and longitudes of the cell centres."""
    with (resources.files("tecfill.steps.grid") / "data" / "land_mask.npy").open("rb") as file:
        is_land = np.unpackbits(np.load(file), axis=1).astype(bool)
    return is_land, np.arange(-89.5, 90), np.arange(-179.5, 180)


def distance_to_land(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Return the kilometres from each grid point to the nearest land cell's centre; 0 on land."""
    from scipy.spatial import KDTree

    is_land, land_latitudes, land_longitudes = land_mask()
    tree = KDTree(unit_vectors(land_latitudes[:, None], land_longitudes)[is_land])
    chords, _ = tree.query(unit_vectors(latitudes[:, None], longitudes))
    rows = np.clip(np.floor(latitudes + 90), 0, 179).astype(int)
    columns = np.floor(longitudes + 180).astype(int) % 360
    return np.where(is_land[np.ix_(rows, columns)], 0, 2 * EARTH_RADIUS_KM * np.arcsin(chords / 2))
