"""The benchmarks, by name: what is compared, and the figure that it should reach."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from benchmarks.runs import Runs

_FLAGS = {"vista": ("--median-filter", "3"), "auto": ()}  # VISTA's pipeline starts with the filter
_BYTES_A_CELL, _FIXED_MEGABYTES = 120, 300
_TILED_MEGABYTES = 600


@dataclass(frozen=True)
class Figure:
    """One measured value and its target. With neither bound, it is only reported."""

    what: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def target(self) -> str:
        """The bound as text, or an empty string if there is none."""
        if self.at_least is not None:
            return f">= {self.at_least:.4g}"
        return "" if self.at_most is None else f"<= {self.at_most:.4g}"

    @property
    def met(self) -> bool:
        """Whether the value is a number within the bounds."""
        low = -math.inf if self.at_least is None else self.at_least
        return low <= self.value <= (math.inf if self.at_most is None else self.at_most)


def _solvers(runs: Runs) -> Iterator[Figure]:
    for start in ("cold", "warm"):
        ours, papers = runs.solver("admm", start), runs.solver("als", start)
        ratio = papers["seconds"] / ours["seconds"]
        yield Figure(f"Algorithm 1's time over ADMM's, both {start}, on one thread", ratio)
        ratio = ours["objective"] / papers["objective"]
        yield Figure(f"ADMM's objective over Algorithm 1's, both {start}", ratio, at_most=1)


def _day(method: str, times: float, megabytes: float, runs: Runs) -> Iterator[Figure]:
    ours = runs.tecfill(method, "day", *_FLAGS[method])
    yield Figure(f"{method}'s peak memory in MB, a day", ours["peak_mb"], at_most=megabytes)
    ratio = ours["seconds"] / runs.cdo("day")["seconds"]
    yield Figure(f"{method}'s time over cdo's", ratio, at_most=times)


def _against_cdo(source: str, peers_source: str, times: float, runs: Runs) -> Iterator[Figure]:
    ratio = runs.tecfill("auto", source)["seconds"] / runs.cdo(peers_source)["seconds"]
    yield Figure(f"auto's time on {source} over cdo's on {peers_source}", ratio, at_most=times)


def _threads(runs: Runs) -> Iterator[Figure]:
    one, two = (runs.tecfill("auto", "day", threads=count)["seconds"] for count in (1, 2))
    yield Figure("auto's time on one thread over that on two", one / two, at_least=1.7)


def _madrigal(runs: Runs) -> Iterator[Figure]:
    ours = runs.tecfill("vista", "madrigal", *_FLAGS["vista"])
    what = f"vista's peak memory in MB, a table of {ours['observed_cells']:,} rows"
    yield Figure(what, ours["peak_mb"], at_most=1500)


def _lines_of_sight(runs: Runs) -> Iterator[Figure]:
    grid = ("--cell", str(runs.size.step), "--step", f"{1440 // runs.size.frames}min")
    ours = runs.tecfill("auto", "sights", *grid)
    yield Figure("auto's peak memory in MB, a day of lines of sight", ours["peak_mb"], at_most=2000)


def _tiles(runs: Runs) -> Iterator[Figure]:
    whole = runs.tecfill("auto", "scene")
    tiled = runs.tecfill("auto", "scene", "--max-memory", f"{_TILED_MEGABYTES}MB")
    what = f"auto's peak memory in MB, a scene in {tiled['solves']} tiles"
    yield Figure(what, tiled["peak_mb"], at_most=_TILED_MEGABYTES)
    yield Figure("its error over that of one solve", tiled["error"] / whole["error"], at_most=1.02)
    yield Figure("its time over that of one solve", tiled["seconds"] / whole["seconds"])


def _suzie(method: str, times: float, runs: Runs) -> Iterator[Figure]:
    ours, peer = runs.tecfill(method, "suzie"), runs.tensorly("suzie")
    what = f"TensorLy's time ({peer['error']:.2f} dB) over {method}'s ({ours['error']:.2f} dB)"
    yield Figure(what, peer["seconds"] / ours["seconds"], at_least=times)


def _colour_video(runs: Runs) -> Iterator[Figure]:
    ours = runs.tecfill("glskf", "colour", "--window", "0")
    yield Figure(
        "glskf's peak memory in MB, a colour video", ours["peak_mb"], None, _memory_target(ours)
    )


def _large(source: str, runs: Runs) -> Iterator[Figure]:
    ours, plain = runs.tecfill("auto", source), runs.tecfill("nearest", source)
    what = f"auto's time over nearest's, {ours['cells']:,} cells"
    yield Figure(what, ours["seconds"] / plain["seconds"], at_most=10)
    yield Figure("auto's peak memory in MB", ours["peak_mb"], at_most=_memory_target(ours))


def _memory_target(run: dict[str, float]) -> float:
    return _FIXED_MEGABYTES + _BYTES_A_CELL * run["cells"] / 1e6


def _record(method: str, times: float, runs: Runs) -> Iterator[Figure]:
    one, many = (runs.tecfill(method, name, *_FLAGS[method]) for name in ("day", "days"))
    for key, word, limit in (("seconds", "time", times), ("peak_mb", "peak memory", 1.5)):
        what = f"{method}'s {word}, {runs.size.days} days over one"
        yield Figure(what, many[key] / one[key], at_most=limit)


def _efforts(source: str, papers: str, metric: str, runs: Runs) -> Iterator[Figure]:
    """Time and score auto's three efforts on one paper's case. `fast` must beat that paper."""
    normal, papers_error = runs.tecfill("auto", source), runs.tecfill(papers, source)["error"]
    fast, best = (runs.tecfill("auto", source, "--set", f"effort={e}") for e in ("fast", "best"))
    yield Figure("fast's time over normal's", fast["seconds"] / normal["seconds"], at_most=1 / 3)
    yield Figure("best's time over normal's", best["seconds"] / normal["seconds"])
    bounds = (papers_error, None) if metric == "PSNR" else (None, papers_error)
    yield Figure(f"fast's {metric}, against that of {papers}", fast["error"], *bounds)
    yield Figure(f"normal's {metric}", normal["error"])
    yield Figure(f"best's {metric}", best["error"])


BENCHMARKS: dict[str, Callable[[Runs], Iterator[Figure]]] = {
    "solvers": _solvers,
    "vista-day": partial(_day, "vista", 1, 1500),
    "vista-madrigal": _madrigal,
    "auto-day": partial(_day, "auto", 0.8, 1200),
    "auto-oceans": partial(_against_cdo, "oceans", "oceans", 2),
    "auto-sample": partial(_against_cdo, "sample", "day", 0.25),
    "auto-threads": _threads,
    "glskf-suzie": partial(_suzie, "glskf", 8),
    "smf-lrtc-suzie": partial(_suzie, "smf-lrtc", 5),
    "auto-suzie": partial(_suzie, "auto", 20),
    "auto-scene": partial(_large, "scene"),
    "auto-satellite": partial(_large, "satellite"),
    "auto-sensors": partial(_large, "sensors"),
    "auto-tiles": _tiles,
    "auto-points": _lines_of_sight,
    "effort-oceans": partial(_efforts, "oceans", "vista", "RSE in %"),
    "effort-picture": partial(_efforts, "barbara", "glskf", "PSNR"),
    "effort-video": partial(_efforts, "suzie", "smf-lrtc", "PSNR"),
    "effort-traffic": partial(_efforts, "abilene", "srtftv", "NMAE"),
    "effort-matrix": partial(_efforts, "matrix", "isvd", "squared RSE"),
    "glskf-memory": _colour_video,
    "vista-record": partial(_record, "vista", 12),
    "auto-record": partial(_record, "auto", 10.5),
}
