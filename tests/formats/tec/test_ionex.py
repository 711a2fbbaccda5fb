import gzip
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tecfill.errors import DataError, TecfillWarning
from tecfill.field import Field, Layout
from tecfill.formats.tec.maps import map_axes
from tecfill.formats.tec.shell import Shell
from tests.formats.tec_files import (
    GAPPY,
    LAT,
    MIDNIGHT,
    SEEN,
    TRUTH,
    UNITS,
    compress,
    ionex_text,
    joined,
    read,
    saved,
    with_values,
    write,
    write_filled,
    write_netcdf,
)


def by_the_book(path):
    """The header, and the maps by kind, read by the columns of the specification alone."""
    header, maps, lines = {}, {"TEC": [], "RMS": []}, iter(path.read_text("ascii").splitlines())
    for line in lines:
        assert len(line) <= 80
        label = line[60:].strip()
        if label.startswith("START OF"):
            maps[label[9:12]].append(rows := [])
        elif label == "LAT/LON1/LON2/DLON/H":
            first, last, step = (float(line[i : i + 6]) for i in (8, 14, 20))
            count = round((last - first) / step) + 1
            digits = "".join(next(lines) for _ in range(-(-count // 16)))
            stored = np.array([int(digits[5 * i : 5 * i + 5]) for i in range(count)])
            rows.append(np.where(stored == 9999, np.nan, stored * 10.0 ** int(header["EXPONENT"])))
        else:
            header.setdefault(label, line[:60])
    return header, np.array(maps["TEC"]), np.array(maps["RMS"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress, compress])
def test_maps_rms_and_hour_24_under_any_name(tmp_path, pack):
    path = tmp_path / "download"
    path.write_bytes(pack(ionex_text(rms=TRUTH[::-1]).encode()))
    field = read(path)
    assert_array_equal(field.values, GAPPY)
    assert_array_equal(field.axes[0].unix_seconds(), MIDNIGHT + 28800 * np.arange(4))
    assert_array_equal(field.axes[1].coords, LAT[::-1])
    assert_array_equal(read(path, var="tec_std").values, TRUTH[::-1])


def test_values_that_touch_and_a_change_of_exponent(tmp_path):
    maps = np.where(SEEN, 1000 + TRUTH, -100 - TRUTH)
    third = f"{3:6}{'':54}START OF TEC MAP\n"
    content = ionex_text(maps).replace(third, f"{third}{-2:6}{'':54}EXPONENT\n")
    values = read(saved(tmp_path / "in.20i", content.replace("END OF FILE", ""))).values
    assert_allclose(values, maps * np.array([1, 1, 0.1, 0.1])[:, None, None], rtol=1e-6)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, compress])
def test_a_cut_anywhere_is_truncated(tmp_path, pack):
    data, path = pack(ionex_text(rms=TRUTH).encode()), tmp_path / "in.20i"
    for length in range(10, int(0.97 * len(data)), len(data) // 23):
        path.write_bytes(data[:length])
        with pytest.raises(DataError, match="truncated"):
            read(path)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("     2      ", "     3      ", "one height"),
        ("-80.0 -40.0", "-80.0   0.0", "do not lead"),
        ("    20    16", "    20     8", "epoch of an earlier"),
        ("    40.0-180.0", "    41.0-180.0", "41 is not on the grid"),
        ("    40.0-180.0", "    80.0-180.0", "no row for latitude 40"),
        ("     3    20     8", "    13    20     8", "not a date"),
    ],
)
def test_contradictions_are_named(tmp_path, old, new, message):
    with pytest.raises(DataError, match=message):
        read(saved(tmp_path / "in.20i", ionex_text().replace(old, new)))


def test_written_from_netcdf_with_std_as_rms(tmp_path):
    out = write_filled(tmp_path / "out.20i", joined(write_netcdf(tmp_path / "in.nc")))
    header, tec, rms = by_the_book(out)
    with_seam = np.s_[:, ::-1, [0, 1, 2, 3, 4, 5, 0]]
    assert_allclose(tec, np.where(SEEN, TRUTH, 500)[with_seam], rtol=1e-6)
    assert_array_equal(rms, 2 * ~SEEN[with_seam])
    assert header["EPOCH OF LAST MAP"].split() == ["2020", "3", "20", "18", "0", "0"]
    assert header["LON1 / LON2 / DLON"].split() == ["-180.0", "180.0", "60.0"]
    assert (int(header["INTERVAL"]), int(header["# OF MAPS IN FILE"])) == (21600, 4)


def test_joined_ionex_keeps_its_header_and_its_own_rms(tmp_path):
    days = [saved(tmp_path / f"{d}.20i", ionex_text(rms=TRUTH * 0 + d, day=d)) for d in (20, 21)]
    header, tec, rms = by_the_book(write_filled(tmp_path / "out.inx", joined(*days)))
    seen = np.concatenate([SEEN[:3], SEEN])
    assert_allclose(tec[3:], np.where(SEEN, TRUTH, 500), rtol=1e-6)
    assert_allclose(rms, np.where(seen, np.array([20] * 3 + [21] * 4)[:, None, None], 2))
    assert header["DESCRIPTION"].strip() == "Computed at an observatory"
    assert (header["HGT1 / HGT2 / DHGT"].split()[0], int(header["# OF MAPS IN FILE"])) == (
        "350.0",
        7,
    )


@pytest.mark.parametrize("name", ["out.20i.gz", "OUT.INX.Z"])
def test_compressed_output(tmp_path, name):
    out = write(tmp_path / name, read(saved(tmp_path / "in.20i", ionex_text())))
    assert out.read_bytes()[0] == 0x1F
    assert_array_equal(read(out).values, GAPPY)


@pytest.mark.parametrize("value", [999.9, 123456.0, -5000.0, 0.00123])
def test_no_value_overflows_vanishes_or_becomes_a_gap(tmp_path, value):
    field = with_values(read(write_netcdf(tmp_path / "in.nc")), np.full(TRUTH.shape, value))
    flag = np.ones(TRUTH.shape, "u1")
    assert_allclose(by_the_book(write(tmp_path / "out.20i", field, flag=flag))[1], value, rtol=0.03)


def test_rounding_of_observed_values_is_pointed_out(tmp_path):
    with pytest.warns(TecfillWarning, match="steps of 0.1"):
        write(tmp_path / "out.20i", read(write_netcdf(tmp_path / "in.nc", GAPPY + 0.03)))


def test_maps_without_dates_are_refused(tmp_path):
    field = read(write_netcdf(tmp_path / "in.nc", units={**UNITS, "time": "months since 2000-01"}))
    with pytest.raises(DataError, match="Write NetCDF"):
        write(tmp_path / "out.20i", field)


@pytest.fixture
def offline_astropy():
    """astropy would otherwise fetch a new table of leap seconds once its own has expired."""
    from astropy.utils import data, iers

    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
    ):
        yield


def test_spinifex_reads_what_is_written(tmp_path, offline_astropy):
    from spinifex.ionospheric import ionex_parser as parser

    out = write_filled(tmp_path / "out.20i", joined(write_netcdf(tmp_path / "in.nc")))
    theirs = parser.read_ionex(out, options=parser.IonexOptions(correct_uqrg_rms=False))
    assert_allclose(theirs.tec[:, :-1, ::-1], np.where(SEEN, TRUTH, 500).swapaxes(1, 2), rtol=1e-6)
    assert_allclose(theirs.rms[:, :-1, ::-1], 2 * ~SEEN.swapaxes(1, 2))
    assert_allclose(theirs.times.unix, MIDNIGHT + 21600 * np.arange(4), rtol=0, atol=0.01)


def test_electrons_per_square_metre_are_written_as_tecu(tmp_path):
    source = write_netcdf(tmp_path / "in.nc", TRUTH * 1e16)
    field = read(source)
    field = replace(field, layout=replace(field.layout, attrs={"units": "m-2"}))
    assert_allclose(read(write(tmp_path / "o.20i", field)).values[:, ::-1, :-1], TRUTH, rtol=1e-6)


def test_magnetic_coordinates_are_refused(tmp_path):
    field = read(write_netcdf(tmp_path / "in.nc"))
    axes = (*field.axes[:2], replace(field.axes[2], name="mlon"))
    with pytest.raises(DataError, match="magnetic"):
        write(tmp_path / "out.20i", replace(field, layout=replace(field.layout, axes=axes)))


def test_height_maps_survive(tmp_path):
    path = saved(tmp_path / "in.20i", ionex_text(rms=TRUTH).replace("RMS MAP", "HEIGHT MAP"))
    text = write(tmp_path / "out.20i", read(path)).read_text()
    as_rms = saved(tmp_path / "rms.20i", text.replace("HEIGHT MAP", "RMS MAP   "))
    assert_allclose(read(as_rms, var="rms").values, TRUTH)


def test_an_unknown_variable_is_quoted_as_it_was_typed(tmp_path):
    path = saved(tmp_path / "in.20i", ionex_text(rms=TRUTH))
    assert read(path, var="RMS").name == "tec_std"
    with pytest.raises(DataError, match="has no 'TEC_rms'"):
        read(path, var="TEC_rms")


@pytest.mark.parametrize("south, west", [(25, 120), (-35, -75), (-2, -3), (0, -4)])
def test_a_region_runs_the_way_that_rtklib_reads_and_keeps_its_places(tmp_path, south, west):
    lat, lon = south + np.arange(4.0), west + np.arange(5.0)
    values = np.float32(200 + lat[:, None] + lon / 10)[None]
    field = Field(values, Layout("tec", map_axes(np.array([MIDNIGHT]), lat, lon)))
    back = read(write(tmp_path / "a.20i", field))
    north, east = (axis.coords for axis in back.axes[1:])
    assert all((each[-1] - each[0]) * each[-1] >= 0 for each in (north, east))
    assert_allclose(back.values[0], 200 + north[:, None] + east / 10, rtol=1e-6)


def test_the_shell_survives_netcdf_and_an_assumed_one_is_not_taken_as_known(tmp_path):
    field = read(write_netcdf(tmp_path / "in.nc"))
    assert Shell.of(read(write(tmp_path / "plain.20i", field)).layout.attrs) == Shell()
    attrs = {**field.layout.attrs, **Shell(350, 15, "COSZ").attrs}
    field = replace(field, layout=replace(field.layout, attrs=attrs))
    for name in ("a.20i", "b.nc", "c.20i"):
        field = read(write(tmp_path / name, field))
    header = by_the_book(tmp_path / "c.20i")[0]
    labels = ("HGT1 / HGT2 / DHGT", "ELEVATION CUTOFF", "MAPPING FUNCTION")
    assert [header[label].split()[0] for label in labels] == ["350.0", "15.0", "COSZ"]


def test_no_known_error_and_no_estimate_is_written_as_zero(tmp_path):
    field = read(write_netcdf(tmp_path / "in.nc", np.where(SEEN, TRUTH, 0)))
    layers = {"flag": (~SEEN).astype("i1"), "std": 0.01 * ~SEEN, "observation_error": 1.5 * SEEN}
    _, tec, rms = by_the_book(write(tmp_path / "a.20i", field, **layers))
    assert set(np.unique(rms).round(1)) == {0.1, 1.5} and tec.min() == pytest.approx(0.1)
