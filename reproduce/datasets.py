"""Prepare a ground truth from a public file: `python -m reproduce.datasets NAME IN OUT`."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import interpolate, io

import tecfill
from tecfill.field import Field, Layout
from tecfill.formats.source import ReadOptions
from tecfill.roles import make_axis
from tecfill.steps.io.atomic import staged

SAMPLE = Path("sample_data/tec_truth.nc")
QCIF = (176, 144)


@dataclass(frozen=True)
class Dataset:
    """One public data set, and how to prepare a ground truth from it.

    `files` are its possible names in the data folder, and empty if it needs no download. `truth` is
    the name of the prepared file, and `suffix` the format in which methods get it.
    `used_in_development` says that `auto` was scored on this data while it was developed.
    """

    files: tuple[str, ...]
    prepare: Callable[[Path, Path], object]
    truth: str
    suffix: str = ".nc"
    used_in_development: bool = True

    def find(self, folder: Path | None) -> Path | None:
        """Return the file to prepare from, or None if `folder` lacks it."""
        if not self.files:
            return SAMPLE
        paths = [folder / name for name in self.files] if folder else []
        return next((path for path in paths if path.is_file()), None)


def _write(values: np.ndarray, names: str, target: Path) -> None:
    axes = tuple(map(make_axis, names.split(), values.shape))
    tecfill.write(target, Field(values.astype(np.float32), Layout("values", axes)))


def _copy(source: Path, target: Path) -> None:
    with staged(target) as path:
        shutil.copyfile(source, path)


def _one_degree_day(source: Path, target: Path) -> None:
    """Write all maps but the next midnight's, resized bilinearly to 1 degree as for VISTA."""
    day = tecfill.read(source)
    day = day.window(slice(len(day.values) - 1))
    time, latitude, longitude = day.axes
    values, axes = day.values, [time]
    for along, axis, ticks in ((1, latitude, range(-90, 91)), (2, longitude, range(-180, 180))):
        order = np.argsort(axis.positions)
        known, coords = axis.positions[order], np.array(ticks, float)
        line = interpolate.make_interp_spline(known, values.take(order, along), 1, axis=along)
        values = line(np.clip(coords, known[0], known[-1]))
        axes.append(replace(axis, size=len(coords), coords=coords))
    layout = Layout(day.name, tuple(axes), day.layout.attrs)
    tecfill.write(target, Field(values.astype(np.float32), layout))


def _luma(source: Path, target: Path, part: tuple[slice, ...] = (slice(150),)) -> None:
    """Write `part` of the Y plane as a grey video."""
    if source.suffix == ".mat":
        frames = np.moveaxis(tecfill.read(source).values, 2, 0)
    else:
        frames = tecfill.formats.open_sources([source], ReadOptions(size=QCIF))[0].read().values
    axes = tuple(map(make_axis, ("time", "y", "x"), frames[part].shape))
    layout = Layout("luma", axes, stored_dtype=np.dtype(np.uint8), bounds=(0, 255))
    tecfill.write(target, Field(frames[part], layout))


def _abilene(source: Path, target: Path) -> None:
    week = np.loadtxt(source).reshape(7, 288, -1)
    _write(week.transpose(1, 0, 2), "time_of_day day pair", target)


def _geant(source: Path, target: Path) -> None:
    _write(io.loadmat(source)["dense_tensor"].transpose(1, 2, 0), "time_of_day day pair", target)


def _seattle(source: Path, target: Path) -> None:
    """Write the traffic speeds, and beside them the road graph from its own file."""
    graph = io.loadmat(source.with_name("seattle_adj.mat"))["A"]
    with staged(target.with_name("seattle_graph.npy")) as path:
        np.save(path, graph.astype(np.float32))
    speeds = io.loadmat(source)["data_matrix"].reshape(len(graph), -1, 24)
    _write(speeds.transpose(2, 1, 0), "time_of_day day sensor", target)


def _video(name: str, prepare: Callable[[Path, Path], None], truth: str) -> Dataset:
    files = (f"video/{name}_qcif.yuv", f"video/{name}_qcif.mat")
    return Dataset(files, prepare, f"{truth}.y4m", ".y4m", name in ("suzie", "hall"))


def _low_rank(rank: int) -> Callable[[Path, Path], None]:
    def prepare(source: Path, target: Path) -> None:
        left, right = np.random.default_rng(rank).random((2, 1000, rank))
        _write(left @ right.T, "row column", target)

    return prepare


PICTURES = {
    "barbara": "barbara_256.bmp",
    "baboon": "baboon_256.bmp",
    "house256": "house_256.bmp",
    "peppers": "peppers_256.bmp",
    "sailboat": "sailboat_512.tiff",
    "house512": "house_512.tiff",
    "airplane": "airplane_512.tiff",
}
VIDEOS = ("coastguard", "news", "salesman", "foreman", "suzie", "hall", "highway", "container")
DATASETS = {
    "sample": Dataset((), _copy, "sample.nc"),
    "tec": Dataset(("ionex/uqrg1150.19i.Z",), _one_degree_day, "tec.nc"),
    "storm2015": Dataset(("ionex/igsg0760.15i.gz",), _one_degree_day, "storm2015.nc"),
    "storm2024": Dataset(
        ("ionex/IGS0OPSFIN_20241320000_01D_02H_GIM.INX.gz",), _one_degree_day, "storm2024.nc"
    ),
    "storm": Dataset(
        ("madrigal/gps170908g.002.hdf5",), _copy, "storm.hdf5", used_in_development=False
    ),
    "quiet": Dataset(
        ("madrigal/gps170903g.002.hdf5",), _copy, "quiet.hdf5", used_in_development=False
    ),
    **{
        name: Dataset((f"image/{file}",), _copy, file, ".png", name not in ("sailboat", "house512"))
        for name, file in PICTURES.items()
    },
    **{name: _video(name, _luma, name) for name in VIDEOS},
    "suzie-cut": _video("suzie", partial(_luma, part=np.s_[:60, 36:108, 44:132]), "suzie-cut"),
    "seattle": Dataset(("traffic/sedata_amonth_matrix.mat",), _seattle, "seattle.nc"),
    "abilene": Dataset(("traffic/AbileneTM",), _abilene, "abilene.nc"),
    "geant": Dataset(("traffic/GEANT.mat",), _geant, "geant.nc"),
    **{f"rank{rank}": Dataset((), _low_rank(rank), f"rank{rank}.nc") for rank in (10, 50, 100)},
}

if __name__ == "__main__":
    DATASETS[sys.argv[1]].prepare(Path(sys.argv[2]), Path(sys.argv[3]))
