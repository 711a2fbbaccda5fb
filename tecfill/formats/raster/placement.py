"""Compare the frames of reference of two rasters or volumes, which their axes do not show.

Equal coordinates mean different places in two map projections, and a NIfTI volume is placed by
an affine that may flip, swap or tilt its axes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tecfill.field import Layout
from tecfill.formats.plain_arrays import CRS_ATTR

_VOXEL_AXES = ("x", "y", "z")
_TILT = 1e-4  # voxels per voxel: above float32 rounding, yet only 0.05 voxels across 512
_GEOGRAPHIC = "latitude_longitude"


def place_difference(layout: Layout, reference: Layout) -> str | None:
    """Say why no reordering of cells can put `layout` on `reference`; None if one may."""
    change = _voxel_change(layout, reference)
    if change is not None and (np.count_nonzero(np.abs(change[:3, :3]) > _TILT, axis=0) != 1).any():
        return "their affines are tilted against each other"
    own, wanted = (each.attrs.get(CRS_ATTR) for each in (layout, reference))
    if not own or not wanted:
        return None
    if own.get("GeoTransform") != wanted.get("GeoTransform") and any(map(_rotated, (own, wanted))):
        return "their grids are rotated or shifted against each other"
    return None if _same_projection(own, wanted) else "they are in different map projections"


def in_frame_of(layout: Layout, reference: Layout) -> Layout:
    """Give a volume the axis names and coordinates that its voxels have in `reference`.

    Any other layout is returned unchanged. Call this only if `place_difference` returned None.
    """
    change = _voxel_change(layout, reference)
    if change is None:
        return layout
    targets, axes = {axis.name: axis for axis in reference.axes}, list(layout.axes)
    for index, axis in enumerate(axes):
        if axis.name not in _VOXEL_AXES:
            continue
        column = _VOXEL_AXES.index(axis.name)
        row = int(np.abs(change[:3, column]).argmax())
        if (target := targets.get(_VOXEL_AXES[row])) is not None:
            voxels = change[row, column] * np.arange(axis.size) + change[row, 3]
            step = target.positions[1] if target.size > 1 else 1.0
            axes[index] = replace(axis, name=target.name, coords=voxels * step, attrs=target.attrs)
    return replace(layout, axes=tuple(axes))


def _voxel_change(layout: Layout, reference: Layout) -> np.ndarray | None:
    """Return the 4 x 4 matrix from one volume's voxels to the other's, if both have affines."""
    own, wanted = layout.detail("affine"), reference.detail("affine")
    if own is None or wanted is None or not abs(np.linalg.det(wanted)) > 0:
        return None
    return np.linalg.solve(wanted, own)


def _rotated(mapping: Mapping[str, Any]) -> bool:
    return any(float(word) for word in str(mapping.get("GeoTransform", "")).split()[2:5:2])


def _same_projection(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Compare the CF parameters that both state, since one projection has many forms as WKT.

    Latitudes and longitudes count as one frame, whatever their datums.
    """
    names = {mapping.get("grid_mapping_name") for mapping in (one, other)}
    if names == {_GEOGRAPHIC}:
        return True
    if None in names:
        texts = {mapping.get("crs_wkt") for mapping in (one, other)}
        return None in texts or len(texts) == 1
    pairs = [(np.ravel(one[key]), np.ravel(other[key])) for key in one.keys() & other.keys()]
    return len(names) == 1 and all(
        a.shape == b.shape and np.allclose(a, b, rtol=1e-5)
        for a, b in pairs
        if a.dtype.kind in "iuf" and b.dtype.kind in "iuf"
    )
