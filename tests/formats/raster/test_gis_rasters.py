"""GIS rasters, against what GDAL itself reads and writes."""

import os
import resource
import sys
import warnings
from contextlib import suppress
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

from tecfill import formats
from tecfill.errors import DataError, TecfillWarning
from tecfill.field import Field, Kind, Layout
from tecfill.formats.plain_arrays import CRS_ATTR
from tecfill.formats.product import Piece, Product
from tecfill.formats.raster.placement import place_difference
from tecfill.formats.source import ReadOptions
from tecfill.roles import make_axis
from tecfill.steps.io.output import write_products
from tests.media import noise, read, roles, write
from tests.runs import tecfill, write_maps

same = np.testing.assert_array_equal
PLACE = rasterio.Affine(0.5, 0, 10, 0, -0.5, 50)
UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 5_000_000)}
MAP = noise((20, 24), "u1", 200) + 1
SEEN = noise(MAP.shape, "u1", 3, seed=1) > 0
GAPPY = np.where(SEEN, MAP, np.nan)
LINEAR = ("--method", "linear")


def created(path, values, driver="GTiff", **profile):
    bands = values.reshape(-1, *values.shape[-2:])
    profile = {"crs": "EPSG:4326", "transform": PLACE, "dtype": values.dtype, **profile}
    file = rasterio.open(path, "w", driver, *bands.shape[:0:-1], len(bands), **profile)
    file.write(bands)
    return file


def saved(path, values, **profile):
    created(path, values, **profile).close()
    return path


def shown(path):
    """What a GIS shows."""
    with rasterio.open(path) as file:
        bands = file.read(masked=True).astype(float).filled(np.nan)
        return (bands.T * file.scales + file.offsets).T.squeeze()


def placing(path):
    with rasterio.open(path) as file:
        return file.crs, np.round(file.transform[:6], 7).tolist()


@pytest.fixture(params=["gdal", "no gdal"])
def either_reader(request, monkeypatch):
    """What tifffile reads alone must not differ from what GDAL reads."""
    if request.param == "no gdal":
        monkeypatch.setattr("tecfill.formats.raster.tiff.installed", lambda _: False)
        warnings.filterwarnings("ignore", ".* is read without GDAL")
    return request.param


@given(
    dtype=st.sampled_from(["u1", "i2", "u2", "i4", "f4", "f8"]),
    count=st.integers(1, 4),
    compress=st.sampled_from([None, "lzw", "zstd", "deflate", "packbits", "lerc"]),
    interleave=st.sampled_from(["band", "pixel"]),
    tiles=st.sampled_from([{}, {"tiled": True, "blockxsize": 16, "blockysize": 16}]),
    place=st.sampled_from([{}, UTM, {"transform": rasterio.Affine(0.4, 0.3, 10, 0.3, -0.4, 50)}]),
)
def test_round_trip(tmp_path_factory, dtype, count, compress, interleave, tiles, place):
    folder = tmp_path_factory.mktemp("geotiff")
    stored = noise((count, *MAP.shape), dtype, 9)
    settings = {"compress": compress, "interleave": interleave, "photometric": "minisblack"}
    source = saved(folder / "a.tif", stored, nodata=0, **settings, **tiles, **place)
    target = write(folder / "b.tif", read(source))
    same(shown(target), shown(source))
    assert placing(target) == placing(source)
    with rasterio.open(target) as file:
        assert (file.nodata, file.dtypes[0]) == (0, np.dtype(dtype).name)
    assert sorted(path.name for path in folder.iterdir()) == ["a.tif", "b.tif"]


def test_each_band_has_its_own_scale_and_offset(tmp_path, either_reader):
    stored = np.stack([MAP * SEEN] * 2).astype("i2")
    with created(tmp_path / "a.tif", stored, nodata=0, interleave="band") as file:
        file.scales, file.offsets = [0.01, 2.0], [25.0, -2.0]
    expected = np.stack([GAPPY * 0.01 + 25, GAPPY * 2 - 2])
    np.testing.assert_allclose(read(tmp_path / "a.tif").values, expected, rtol=1e-6)
    target = write(tmp_path / "b.tif", read(tmp_path / "a.tif"))
    np.testing.assert_allclose(shown(target), expected, rtol=1e-6)
    assert placing(target) == placing(tmp_path / "a.tif")


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("text", ["-3.40282e+38", "-3.4e38", "3.402823466e+38"])
def test_a_rounded_no_data_value(tmp_path, either_reader, dtype, text):
    marker = np.copysign(np.finfo("f4").max, float(text))
    stored = np.where(SEEN, MAP, marker).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, extratags=[(42113, "s", 0, text, True)])
    same(read(tmp_path / "a.tif").values, GAPPY)


@pytest.mark.parametrize("nodata", [-9999, float(np.finfo("f4").min), np.nan])
@pytest.mark.parametrize("compress", [None, "lzw"])
def test_tiles_that_are_left_out_are_gaps(tmp_path, either_reader, nodata, compress):
    stored = np.full((32, 32), nodata, "f4")
    stored[16:] = 7
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    path = saved(tmp_path / "a.tif", stored, nodata=nodata, compress=compress, **tiles)
    same(read(path).values, np.where(stored == 7, 7, np.nan))


def test_a_palette_gives_classes_that_keep_their_colours(tmp_path, either_reader):
    classes, palette = MAP % 3 * 10 + 10, {10: (0, 99, 0), 20: (9, 9, 200), 30: (255, 1, 2)}
    with created(tmp_path / "a.tif", classes * SEEN, nodata=0, photometric="palette") as file:
        file.write_colormap(1, palette)
    data = read(tmp_path / "a.tif")
    assert data.layout.kind is Kind.CATEGORY
    same(data.values, np.where(SEEN, classes, np.nan))
    for each in (
        data,
        *([read(write(tmp_path / "a.nc", data))] if either_reader == "gdal" else []),
    ):
        with rasterio.open(write(tmp_path / "b.tif", each)) as file:
            assert {code: file.colormap(1)[code][:3] for code in palette} == palette
            same(file.read(1)[SEEN], classes[SEEN])


@pytest.mark.parametrize("marked_by", ["mask", "mask file", "alpha"])
def test_masks_mark_gaps_in_and_out(tmp_path, marked_by):
    colours = noise((3, *MAP.shape), "u1")
    bands = np.concatenate([colours, [SEEN * np.uint8(255)]]) if marked_by == "alpha" else colours
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=marked_by == "mask"),
        created(tmp_path / "a.tif", bands) as file,
    ):
        if marked_by != "alpha":
            file.write_mask(SEEN)
    data, expected = read(tmp_path / "a.tif"), np.where(SEEN, colours, np.nan)
    same(data.values, np.moveaxis(expected, 0, -1))
    same(shown(write(tmp_path / "b.tif", data)), expected)


def test_without_gdal_nothing_is_misread_in_silence(tmp_path, monkeypatch):
    saved(tmp_path / "a.tif", MAP)
    with created(tmp_path / "masked.tif", MAP) as file:
        file.write_mask(SEEN)
    maps = read(write_maps(tmp_path / "maps.nc"))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.warns(TecfillWarning, match=r"no coordinates.*tecfill\[gis\]"):
        same(read(tmp_path / "a.tif").values, MAP)
    with pytest.warns(TecfillWarning, match=r"plain TIFF.*tecfill\[gis\]"):
        same(tifffile.imread(write(tmp_path / "maps.tif", maps)), maps.values)
    with pytest.raises(DataError, match=r"has a mask.*tecfill\[gis\]"):
        read(tmp_path / "masked.tif")


@pytest.mark.parametrize("nodata", [None, 0, 7])
def test_a_value_that_equals_the_marker_stays_a_value(tmp_path, nodata):
    layout = read(saved(tmp_path / "a.tif", MAP, nodata=nodata)).layout
    values = GAPPY.astype("f4")
    values[0, :3] = 0, 7, 255
    same(shown(write(tmp_path / "b.tif", Field(values, layout))), values)


def test_blocks_of_zeros_do_not_become_gaps(tmp_path):
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    layout = read(saved(tmp_path / "a.tif", np.zeros((32, 32), "i2"), **tiles)).layout
    values = np.zeros((32, 32), "f4")
    values[-1, -1] = np.nan
    same(shown(write(tmp_path / "b.tif", Field(values, layout))), values)


@pytest.mark.parametrize(
    "place, names",
    [
        ({}, "lat lon"),
        (UTM, "y x"),
        (UTM | {"crs": "EPSG:2263"}, "y x"),  # in US survey feet
        (UTM | {"crs": "EPSG:3413"}, "y x"),
        (UTM | {"crs": "EPSG:3857"}, "y x"),
    ],
)
@pytest.mark.parametrize("between", ["nc", "npz", "asc"])
def test_the_place_becomes_coordinates_and_comes_back(tmp_path, place, names, between):
    source = saved(tmp_path / "a.tif", GAPPY, **place)
    data = read(write(tmp_path / f"between.{between}", read(source)))
    assert " ".join(axis.name for axis in data.axes) == names
    with rasterio.open(source) as file:
        assert (data.axes[1].coords[5], data.axes[0].coords[3]) == pytest.approx(file.xy(3, 5))
    target = write(tmp_path / "b.tif", data)
    same(shown(target), GAPPY)
    assert placing(target) == placing(source)


def test_maps_become_dated_bands_and_come_back(tmp_path):
    maps = read(write_maps(tmp_path / "a.nc"))
    with rasterio.open(write(tmp_path / "a.tif", maps)) as file:
        assert (file.crs, file.descriptions[1]) == ("EPSG:4326", "2020-03-20T03:00:00")
        same(next(file.sample([(-150, 45)])), maps.values[:, 4, 1])
    back = read(tmp_path / "a.tif")
    assert (back.name, back.layout.units, roles(back)) == ("tec", "TECU", roles(maps))
    same(back.values, maps.values)
    same(back.axes[0].unix_seconds(), maps.axes[0].unix_seconds())
    write(tmp_path / "f_%d.tif", maps)
    assert placing(tmp_path / "f_3.tif") == placing(tmp_path / "a.tif")
    same(read(tmp_path / "f_%d.tif").axes[1].coords, maps.axes[1].coords)


def test_a_cf_projection_in_kilometres(tmp_path):
    y, x = (
        make_axis(n, size, ticks, {"standard_name": f"projection_{n}_coordinate", "units": "km"})
        for n, size, ticks in (("y", 20, -25.0 * np.arange(20)), ("x", 24, 25.0 * np.arange(24)))
    )
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "standard_parallel": np.float32(70),
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
    }
    data = Field(GAPPY.T, Layout("ice", (x, y), {CRS_ATTR: mapping}, np.dtype(float)))
    with rasterio.open(write(tmp_path / "a.tif", data)) as file:
        assert file.xy(1, 2) == (50_000, -25_000)
        assert file.crs.to_dict().items() >= {"proj": "stere", "lat_ts": 70, "lon_0": -45}.items()
        same(file.read(1), GAPPY)


def test_uneven_coordinates_are_not_passed_off_as_even(tmp_path):
    maps = read(write_maps(tmp_path / "a.nc", lat=np.array([-75.0, -60, -10, 0, 10, 80])))
    with pytest.warns(TecfillWarning, match="without its coordinates"):
        write(tmp_path / "a.tif", maps)


def test_bands_are_dates_variables_or_what_the_user_says(tmp_path):
    stack = noise((3, *MAP.shape), "f4", 99)
    with created(tmp_path / "a.tif", stack) as file:
        file.descriptions = "2021_03_01_NDVI", "2021_03_02_NDVI", "2021_03_09_NDVI"
    same(np.diff(read(tmp_path / "a.tif").axes[0].unix_seconds()), [86400, 7 * 86400])
    with created(tmp_path / "a.tif", stack) as file:
        file.descriptions, file.units = ("red", "nir", "QA"), ("K", "m", "")
    assert roles(read(tmp_path / "a.tif")) == "latitude longitude channel"
    same(read(tmp_path / "a.tif", axes=("time", "lat", "lon")).values, stack)
    same(read(tmp_path / "a.tif", axes=("y", "x", "time")).values, np.moveaxis(stack, 0, -1))
    chosen = [read(tmp_path / "a.tif", var=name) for name in ("NIR", "1")]
    with rasterio.open(write(tmp_path / "b.tif", *chosen)) as file:
        assert (file.descriptions, file.units) == (("nir", "red"), ("m", "K"))
        same(file.read(), stack[[1, 0]])
    with pytest.warns(TecfillWarning, match="nothing named 'blue'.*red, nir, QA"):
        read(tmp_path / "a.tif", var="blue")


def test_control_points_and_tags_survive(tmp_path):
    points = [GroundControlPoint(i, j, 10 + j / 9, 50 - i / 7) for i in (0, 9) for j in (0, 9)]
    with created(tmp_path / "a.tif", MAP, transform=None, gcps=points) as file:
        file.update_tags(SENSOR="<b>&")
        file.update_tags(1, STATISTICS_MEAN="3", WAVELENGTH="865")
    with rasterio.open(write(tmp_path / "b.tif", read(tmp_path / "a.tif"))) as file:
        assert [point.x for point in file.gcps[0]] == [point.x for point in points]
        assert (file.tags()["SENSOR"], file.tags(1)) == ("<b>&", {"WAVELENGTH": "865"})


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_a_scene_larger_than_memory_passes_in_boxes(tmp_path, interleave):
    stack = noise((2, *MAP.shape), "i2", 9)
    path = saved(tmp_path / "a.tif", stack, nodata=0, interleave=interleave, compress="lzw")
    (source,) = formats.open_sources([path], ReadOptions(max_bytes=4000))
    with pytest.raises(DataError, match="over the limit"):
        source.read()
    first, *rest = source.layout.shape
    boxes = [(slice(i, i + 1), *(slice(0, size) for size in rest)) for i in range(first)]
    pieces = (Piece(slice(None), source.load_box(box).values, box=box) for box in boxes)
    write_products(tmp_path / "b.tif", [Product(source.layout, pieces)])
    same(shown(tmp_path / "b.tif"), shown(path))


def test_equal_coordinates_in_other_projections_are_other_places(tmp_path):
    layouts = [
        read(saved(tmp_path / "a.tif", MAP, **UTM | {"crs": crs})).layout
        for crs in ("EPSG:32633", "+proj=utm +zone=33 +datum=WGS84", "EPSG:32634", "EPSG:32733")
    ]
    found = [place_difference(layout, layouts[0]) is None for layout in layouts]
    assert found == [True, True, False, False]
    assert place_difference(replace(layouts[2], attrs={}), layouts[0]) is None


def test_a_pattern_whose_numbers_are_dates(tmp_path):
    for day in (20210227, 20210228, 20210302):
        saved(tmp_path / f"lst_{day}.tif", MAP)
    same(np.diff(read(tmp_path / "lst_%d.tif").axes[0].unix_seconds()), [86400, 2 * 86400])
    saved(tmp_path / "lst_20210303.tif", MAP, transform=rasterio.Affine(0.5, 0, 10.5, 0, -0.5, 50))
    with pytest.raises(DataError, match="cover different places"):
        read(tmp_path / "lst_%d.tif")


def test_gdal_finds_the_place_of_the_netcdf(tmp_path):
    source = saved(tmp_path / "a.tif", GAPPY, **UTM)
    tecfill("complete", source, "-o", tmp_path / "a.nc", *LINEAR)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file[file["picture"].grid_mapping].grid_mapping_name == "transverse_mercator"
    assert placing(f"netcdf:{tmp_path}/a.nc:picture") == placing(source)


def test_local_time_is_not_passed_off_as_longitude(tmp_path):
    maps = read(write_maps(tmp_path / "a.nc"))
    turning = replace(maps.axes[2], attrs={"frame": "local_time"})
    maps = Field(maps.values, replace(maps.layout, axes=(*maps.axes[:2], turning)))
    with tifffile.TiffFile(write(tmp_path / "a.tif", maps)) as file:
        assert not file.is_geotiff


def test_a_name_that_is_not_utf8(tmp_path):
    source = saved(tmp_path / "a.tif", GAPPY).rename(tmp_path / os.fsdecode(b"\xe9.tif"))
    same(read(write(tmp_path / os.fsdecode(b"\xfc.tif"), read(source))).values, GAPPY)


def test_a_disk_that_fills_as_the_file_is_closed(tmp_path):
    data = read(saved(tmp_path / "a.tif", noise((300, 300), "u2"), compress="lzw"))
    size, before = (tmp_path / "a.tif").stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    for lacking in (50, 3000, size // 2):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size - lacking, before[1]))
        try:
            with pytest.raises(DataError, match="cannot be written"):
                write(tmp_path / "b.tif", data)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not (tmp_path / "b.tif").exists()


def test_scoring_looks_for_layers_quietly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "a.tif", MAP), saved(tmp_path / "gappy.tif", GAPPY)
    assert not tecfill("evaluate", "a.tif", "--truth", "a.tif", "--masked", "gappy.tif").stderr
    assert "--layers" in tecfill("info", "a.tif", "--var", "picture_std", status=1).stderr


# Other rasters


@pytest.mark.parametrize(
    "header, rows",
    [
        ("ncols 3\nnrows 2\nxllcorner 10\nyllcorner 41\ncellsize 0.5\n", "1 2.5 3\n4 -9999 6\n"),
        (
            "\ufeffNCOLS\t3\r\nNROWS 2\r\nXLLCENTER 10,25\r\nYLLCENTER 41,25\r\nDX 0,5\r\n"
            "DY 0,5\r\nNODATA_VALUE -3,4028235e38\r\n",
            "1 2,5\r\n3 4 -3,40282e+38 6",
        ),
    ],
)
def test_ascii_grids_as_they_are_written(tmp_path, header, rows):
    (tmp_path / "a.txt").write_text(header + rows, "utf-8")
    data = read(tmp_path / "a.txt")
    same(data.values, [[1, 2.5, 3], [4, np.nan, 6]])
    with rasterio.open(write(tmp_path / "b.asc", data)) as file:
        assert file.bounds == (10, 41, 11.5, 42)
    same(shown(tmp_path / "b.asc"), data.values)


@pytest.mark.parametrize(
    "rows, cause", [("1.5 2.5 3.5", "truncated"), ("1 2 3 4 5", "too long"), ("1 2 n/a 4", "'n/a'")]
)
def test_ascii_grids_that_are_wrong(tmp_path, rows, cause):
    (tmp_path / "a.asc").write_text(
        f"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n{rows}"
    )
    with pytest.raises(DataError, match=cause):
        read(tmp_path / "a.asc")


def test_an_ascii_grid_has_north_at_the_top(tmp_path):
    frame = read(write_maps(tmp_path / "a.nc")).window(slice(0, 1))
    with rasterio.open(write(tmp_path / "a.asc", frame)) as file:
        assert file.bounds == (-195, -90, 165, 90)
    same(shown(tmp_path / "a.asc"), frame.values[0, ::-1])


def test_an_srtm_tile(tmp_path):
    heights = noise((1201, 1201), ">i2", 900)
    heights[4, 7] = -32768
    heights.tofile(tmp_path / "S34W071.hgt")
    tile = read(tmp_path / "S34W071.hgt")
    assert [axis.coords[0] for axis in tile.axes] == pytest.approx([-33, -71])
    same(tile.values, np.where(heights < 0, np.nan, heights))
    assert write(tmp_path / "out.hgt", tile).read_bytes() == heights.tobytes()
    with pytest.raises(DataError, match="N45E007"):
        read(tmp_path / "out.hgt")
    heights[1:].tofile(tmp_path / "S34W071.hgt")
    with pytest.raises(DataError, match="truncated"):
        read(tmp_path / "S34W071.hgt")


@pytest.mark.parametrize(
    "name, settings",
    [
        ("a.jp2", {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}),
        ("a.img", {"driver": "HFA"}),
        ("a.dat", {"driver": "ENVI"}),
        ("a.bil", {"driver": "EHdr"}),
    ],
)
def test_other_rasters_are_read_whole_or_not_at_all(tmp_path, name, settings):
    stored = noise((80, 80), "u2")
    path = saved(tmp_path / name, stored, **settings, **UTM)
    same(read(path).values, stored)
    assert read(path).axes[1].coords[0] == 500_015
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(DataError, match="truncated"):
        read(path)


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    with created(folder / "a.tif", (MAP * SEEN).astype("i2"), compress="lzw", **UTM) as file:
        file.nodata, file.scales = 0, [0.5]  # GDAL then moves the tags to the end of the file
    write(folder / "a.asc", read(saved(folder / "b.tif", GAPPY / 8)))
    (folder / "a.prj").unlink()
    return folder


@pytest.mark.parametrize("name", ["a.tif", "b.tif", "a.asc"])
@given(lost=st.integers(8, 700))
def test_a_cut_file_is_refused(whole_files, name, lost):
    (whole_files / f"cut{name}").write_bytes((whole_files / name).read_bytes()[:-lost])
    with pytest.raises(DataError, match="truncated"):
        read(whole_files / f"cut{name}")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.tif", "a.asc"])
@given(st.dictionaries(st.integers(-400, 100), st.integers(0, 255), min_size=1, max_size=3))
def test_a_mangled_file_is_read_or_refused_clearly(whole_files, name, changes):
    data = bytearray((whole_files / name).read_bytes())
    for position, byte in changes.items():
        data[position] = byte
    (whole_files / f"bad{name}").write_bytes(data)
    with suppress(DataError):
        assert read(whole_files / f"bad{name}", max_bytes=10**6).values.size < 10**6
