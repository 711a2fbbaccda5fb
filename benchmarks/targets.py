"""The benchmarks, by name: what is compared, and the figure that it should reach."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from benchmarks.runs import EVERYDAY, Run, Runs

_FLAGS = {"vista": ("--median-filter", "3"), "auto": ()}  # VISTA's pipeline starts with the filter
_BYTES_A_CELL, _FIXED_BYTES = 120, 300 * 2**20
_TILED_MEGABYTES = 600
_PEAK = "peak memory, MB"


class Figure(NamedTuple):
    """One measured value and its target. With neither bound, it is only reported.

    `detail` gives the measurements that the value comes from.
    """

    what: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def target(self) -> str:
        """The bound as text, or an empty string if there is none."""
        if self.at_least is not None:
            return f"≥ {self.at_least:.4g}"
        return "" if self.at_most is None else f"≤ {self.at_most:.4g}"

    @property
    def met(self) -> bool:
        """Whether the value is a number within the bounds."""
        low = -math.inf if self.at_least is None else self.at_least
        return low <= self.value <= (math.inf if self.at_most is None else self.at_most)


class Benchmark(NamedTuple):
    """A benchmark's input in words, its figures, and how many rounds it takes by default.

    One that is not `routine` runs only when it is named.
    """

    input: str
    measure: Callable[[Runs], Iterator[Figure]]
    rounds: int = 1
    routine: bool = True


def _times(what: str, first: Run, second: Run, **bounds: float) -> Figure:
    """Return the ratio of two runs' times."""
    detail = f"{first['seconds']:.1f} s, {second['seconds']:.1f} s"
    return Figure(what, first["seconds"] / second["seconds"], detail, **bounds)


def _with_errors(figure: Figure, first: Run, second: Run, metric: str) -> Figure:
    errors = f"{metric} {first['error']:.3g}, {second['error']:.3g}"
    return figure._replace(detail=f"{figure.detail}; {errors}")


def _peak(run: Run, megabytes: float) -> Figure:
    return Figure(_PEAK, run["peak_mb"], f"{run['seconds']:.1f} s", at_most=megabytes)


def _bytes_a_cell(run: Run) -> Figure:
    value, most = 1e6 * run["peak_mb"] / run["cells"], _BYTES_A_CELL + _FIXED_BYTES / run["cells"]
    return Figure("bytes a cell", value, f"{run['peak_mb']:.0f} MB", at_most=round(most))


def _solvers(runs: Runs) -> Iterator[Figure]:
    for start in ("cold", "warm"):
        ours, papers = runs.solver("admm", start), runs.solver("als", start)
        yield _times(f"Algorithm 1's time over ADMM's, both {start}", papers, ours)
        ratio = ours["objective"] / papers["objective"]
        yield Figure(f"ADMM's objective over Algorithm 1's, both {start}", ratio, at_most=1)


def _day(method: str, times: float, megabytes: float, runs: Runs) -> Iterator[Figure]:
    ours = runs.tecfill(method, "day", *_FLAGS[method])
    yield Figure(_PEAK, ours["peak_mb"], at_most=megabytes)
    yield _times("time over cdo's", ours, runs.cdo("day"), at_most=times)


def _oceans(runs: Runs) -> Iterator[Figure]:
    yield _times("time over cdo's", runs.tecfill("auto", "oceans"), runs.cdo("oceans"), at_most=1.8)


def _threads(runs: Runs) -> Iterator[Figure]:
    one, two = (runs.tecfill("auto", "day", threads=count) for count in (1, 2))
    yield _times("time on one thread over that on two", one, two, at_least=1.7)


def _everyday(runs: Runs) -> Iterator[Figure]:
    """Time files of an everyday size beside release 0.2. Each file's times stay in the report."""
    gains = {name: _times(name, *runs.old_and_new(name)) for name in EVERYDAY}
    mean = statistics.geometric_mean(gain.value for gain in gains.values())
    yield Figure("release 0.2's time over this one's, geometric mean", mean, at_least=2.5)
    least, most = (pick(gains.values(), key=lambda gain: gain.value) for pick in (min, max))
    yield least._replace(what=f"the least, on {least.what}", at_least=1)
    yield most._replace(what=f"the greatest, on {most.what}")


def _first_run(runs: Runs) -> Iterator[Figure]:
    old, new = runs.old_and_new("CO2", compiled=False)
    yield _times("release 0.2's time over this one's", old, new, at_least=2)


def _madrigal(runs: Runs) -> Iterator[Figure]:
    yield _peak(runs.tecfill("vista", "madrigal", *_FLAGS["vista"]), 1500)


def _lines_of_sight(runs: Runs) -> Iterator[Figure]:
    grid = ("--cell", str(runs.size.step), "--step", f"{1440 // runs.size.frames}min")
    yield _peak(runs.tecfill("auto", "sights", *grid), 2000)


def _tiles(runs: Runs) -> Iterator[Figure]:
    whole = runs.tecfill("auto", "scene")
    tiled = runs.tecfill("auto", "scene", "--max-memory", f"{_TILED_MEGABYTES}MB")
    yield Figure(_PEAK, tiled["peak_mb"], f"{tiled['solves']} tiles", at_most=_TILED_MEGABYTES)
    yield Figure("error over that of one solve", tiled["error"] / whole["error"], at_most=1.02)
    yield _times("time over that of one solve", tiled, whole)


def _suzie(runs: Runs) -> Iterator[Figure]:
    peer = runs.tensorly("suzie")
    for method, times in (("auto", 20), ("glskf", 8), ("smf-lrtc", 5)):
        ours = runs.tecfill(method, "suzie")
        figure = _times(f"masked CP's time over `{method}`'s", peer, ours, at_least=times)
        yield _with_errors(figure, peer, ours, "PSNR")


def _colour_video(runs: Runs) -> Iterator[Figure]:
    yield _bytes_a_cell(runs.tecfill("glskf", "colour", "--window", "0"))


def _large(source: str, times: float, runs: Runs) -> Iterator[Figure]:
    ours, plain = runs.tecfill("auto", source), runs.tecfill("nearest", source)
    yield _times("time over `nearest`'s", ours, plain, at_most=times)
    yield _bytes_a_cell(ours)


def _record(method: str, times: float, runs: Runs) -> Iterator[Figure]:
    one, many = (runs.tecfill(method, name, *_FLAGS[method]) for name in ("day", "days"))
    yield _times("time over one day's", many, one, at_most=times)
    ratio, detail = many["peak_mb"] / one["peak_mb"], f"{many['peak_mb']:.0f} MB"
    yield Figure("peak memory over one day's", ratio, detail, at_most=1.5)


def _efforts(source: str, metric: str, runs: Runs) -> Iterator[Figure]:
    normal = runs.tecfill("auto", source)
    for effort, bounds in (("fast", {"at_most": 0.333}), ("best", {})):
        ours = runs.tecfill("auto", source, "--set", f"effort={effort}")
        figure = _times(f"`{effort}`'s time over `normal`'s", ours, normal, **bounds)
        yield _with_errors(figure, ours, normal, metric)


_extra = partial(Benchmark, routine=False)
BENCHMARKS = {
    "auto-day": Benchmark("a full day, 288 x 181 x 360", partial(_day, "auto", 0.6, 1200), 3),
    "auto-oceans": Benchmark("96 x 181 x 360", _oceans, 3),
    "auto-threads": Benchmark("that full day", _threads, 3),
    "auto-sensors": Benchmark("8760 x 500", partial(_large, "sensors", 25)),
    "auto-scene": Benchmark("3200 x 3200", partial(_large, "scene", 10)),
    "auto-satellite": Benchmark("30 x 570 x 570", partial(_large, "satellite", 10)),
    "first-run": Benchmark("the CO2 record, with nothing compiled", _first_run),
    "everyday": Benchmark("twelve real files", _everyday),
    "effort-oceans": _extra("96 x 181 x 360", partial(_efforts, "oceans", "RSE")),
    "effort-picture": _extra("barbara, a tenth seen", partial(_efforts, "barbara", "PSNR")),
    "effort-traffic": _extra("Abilene, half seen", partial(_efforts, "traffic", "NMAE")),
    "tiles": _extra("the scene, with `--max-memory 600MB`", _tiles),
    "ten-days": _extra("ten full days in one file", partial(_record, "auto", 10.5)),
    "lines-of-sight": _extra("100 million rows, to a day of maps", _lines_of_sight),
    "tensorly": _extra("suzie, a tenth seen", _suzie),
    "glskf-memory": _extra("300 colour frames", _colour_video),
    "vista-day": _extra("the full day", partial(_day, "vista", 1, 1500)),
    "vista-madrigal": _extra("that day as 4.5 million rows", _madrigal),
    "vista-ten-days": _extra("ten full days in one file", partial(_record, "vista", 12)),
    "vista-solvers": _extra("96 x 181 x 360, one thread", _solvers),
}
