"""Every format that holds layers gives back the quantiles that it was given."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tecfill.axis import Axis, Role
from tecfill.formats.product import Product, describe_layers
from tecfill.formats.source import ReadOptions
from tecfill.steps.io.output import write_products
from tecfill.steps.io.stored_layers import open_layer
from tests.formats.tec_files import TRUTH, read, write_netcdf


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "a.zarr", "a.npz", "a.mat", "VISTA_200320.h5"])
def test_quantiles_come_back_and_are_replaced_by_the_next_fill(tmp_path, name):
    field = read(write_netcdf(tmp_path / "in.nc", TRUTH))
    for number, shares in enumerate([[0.1, 0.2, 0.5, 0.9], [0.5]]):
        path, values = tmp_path / name.replace(".", f"_{number}."), field.values
        axes = {"quantiles": (Axis("quantile", Role.UNORDERED, len(shares), np.array(shares)),)}
        arrays = {"quantiles": np.stack([values * 2**i for i in range(len(shares))])}
        layers = describe_layers(field.layout, np.zeros(values.shape, "i1"), arrays, axes)
        write_products(path, [Product.of(field, layers)])
        field = read(path)
        found = open_layer([path], field.layout, "quantiles", ReadOptions())
        assert (found.layout.axes[0].name, found.layout.axes[0].role) == (
            "quantile",
            Role.UNORDERED,
        )
        assert found.layout.axes[0].coords.tolist() == shares
        assert_array_equal(found.read().values[-1], field.values * 2 ** (len(shares) - 1))
        flags = open_layer([path], field.layout, "flag", ReadOptions())
        assert flags.layout.attrs["flag_meanings"].startswith("observed filled")
