from pathlib import Path

import numpy as np

from tecfill.field import Field, Layout, Origin
from tecfill.roles import make_axis

AXES = (
    make_axis("time", 300, np.arange(300), {"units": "days"}),
    make_axis("station", 2),
    make_axis("channel", 3),
)


def test_only_stations_and_channels_are_unordered():
    assert [axis.is_ordered for axis in AXES] == [True, False, False]


def test_a_repr_is_one_short_line():
    values = np.zeros((300, 2, 3))
    values[0] = np.nan
    field = Field(values, Layout("rain", AXES, {"units": "mm"}))
    summary = "rain(time: 300, station: 2, channel: 3) in mm"
    assert repr(field) == f"<Field {summary}, 6 of 1,800 missing>"
    assert repr(field.layout) == f"<Layout {summary}>"
    assert repr(AXES[0]) == "<Axis time: 300, time, 0 to 299 days>"
    assert repr(AXES[1]) == "<Axis station: 2, unordered>"


def test_details_can_be_asked_of_a_layout_without_an_origin():
    bare, read = (Layout("v", AXES, origin=o) for o in (None, Origin(Path("a"), "npz", {"key": 1})))
    assert (bare.format, bare.detail("key", 0)) == (None, 0)
    assert (read.format, read.detail("key", 0), read.detail("other")) == ("npz", 1, None)
