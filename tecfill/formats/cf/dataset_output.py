"""Write filled variables to a new NetCDF file or Zarr store, with the input's other contents."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from tecfill.formats.cf import storing
from tecfill.formats.cf.catalogue import Variable
from tecfill.formats.cf.other_variables import InputFiles, copy_values
from tecfill.formats.product import Product

# The formats whose dimensions all have names, so that contents can be copied between them.
NAMED_FORMATS = ("netcdf", "zarr", "grib", "cdf", "madrigal")
_CONVENTIONS = "CF-1.8"


class NamedStore(storing.ArrayStore, Protocol):
    """An `ArrayStore` with named dimensions and groups, as NetCDF and Zarr have."""

    def describe(self, group: str, attrs: Mapping[str, Any]) -> None:
        """Add attributes to a group, creating it if needed. The root is ""."""

    def dimension(self, key: str, size: int) -> Any:
        """Return the dimension with this key, creating it if needed."""

    def add_copy(
        self, key: str, like: Variable, dimensions: Sequence[Any], shape: Sequence[int],
        dtype: np.dtype | None, attrs: Mapping[str, Any],
    ) -> Any:  # fmt: skip
        """Create an array for the raw values of `like`, in its type or in `dtype`.

        Warns and returns None if the format has no such type.
        """


def write(store: NamedStore, products: Sequence[Product], source: InputFiles | None) -> None:
    """Write the products in place of their variables in `source`, or alone if that is None."""
    history = products[0].history
    if source is None:
        store.describe("", _new_description(products) | _history({}, history))
        storing.write_new(store, products)
        return
    starts = [storing.StartedProduct.of(product) for product in products]
    with source.opened(source.parts[0].path) as variables:
        fields = [variables[key] for key in source.keys]
        changes = storing.make_room(fields, variables, starts)
        plans = source.plan(variables)
        _copy_groups(store, fields[0].groups, products)
        for group, restated in source.restated.items():
            store.describe(group, restated)
        dimensions = [
            list(map(store.dimension, field.dimensions, start.layout.shape))
            for field, start in zip(fields, starts, strict=True)
        ]
        copies, retimed = [], {}
        for key, variable in variables.items():
            new_key, plan = changes.get(key, key), plans.get(key)
            if not new_key or (key in plans and plan is None):
                continue
            shape, attrs = (plan.shape, plan.attrs) if plan else (variable.shape, variable.attrs)
            dtype = plan.dtype if plan and plan.dtype != variable.dtype else None
            own = list(map(store.dimension, variable.dimensions, shape))
            target = store.add_copy(new_key, variable, own, shape, dtype, attrs)
            if target is not None and plan:
                retimed[key] = (plan, target)
            elif target is not None:
                copies.append((variable, target))
        for variable, target in copies:
            copy_values(variable, target)
    source.copy_retimed(retimed)
    external = str(fields[0].groups.get("", {}).get("external_variables", "")).split()
    storing.write_fields(store, zip(starts, source.keys, dimensions, strict=True), external)


def _copy_groups(
    store: NamedStore, groups: Mapping[str, Mapping[str, Any]], products: Sequence[Product]
) -> None:
    """Copy the groups' attributes. From GRIB or Madrigal, add the global ones that CF wants."""
    root = dict(groups.get("", {}))
    if products[0].layout.format in ("grib", "madrigal"):
        root = {**_new_description(products), **root, "Conventions": _CONVENTIONS}
    for group, attrs in {**groups, "": root | _history(root, products[0].history)}.items():
        store.describe(group, attrs)


def _new_description(products: Sequence[Product]) -> dict[str, str]:
    names = [str(each.layout.attrs.get("long_name") or each.layout.name) for each in products]
    return {"Conventions": _CONVENTIONS, "title": ", ".join(names)}


def _history(attrs: Mapping[str, Any], line: str) -> dict[str, str]:
    lines = storing.extended_history(attrs.get("history"), line)
    return {"history": lines or "written by tecfill"}
