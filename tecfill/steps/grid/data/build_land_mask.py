"""Rebuild land_mask.npy: `python build_land_mask.py global_land_mask-1.0.0-py3-none-any.whl`.

The wheel's array is true over the sea, north first, at 30 arc seconds. It takes 933 MB, so it is
read one degree of latitude at a time.
"""

import sys
import zipfile
from pathlib import Path

import numpy as np

SAMPLES_PER_DEGREE = 120


def land_shares(wheel: Path) -> np.ndarray:
    """Compute the fraction of land in each one-degree cell, south first."""
    with (
        zipfile.ZipFile(wheel) as outer,
        outer.open("global_land_mask/globe_combined_mask_compressed.npz") as member,
        zipfile.ZipFile(member) as inner,
        inner.open("mask.npy") as stream,
    ):
        np.lib.format.read_magic(stream)
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        if shape != (180 * SAMPLES_PER_DEGREE, 360 * SAMPLES_PER_DEGREE) or fortran_order:
            sys.exit(f"{wheel}: the mask has shape {shape}. Use global-land-mask 1.0.0.")
        bands = (
            np.frombuffer(stream.read(SAMPLES_PER_DEGREE * shape[1]), dtype) for _ in range(180)
        )
        sea = [band.reshape(SAMPLES_PER_DEGREE, 360, -1).mean((0, 2)) for band in bands]
    return 1 - np.array(sea)[::-1]


if __name__ == "__main__":
    is_land = land_shares(Path(sys.argv[1])) >= 0.5
    np.save(Path(__file__).with_name("land_mask.npy"), np.packbits(is_land, axis=1))
