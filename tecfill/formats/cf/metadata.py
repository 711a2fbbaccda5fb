"""The attributes that tecfill writes, as the CF conventions ask for them."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from tecfill.axis import Axis, Role
from tecfill.calendars import names_an_epoch
from tecfill.field import Layout
from tecfill.formats.cf.catalogue import PLANES_ATTR, REFERENCE_ATTRS, ROLES_ATTR
from tecfill.formats.packing import descriptive_attrs
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import Layer
from tecfill.roles import GEOGRAPHIC_ATTRS, make_axis, settle_roles


def axis_attrs(axis: Axis) -> dict[str, Any]:
    """Return a coordinate's attributes, adding those that tell other tools its role (CF 4)."""
    attrs = {k: v for k, v in descriptive_attrs(axis.attrs).items() if k not in REFERENCE_ATTRS}
    if axis.role in GEOGRAPHIC_ATTRS and axis.frame == "geographic" and axis.coords is not None:
        is_degrees = axis.units.lower().startswith("deg") or not axis.units
        if is_degrees and np.abs(axis.positions).max() <= 720:
            return attrs | GEOGRAPHIC_ATTRS[axis.role]
    if axis.role is Role.TIME and axis.coords is not None and names_an_epoch(axis.units):
        return {"standard_name": "time", "axis": "T", "calendar": "standard"} | attrs
    return attrs if "standard_name" in attrs else {"long_name": axis.name} | attrs


def field_attrs(layout: Layout, layers: Sequence[str], present: Collection[str]) -> dict[str, Any]:
    """Return the attributes to write on a field.

    References to variables that are not `present` are dropped. The axis roles are recorded if a
    reader could not infer them from the names.
    """
    attrs = descriptive_attrs(layout.attrs)
    attrs.pop(CRS_ATTR, None)
    attrs["ancillary_variables"] = " ".join(
        dict.fromkeys([*str(attrs.get("ancillary_variables", "")).split(), *layers])
    )
    for key in set(REFERENCE_ATTRS) & set(attrs):
        attrs[key] = _only_present(str(attrs[key]), {*present, *layers})
        if not attrs[key]:
            del attrs[key]
    if isinstance(attrs.get("flag_values"), np.ndarray):
        attrs["flag_values"] = attrs["flag_values"].astype(layout.dtype)
    for key, end in zip(("valid_min", "valid_max"), layout.valid_range or (), strict=False):
        if abs(end) < np.finfo(layout.dtype).max:
            attrs[key] = layout.dtype.type(end)
    inferred = settle_roles([make_axis(a.name, a.size, a.coords, a.attrs) for a in layout.axes])
    renamed = PLANES_ATTR in attrs  # the chroma's y and x are stored as y_2 and x_2
    if renamed or [axis.role for axis in inferred] != [axis.role for axis in layout.axes]:
        attrs[ROLES_ATTR] = " ".join(axis.role for axis in layout.axes)
    return attrs


def layer_attrs(name: str, layer: Layer, field: Mapping[str, Any]) -> dict[str, Any]:
    """Return a layer's attributes, with the field's auxiliary coordinates and grid mapping."""
    shared = ("coordinates", "grid_mapping") if layer.axes is None or layer.stacked else ()
    return {"long_name": name, **{key: field[key] for key in shared if key in field}, **layer.attrs}


def _only_present(references: str, present: Collection[str]) -> str:
    """Remove absent variables from a list of references, and keys like "area:" left empty."""
    words = references.split()
    kept = " ".join(w for w in words if posixpath.basename(w) in present or w.endswith(":"))
    return re.sub(r"\S+:( (?=\S+:)|$)", "", kept).strip()
