import gzip
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as strategies
from scipy import sparse

from tecfill import formats
from tecfill.axis import Axis, Role
from tecfill.errors import DataError, TecfillWarning
from tecfill.field import Field, Layout
from tecfill.formats.arrays import matlab
from tecfill.formats.product import Layer, Product
from tecfill.formats.source import ReadOptions
from tecfill.steps.io.inputs import open_planes
from tecfill.steps.io.output import write_products
from tests.media import field, frame_by_frame, is_gap_marker, noise, read, roles, write

same = np.testing.assert_array_equal
CUBE = noise((5, 6, 7), "f4", 1000) / 8
FLAGS = noise(CUBE.shape, "i1", 1)
SAVED_BY_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


@given(
    strategies.arrays(
        st.sampled_from(["?", "u1", ">i2", "u4", "f2", "f4", ">f8"]),
        strategies.array_shapes(max_dims=4, min_side=2, max_side=4),
    ),
    st.sampled_from("CF"),
    st.sampled_from(["npy", "npz", "mat", "nii", "nii.gz"]),
)
def test_round_trip(tmp_path_factory, array, order, suffix):
    folder = tmp_path_factory.mktemp("arrays")
    np.save(folder / "in.npy", np.asarray(array, order=order))
    result = read(write(folder / f"out.{suffix}", read(folder / "in.npy")))
    same(result.values, np.where(is_gap_marker(array), np.nan, array))


def test_npy_streams(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    (source,) = formats.open_sources([tmp_path / "a.npy"], ReadOptions(max_bytes=500))
    write_products(tmp_path / "b.npy", [frame_by_frame(source)])
    same(np.load(tmp_path / "b.npy"), CUBE)


@pytest.mark.parametrize("name, save", [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickles_are_refused(tmp_path, name, save):
    save(tmp_path / name, np.array([{"a": 1}]))
    with pytest.raises(DataError, match="pickled"):
        read(tmp_path / name)


def test_npz_coordinates_and_other_arrays(tmp_path):
    others = {"lat": np.arange(6.0), "lon": np.arange(7.0), "time_unix": 300 * np.arange(5) + 10**9}
    others |= {"kp": np.arange(5), "notes": np.array([None])}
    np.savez_compressed(tmp_path / "a.npz", tec=CUBE, tec_flag=np.arange(2), **others)
    tec = read(tmp_path / "a.npz")
    assert roles(tec) == "time latitude longitude"
    same(tec.axes[0].unix_seconds(), others["time_unix"])
    with pytest.warns(TecfillWarning, match="tec_flag_input"):
        write(tmp_path / "b.npz", tec, flag=FLAGS, std=CUBE)
    again = write(tmp_path / "c.npz", read(tmp_path / "b.npz"), flag=1 - FLAGS)
    with np.load(again) as file:
        assert set(file) == {"tec", "tec_flag", "tec_flag_input", "tec_layers", *others}
        same(file["tec_flag"], 1 - FLAGS)
        same(file["kp"], others["kp"])


def test_npz_dates_and_choice(tmp_path):
    days = np.arange("2020-01-01", "2020-01-06", dtype="M8[D]")
    np.savez(tmp_path / "a.npz", a=CUBE, b=CUBE + 1, date=days)
    with pytest.raises(DataError, match=r"--var: a \(5 x 6 x 7\), b"):
        read(tmp_path / "a.npz")
    assert read(tmp_path / "a.npz", var="b").axes[0].unix_seconds()[1] == 1577923200


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "large.mat"])
def test_axes_and_units_travel(tmp_path, monkeypatch, name):
    if name == "large.mat":
        monkeypatch.setattr(matlab, "_LARGEST_IN_VERSION_7", 100)
    axes = (
        Axis("when", Role.TIME, 5, np.arange(5.0), {"units": "hours since 2020-01-01"}),
        Axis("a b", Role.UNORDERED, 6, labels=("x", "Tromsø", "b", "c", "d", "e")),
        Axis("lat", Role.LATITUDE, 7, np.arange(7.0)),
    )
    path = write(tmp_path / name, Field(CUBE, Layout("tec", axes, {"units": "TECU"})), flag=FLAGS)
    result = read(path)
    same(result.values, CUBE)
    assert (roles(result), result.layout.units) == ("time unordered latitude", "TECU")
    assert result.axes[0].unix_seconds()[1] == 1577840400
    assert result.axes[1].labels == axes[1].labels
    same(read(path, var="tec_flag").values, FLAGS)
    assert h5py.is_hdf5(path) == (name == "large.mat")


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_keeps_what_else_it_holds(tmp_path, compressed):
    content = {"X": CUBE, "row": np.arange(4.0), "cells": np.array(["a", 1], object), "z": [1j]}
    content |= {"graph": sparse.eye_array(3, format="csc"), "site": {"depth": CUBE[0]}}
    scipy.io.savemat(tmp_path / "a.mat", content, do_compression=compressed)
    video = read(tmp_path / "a.mat")
    assert roles(video) == "space space time"
    same(read(tmp_path / "a.mat", var="graph").values, np.eye(3))
    same(read(tmp_path / "a.mat", var="site/depth").values, CUBE[0])
    saved = scipy.io.loadmat(write(tmp_path / "b.mat", Field(CUBE + 1, video.layout), flag=FLAGS))
    same(saved["X"], CUBE + 1)
    same(saved["X_flag"], FLAGS)
    assert (saved["cells"][0, 0][0], saved["z"][0, 0]) == ("a", 1j)
    row = write(tmp_path / "c.mat", read(tmp_path / "a.mat", var="row"))
    same(scipy.io.loadmat(row)["row"], [[0, 1, 2, 3]])


@pytest.mark.parametrize(
    "name", ["testdouble_6.1_SOL2", "testdouble_7.4_GLNX86", "testhdf5_7.4_GLNX86"]
)
def test_files_that_matlab_itself_saved(tmp_path, name):
    if not (SAVED_BY_MATLAB / f"{name}.mat").exists():
        pytest.skip("SciPy is installed without its test files")
    angles = read(SAVED_BY_MATLAB / f"{name}.mat")
    np.testing.assert_allclose(angles.values, np.arange(9) * np.pi / 4)
    same(read(write(tmp_path / "a.mat", angles)).values, angles.values)


def test_mat_73_is_transposed_to_matlabs_order(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["X"], file["fps"] = CUBE.T, [[25.0]]
        file["A/data"], file["A/ir"], file["A/jc"] = [5.0, 6.0], [1, 0], [0, 1, 1, 2]
        file["A"].attrs["MATLAB_sparse"] = 2
        for name, kind in {"X": "single", "fps": "double", "A": "double"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with (tmp_path / "a.mat").open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    same(read(tmp_path / "a.mat", var="A").values, [[0, 0, 6], [5, 0, 0]])
    video = read(tmp_path / "a.mat")
    same(video.values, CUBE)
    with h5py.File(write(tmp_path / "b.mat", video, flag=FLAGS)) as file:
        same(file["X_flag"][...], FLAGS.T)
        assert (file["fps"][0, 0], file["X"].attrs["MATLAB_class"]) == (25, b"single")


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_header_survives(tmp_path, kind, name):
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1]])
    stored = noise((5, 6, 3), "i2", 9)
    image = kind(stored, affine)
    image.header.set_slope_inter(0.5, 10)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = b"phantom"
    image.to_filename(tmp_path / name)
    volume = read(tmp_path / name, missing_values=(0,))
    expected = np.where(stored == 0, np.nan, stored * 0.5 + 10)
    same(volume.values, expected)
    same(volume.axes[2].coords, [0, 3, 6])
    assert (roles(volume), volume.axes[0].units) == ("space space space", "mm")
    result = nibabel.load(write(tmp_path / f"b{name}", volume))
    same(result.get_fdata(), expected)
    same(result.affine, affine)
    assert (type(result), result.header["descrip"]) == (kind, b"phantom")


NAMES = ["a.npy", "a.npz", "a.mat", "a.nii", "a.nii.gz", "a.png", "a.tif", "a.bmp", "a.y4m"]


@pytest.mark.parametrize("name", NAMES)
def test_cut_and_oversized_files_are_refused(tmp_path, name):
    np.save(tmp_path / "in.npy", noise((40, 50), "u1"))
    path = write(tmp_path / name, read(tmp_path / "in.npy"))
    with pytest.raises(DataError, match="--max-memory"):
        read(path, max_bytes=5000)
    whole = path.read_bytes()
    same(read(path.rename(tmp_path / "no_extension")).values.squeeze(), noise((40, 50), "u1"))
    for length in (5, 60, 200, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match="truncated"):
            read(path)


def test_the_decompression_limit(tmp_path):
    zeros = np.zeros((200, 200), "u1")
    np.savez_compressed(tmp_path / "a.npz", zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"X": zeros}, do_compression=True)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(nibabel.Nifti1Image(zeros, None).to_bytes()))
    write(tmp_path / "a.png", field(zeros, "y x"))
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match="would decompress"):
            read(path, max_decompressed=10_000)


def test_a_mat_file_with_a_damaged_tag_does_not_crash(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": CUBE})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    for kind in (0, 14, 200):
        data[-CUBE.nbytes - 8] = kind
        (tmp_path / "a.mat").write_bytes(data)
        with pytest.raises(DataError, match="damaged"):
            read(tmp_path / "a.mat")


@given(st.sampled_from("CF"), st.tuples(*(st.slices(size) for size in CUBE.shape)))
def test_any_box_of_an_npy_is_read_alone(tmp_path_factory, order, slices):
    box = tuple(slice(*sorted(s.indices(n)[:2])) for s, n in zip(slices, CUBE.shape, strict=True))
    box = tuple(slice(max(part.start, 0), max(part.stop, 1)) for part in box)
    path = tmp_path_factory.mktemp("box") / "a.npy"
    np.save(path, np.asarray(CUBE, ">f4", order=order))
    (source,) = formats.open_sources([path], ReadOptions(max_bytes=9 * CUBE[box].size))
    same(source.load_box(box).values, CUBE[box])


def test_mat_version_4_keeps_its_other_variables(tmp_path):
    others = {"lat": np.arange(6.0)[None], "z": np.array([[1j, 2]]), "note": np.array(["text"])}
    scipy.io.savemat(tmp_path / "a.mat", {"tec": CUBE[0], **others}, format="4")
    data = read(tmp_path / "a.mat")
    same(data.axes[0].coords, np.arange(6))
    written = scipy.io.loadmat(write(tmp_path / "b.mat", data, flag=FLAGS[0]))
    for name, expected in {"tec": CUBE[0], "tec_flag": FLAGS[0], **others}.items():
        same(written[name], expected)


@pytest.mark.parametrize("name", ["matrix", "sparse", "multi"])
def test_mat_version_4_as_matlab_saved_it_on_a_big_endian_machine(name):
    path = SAVED_BY_MATLAB / f"test{name}_4.2c_SOL2.mat"
    same(read(path).values, [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])


@given(st.integers(1, 190), st.integers(0, 23), st.integers(0, 255))
def test_mat_version_4_that_is_cut_or_mangled(tmp_path_factory, lost, position, byte):
    path = tmp_path_factory.mktemp("mat4") / "a.mat"
    scipy.io.savemat(path, {"tec": CUBE[0]}, format="4")
    data = bytearray(path.read_bytes())
    path.write_bytes(data[:-lost])
    with pytest.raises(DataError, match=r"truncated|not a MAT file"):
        read(path)
    data[position] = byte
    path.write_bytes(data)
    with suppress(DataError):
        assert read(path).values.shape == CUBE[0].shape


@pytest.mark.parametrize("source", ["a.npz", "a.mat"])
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_several_variables_with_their_draws(tmp_path, source, suffix):
    arrays = {"u": CUBE, "v": -CUBE, "lat": np.arange(6.0), "kept": np.arange(11.0)}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    products, target = [], tmp_path / f"b.{suffix}"
    for name in "uv":
        data = read(tmp_path / source, var=name)
        axes = (Axis("draw", Role.UNORDERED, 2), *data.axes)
        draws = Layer(np.stack([data.values] * 2), axes=axes, stacked=True)
        products.append(Product.of(replace(data, values=data.values + 1), {"draws": draws}))
    write_products(target, products)
    written = np.load(target) if suffix == "npz" else scipy.io.loadmat(target)
    assert ("kept" in written, "lat_2" in written) == (source.endswith(suffix), False)
    for name in "uv":
        same(read(target, var=name).values, arrays[name] + 1)
        same(written[f"{name}_draws"], [arrays[name]] * 2)
    with pytest.raises(DataError, match=r"--var: u \(5 x 6 x 7\), v \(5 x 6 x 7\)\.$"):
        read(target)


def test_a_nifti_mask_is_laid_on_by_its_affine(tmp_path):
    tilt = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3) * [1, 2, 3], [9, 8, 7])
    volume, mask = nibabel.Nifti1Image(CUBE, tilt), nibabel.Nifti1Image(FLAGS, tilt)
    nibabel.save(volume, tmp_path / "a.nii")
    nibabel.save(mask.as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "turned.nii")
    (plane,) = open_planes([tmp_path / "a.nii"], ReadOptions(), observed=f"{tmp_path}/turned.nii")
    same(plane.read().field.values, np.where(FLAGS, CUBE, np.nan))
    by_way_of_netcdf = read(write(tmp_path / "a.nc", read(tmp_path / "a.nii")))
    assert np.allclose(nibabel.load(write(tmp_path / "b.nii", by_way_of_netcdf)).affine, tilt)
    for affine in (np.diag([1, 2, 3, 1]), tilt + np.eye(4, k=3)):
        nibabel.save(nibabel.Nifti1Image(FLAGS, affine), tmp_path / "other.nii")
        with pytest.raises(DataError, match="do not match"):
            open_planes([tmp_path / "a.nii"], ReadOptions(), observed=f"{tmp_path}/other.nii")


@pytest.mark.filterwarnings("error::tecfill.errors.TecfillWarning")
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_the_layers_of_a_square_map_are_read_on_its_axes(tmp_path, name):
    axes = (
        Axis("t", Role.TIME, 2),
        Axis("lon", Role.LONGITUDE, 6, np.arange(6.0) + 20),
        Axis("lat", Role.LATITUDE, 6, np.arange(6.0)),
    )
    values, path = noise((2, 6, 6), "f4", 1000), tmp_path / name
    layers = {
        "std": Layer(values / 2),
        "draws": Layer(np.stack([values] * 5), {}, (Axis("draw", Role.UNORDERED, 5), *axes), True),
    }
    formats.writer_for(path).write(path, [Product.of(Field(values, Layout("v", axes)), layers)])
    expected = [(axis.name, axis.role) for axis in axes]
    for var, first in (("v", []), ("v_std", []), ("v_draws", [("draw", Role.UNORDERED)])):
        found = formats.read(path, ReadOptions(var=var))
        assert [(axis.name, axis.role) for axis in found.axes] == first + expected
        same(found.axes[-2].coords, axes[1].coords)
