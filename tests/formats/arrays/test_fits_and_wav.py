"""FITS against astropy's own scaling, and WAV against the standard library and SciPy."""

import wave

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

from tecfill.errors import DataError, TecfillWarning
from tests.formats.tec_files import GAPPY, joined, read, with_values, write, write_netcdf

IMAGE = np.arange(12, dtype="i2").reshape(3, 4)


@settings(max_examples=12)
@given(
    values=arrays.arrays(
        st.sampled_from(["u1", "i1", "i2", "u2", "u4", "i8", "u8", "f4", "f8"]),
        arrays.array_shapes(max_dims=4, max_side=3),
        elements=st.integers(0, 127),
    ),
    suffix=st.sampled_from([".fits", ".fits.gz"]),
)
def test_any_image_comes_back(tmp_path_factory, values, suffix):
    folder = tmp_path_factory.mktemp("fits")
    fits.writeto(folder / f"in{suffix}", values)
    field = read(folder / f"in{suffix}")
    assert_array_equal(field.values, values)
    assert_array_equal(fits.getdata(write(folder / f"out{suffix}", field)), values)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_an_extension_is_unpacked_once_and_the_other_units_survive(tmp_path, kind):
    image, other = kind(IMAGE, name="SCI"), kind(IMAGE.astype("u2"), name="DQ")
    image.header.update(BSCALE=0.5, BZERO=10, BLANK=5, CTYPE1="RA---TAN", BUNIT="Jy")
    table = fits.BinTableHDU.from_columns([fits.Column("id", "K", array=[2**60 + 1])])
    fits.HDUList([fits.PrimaryHDU(), image, other, table]).writeto(
        tmp_path / "in.fits", checksum=True
    )
    with pytest.raises(DataError, match=r"--var: SCI .* DQ"):
        read(tmp_path / "in.fits")
    source, wanted = joined(tmp_path / "in.fits", var="sci"), np.where(IMAGE == 5, np.nan, IMAGE)
    assert_array_equal(source.load_box(np.s_[1:3, 1:2]).values, wanted[1:3, 1:2] / 2 + 10)
    with fits.open(write(tmp_path / "out.fits", source.read()), checksum=True) as units:
        assert_array_equal(units["SCI"].data, wanted / 2 + 10)
        assert (units["SCI"].header["CTYPE1"], units["SCI"].header["BUNIT"]) == ("RA---TAN", "Jy")
        assert_array_equal(units["DQ"].data, IMAGE)
        assert units[3].data["id"][0] == 2**60 + 1


def test_the_last_padding_may_be_absent(tmp_path):
    fits.writeto(path := tmp_path / "in.fits", IMAGE)
    path.write_bytes(path.read_bytes()[: 2880 + IMAGE.nbytes])
    assert_array_equal(read(path).values, IMAGE)


def test_even_coordinates_go_through_fits(tmp_path):
    field = read(write_netcdf(tmp_path / "in.nc"))
    again = read(write(tmp_path / "out.fits", field))
    assert_array_equal(again.values, GAPPY)
    for new, old in zip(again.axes, field.axes, strict=True):
        assert (new.role, new.units, new.coords.tolist()) == (old.role, old.units, list(old.coords))
    uneven = read(write_netcdf(tmp_path / "in.nc", time=np.array([0.0, 1, 2, 9])))
    with pytest.warns(TecfillWarning, match="those of time are lost"):
        write(tmp_path / "out.fits", uneven)


def sound(path, samples, width, rate=8000):
    with wave.open(str(path), "wb") as file:
        file.setparams((samples.shape[1], width, rate, 0, "NONE", ""))
        parts = (n.to_bytes(width, "little", signed=width > 1) for n in samples.ravel().tolist())
        file.writeframes(b"".join(parts))
    return path


@settings(max_examples=12)
@given(data=st.data(), width=st.integers(1, 4), rate=st.sampled_from([1, 8000, 44100]))
def test_any_sound_comes_back_byte_for_byte(tmp_path_factory, data, width, rate):
    low = 0 if width == 1 else -(2 ** (8 * width - 1))
    shapes = st.tuples(st.integers(2, 9), st.integers(1, 3))
    samples = data.draw(
        arrays.arrays("i8", shapes, elements=st.integers(low, low + 256**width - 1))
    )
    folder = tmp_path_factory.mktemp("wav")
    field = read(sound(folder / "in.wav", samples, width, rate))
    assert_array_equal(field.values.reshape(samples.shape), samples)
    assert write(folder / "out.wav", field).read_bytes() == (folder / "in.wav").read_bytes()


def test_sound_is_clipped_keeps_floats_and_needs_a_rate(tmp_path):
    field = read(write(tmp_path / "a.nc", read(sound(tmp_path / "in.wav", IMAGE, 2))))
    with pytest.warns(TecfillWarning, match="clipped"):
        write(tmp_path / "out.wav", with_values(field, field.values * 1e4))
    assert_array_equal(wavfile.read(tmp_path / "out.wav")[1], np.minimum(IMAGE * 1e4, 32767))
    wavfile.write(tmp_path / "in.wav", 100, floats := np.float32([0.25, -0.5, 0.125]))
    assert_allclose(wavfile.read(write(tmp_path / "out.wav", read(tmp_path / "in.wav")))[1], floats)
    np.save(tmp_path / "a.npy", floats)
    with pytest.raises(DataError, match="whole number of samples in each second"):
        write(tmp_path / "out.wav", read(tmp_path / "a.npy"))


@pytest.mark.parametrize("name", ["a.wav", "a.fits", "a.fits.gz"])
def test_cut_and_oversized_files_are_refused(tmp_path, name):
    path = tmp_path / name
    if name == "a.wav":
        sound(path, IMAGE, 2)
    else:
        fits.HDUList([fits.PrimaryHDU(IMAGE), fits.ImageHDU(IMAGE[0])]).writeto(path)
    with pytest.raises(DataError, match="--max-memory"):
        read(path, max_bytes=50)
    whole = path.read_bytes()
    for length in np.random.default_rng(0).integers(30, len(whole) - 8, 12):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match="truncated"):
            read(path)
