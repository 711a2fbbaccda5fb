"""WAV sound, through SciPy. Samples keep the numbers and the depth that the file has."""

from __future__ import annotations

import struct
import warnings
import wave
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tecfill.errors import DataError
from tecfill.field import Field, Layout, Origin
from tecfill.formats.plain_arrays import (
    Rounder,
    as_floats,
    check_length,
    check_unused_var,
    only_plane,
)
from tecfill.formats.product import Product
from tecfill.formats.source import ReadOptions, Source
from tecfill.roles import make_axis, settle_roles

_DEPTH_ATTR = "wav_bit_depth"  # of integer samples; it survives a stay in another format
_LARGEST_BYTES = 2**32 - 64  # the header counts them in 32 bits
_BYTES_PER_SAMPLE = 32  # at most: as stored, as a float, and its time
_UNSTATED_LENGTHS = (0, 2**32 - 1)  # in RF64, and from a recorder that wrote to a pipe


def sniff(path: Path, head: bytes) -> bool:
    """Recognise WAV in either byte order, and its large form RF64."""
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def open_sources(path: Path, options: ReadOptions) -> list[Source]:
    """Read the whole sound, as a series in seconds with an axis of channels if it has several."""
    from scipy.io import wavfile

    width = _sample_bytes(path)
    options.check_size(path, [path.stat().st_size // width], _BYTES_PER_SAMPLE)
    try:
        with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
            rate, samples = wavfile.read(path)
    except ValueError as error:
        if "Unknown wave file format" not in str(error):
            raise
        raise DataError(
            f"{path} is compressed WAV, and only PCM and floats are read. Convert it with "
            "`ffmpeg -i IN OUT.wav`."
        ) from error
    attrs, bounds, dtype = {}, None, samples.dtype.newbyteorder("=")
    if dtype.kind != "f":
        samples = samples >> 8 * (dtype.itemsize - width)  # SciPy pads 24 bits to 32
        attrs, bounds = {_DEPTH_ATTR: 8 * width}, _limits(8 * width)
    axes = [make_axis("time", len(samples), np.arange(len(samples)) / rate, {"units": "s"})]
    axes += [make_axis("channel", size) for size in samples.shape[1:]]
    origin = Origin(path, "wav", check_unused_var(path, "sound", options))
    layout = Layout("sound", settle_roles(axes, options.axes), attrs, dtype, bounds, origin)
    return [Source.of(Field(as_floats(samples, options.missing_values), layout))]


def _sample_bytes(path: Path) -> int:
    """Return the bytes of one sample, and refuse a truncated file, of which SciPy reads a part."""
    with path.open("rb") as file:
        order, width = ">" if file.read(12).startswith(b"RIFX") else "<", 1
        while True:
            check_length(path, (start := file.tell() + 8))
            name, length = struct.unpack(f"{order}4sI", file.read(8))
            if length not in _UNSTATED_LENGTHS:
                check_length(path, start + length)
            if name == b"data":
                return width
            if name == b"fmt ":
                channels, frame_bytes = struct.unpack(f"{order}2xH8xH", file.read(14))
                width = frame_bytes // channels
            file.seek(start + length + length % 2)


def _limits(bits: int) -> tuple[float, float]:
    return (0, 255) if bits == 8 else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _rate(layout: Layout) -> int:
    """Return the samples in a second, or refuse anything but series that WAV can time."""
    if layout.time_index is not None and len(layout.axes) <= 2:
        time = layout.axes[layout.time_index]
        seconds = (time.positions - time.positions[0]) * (time.seconds_per_unit() or 0)
        rate = round((time.size - 1) / seconds[-1]) if seconds[-1] > 0 else 0
        if rate and np.abs(seconds * rate - np.arange(time.size)).max() < 0.25:
            return rate
    raise DataError(
        f"WAV holds series with a whole number of samples in each second, and {layout.name} has no "
        "such times. Write .nc or .npy."
    )


def check(layouts: Sequence[Layout]) -> None:
    """Refuse several arrays, times that give no sample rate, and more than 4 GiB."""
    layout = only_plane(layouts, "WAV")
    _rate(layout)
    width = int(layout.attrs.get(_DEPTH_ATTR, 8 * layout.dtype.itemsize)) // 8
    if np.prod(layout.shape, dtype=float) * width > _LARGEST_BYTES:
        raise DataError(f"WAV holds 4 GiB, and {layout.name} is larger. Write .nc or .npy.")


def write(path: Path, products: Sequence[Product]) -> None:
    """Write integers of the input's depth if the sound had them, and else unscaled floats."""
    from scipy.io import wavfile

    layout = products[0].layout
    values = np.moveaxis(products[0].whole().values, layout.time_index or 0, 0)
    bits = int(layout.attrs.get(_DEPTH_ATTR, 0))
    if bits not in (8, 16, 24, 32):
        wavfile.write(path, _rate(layout), np.ascontiguousarray(values, layout.dtype))
        return
    rounder = Rounder(np.dtype("=i4"), *_limits(bits), gap_value=128 * (bits == 8))
    samples = rounder(values.astype(np.float64)).reshape(len(values), -1)
    with wave.open(str(path), "wb") as file:  # SciPy cannot write 24 bits
        file.setparams((samples.shape[1], bits // 8, _rate(layout), len(samples), "NONE", ""))
        file.writeframes(samples.astype("<i4").view("u1").reshape(-1, 4)[:, : bits // 8].tobytes())
    rounder.report(path.name)
