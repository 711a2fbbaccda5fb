"""Finding formats, and the failures that are the same for all."""

import os
import subprocess
import sys
import textwrap

import pytest
from numpy.testing import assert_array_equal

from tecfill import formats
from tecfill.errors import DataError, UsageError
from tecfill.formats.product import Piece, Product
from tecfill.formats.source import ReadOptions
from tecfill.steps.io.output import write_products
from tests.formats.tec_files import GAPPY, LAT, read, saved, write, write_hdf5, write_netcdf


def run(script, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("HDF5_")}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_listing_the_formats_loads_no_numerical_library(tmp_path):
    script = (
        "import sys, tecfill.formats as f; print(f.writer_for('A.NC').name, 'numpy' in sys.modules)"
    )
    assert run(script, tmp_path) == "netcdf False\n"


def test_content_counts_before_the_extension(tmp_path):
    assert read(write_netcdf(tmp_path / "in.csv")).layout.origin.format == "netcdf"
    assert read(write_hdf5(tmp_path / "in.nc")).layout.origin.format == "hdf5"


@pytest.mark.parametrize(
    "name, data, message",
    [
        ("in.nc", b"<html>Not found", "not NetCDF: it starts with b'<html>"),
        ("in.h5", b"\x1f\x8b\x08", "not HDF5"),
        ("in.19i", b"404", "not IONEX"),
        ("in.nc", b"", "empty"),
        ("in.bin", bytes(range(32)), "no format that tecfill reads"),
        ("in.hdf", b"\x0e\x03\x13\x01" + bytes(20), "is HDF4.*h4toh5"),
        ("in.csv", b"PK\x03\x04" + bytes(40), "is a zip archive.*Unpack"),
        ("in.24o", b"3.04".ljust(60) + b"RINEX VERSION / TYPE\n", "is RINEX"),
    ],
)
def test_other_content_is_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(DataError, match=message):
        read(tmp_path / name)


def test_a_library_that_fails_to_import_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    path = write_netcdf(tmp_path / "in.nc")
    (tmp_path / "netCDF4.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "netCDF4")
    with pytest.raises(DataError, match="library netCDF4 cannot be imported: numpy"):
        read(path)


def test_paths_that_are_no_file_or_no_format(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in (("absent.nc", "no such file"), ("", "a folder"), ("pipe", "a pipe")):
        with pytest.raises(DataError, match=message):
            read(tmp_path / name)
    with pytest.raises(UsageError, match=r"'\.docx'.*\.nc"):
        formats.writer_for(tmp_path / "out.docx")


def test_file_and_variable_with_colons_and_the_main_variables_options(tmp_path):
    path = write_netcdf(tmp_path / "12:00 é.nc")
    options = ReadOptions(var="other", axes=("x", "y"), missing_values=(0.0,))
    assert_array_equal(formats.read_array(str(path), options).values, GAPPY)
    assert_array_equal(formats.read_array(f"{path}:lat", options).values, LAT)
    assert_array_equal(read(write(tmp_path / "é.nc", read(path))).values, GAPPY)


@pytest.mark.parametrize("name", ["out.nc", "out.h5", "out.20i"])
def test_a_solvers_failure_is_not_blamed_on_the_disk(tmp_path, name):
    def pieces():
        yield Piece(slice(0, 1), GAPPY[:1])
        raise ZeroDivisionError

    layout = read(write_netcdf(tmp_path / "in.nc")).layout
    with pytest.raises(ZeroDivisionError):
        write_products(tmp_path / name, [Product(layout, pieces())])
    assert os.listdir(tmp_path) == ["in.nc"]


def test_a_disk_that_fills_up_gives_a_clean_error_in_every_format(tmp_path):
    write_netcdf(tmp_path / "classic.nc", model="NETCDF3_CLASSIC")
    write_netcdf(tmp_path / "in.nc")
    write_hdf5(tmp_path / "in.h5")
    saved(tmp_path / "in.csv", "a,b\n" + "1.5,2.5\n" * 500)
    script = """
        import resource
        from pathlib import Path
        from tecfill import formats
        from tecfill.errors import DataError
        from tecfill.formats.product import Layer, Product
        from tecfill.steps.io.output import write_products

        cases = "classic.nc:.nc in.nc:.nc in.nc:.h5 in.h5:.h5 in.h5:.nc in.nc:.20i in.csv:.csv"
        for name, suffix in (case.split(":") for case in cases.split()):
            field, out = formats.read(name), Path(f"out{suffix}")
            product = Product.of(field, {"flag": Layer(field.values > 9)})
            write_products(out, [product])
            size = out.stat().st_size
            out.unlink()
            for limit in (size // 2, size - 50):
                resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
                try:
                    write_products(out, [product])
                except DataError as error:
                    print(error)
            resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    """
    assert run(script, tmp_path).count("cannot be written") == 14
    assert sorted(os.listdir(tmp_path)) == ["classic.nc", "in.csv", "in.h5", "in.nc"]


@pytest.mark.parametrize("order", ["h5py, netCDF4", "netCDF4, h5py"])
def test_both_import_orders_with_files_that_cannot_be_locked(tmp_path, order):
    """The libraries load first, with their locks on, as in a user's own script."""
    write_netcdf(tmp_path / "in.nc")
    write_hdf5(tmp_path / "in.h5")
    script = f"""
        import {order}
        import fcntl, numpy
        netCDF4.Dataset("in.nc").close()
        from pathlib import Path
        from tecfill import formats
        from tecfill.formats.product import Product
        from tecfill.steps.io.output import write_products

        for name in ("in.nc", "in.h5"):
            held = open(name)
            fcntl.flock(held, fcntl.LOCK_EX)
            for out in map(Path, ("out.nc", "out.h5")):
                write_products(out, [Product.of(formats.read(name))])
                print(numpy.isnan(formats.read(out).values).sum())
    """
    assert run(script, tmp_path).split() == [str((GAPPY != GAPPY).sum())] * 4


def test_a_file_that_this_process_has_open_is_read(tmp_path):
    import h5py
    import netCDF4

    with (
        netCDF4.Dataset(write_netcdf(tmp_path / "in.nc")),
        h5py.File(write_hdf5(tmp_path / "in.h5")),
    ):
        assert_array_equal(read(tmp_path / "in.nc").values, read(tmp_path / "in.h5").values)
