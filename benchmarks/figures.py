"""Rebuild the errors that the README and docs/performance.md give, from public data."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import h5py
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks import other_trials as other
from benchmarks import tec_trials as tec
from benchmarks.commands import tecfill
from benchmarks.trial import NAME, Data, Trial, Unavailable, interval_coverage
from tecfill import formats
from tecfill.engine.numerics.globe.directions import unit_vectors
from tecfill.formats.source import ReadOptions
from tecfill.steps.io.reports import write_report
from tecfill.version import __version__

Row = dict[str, Any]
_SMOKE_POSITIONS = 12
_WITHHELD_SHARE = 0.2  # of the receivers, or of the regions
_REGION_DEGREES = 20
_LATITUDES = (-60, -30, 0, 30, 60)  # the edges between bands
_DISTANCES = (2, 5, 10, 15)  # degrees of arc
_SELDOM = 0.1  # a cell that is seen in fewer of the frames than this does not count as data


@dataclass(frozen=True)
class CaseContext:
    """Where a case reads and writes. `method` replaces the case's own; `flags` go to each run."""

    data: Data
    folder: Path
    method: str | None = None
    flags: Sequence[str] = ()
    smoke: bool = False

    def fills(self, arguments: Sequence[Any], methods: str) -> Iterator[tuple[str, Path]]:
        """Run each of the comma-separated methods, and yield it with its output file."""
        for method in [self.method] if self.method else methods.split(", "):
            output = self.folder / "filled.nc"
            tecfill("complete", *arguments, "-o", output, "--method", *method.split(), *self.flags)
            yield method, output

    def sampled(self, maps: Path, points: pd.DataFrame) -> pd.DataFrame:
        """Sample the maps at the times and places of `points`, with `tecfill sample`."""
        at, output = self.folder / "at.csv", self.folder / "sampled.csv"
        points[["time", "lat", "lon"]].to_csv(at, index=False)
        tecfill("sample", maps, "--at", at, "-o", output)
        return pd.read_csv(output)


@dataclass(frozen=True)
class Case:
    """One published error figure. `in_development` says that this data guided `auto`'s design."""

    what: str
    measure: Callable[[CaseContext], Iterator[Row]]
    in_development: bool = True


def _hidden_cells(
    make: Callable[[Data], Trial], methods: str, context: CaseContext
) -> Iterator[Row]:
    trial = make(context.data)
    trial = trial.thinned(_SMOKE_POSITIONS) if context.smoke else trial
    for method, output in context.fills(trial.write(context.folder / "given.nc"), methods):
        yield {"method": method, "metric": trial.metric, **trial.score(output)}


def _error_bars(make: Callable[[Data], Trial], layer: str, context: CaseContext) -> Iterator[Row]:
    trial = make(context.data)
    trial = trial.thinned(_SMOKE_POSITIONS) if context.smoke else trial
    arguments = [*trial.write(context.folder / "given.nc"), "--field-std"]
    for method, output in context.fills(arguments, "auto"):
        for band, share in _coverage_by_band(trial, output, layer):
            yield {"method": method, "metric": f"% coverage of {layer}, {band}", "value": share}


def _against_altimeter(ionex: str, day: str, context: CaseContext) -> Iterator[Row]:
    """Score fills against Jason-3, which measures TEC over the sea, where no receiver does.

    Its TEC differs from GNSS's by a constant, so the score is the deviation of the difference.
    """
    whole = context.data.path(f"ionex/{ionex}")
    track = pd.read_csv(context.data.path(f"points/jason3_{day}.csv"))
    maps = context.data.read(f"ionex/{ionex}")
    trial = tec.covered(maps, tec.madrigal_coverage(context.data), with_midnight=True)
    trial = trial.thinned(_SMOKE_POSITIONS) if context.smoke else trial

    def row(method: str, path: Path, name: str) -> Row:
        spread = float(np.std(context.sampled(path, track)[name] - track.vtec))
        return {"method": method, "metric": "SD of the difference", "value": spread}

    for method, output in context.fills(trial.write(context.folder / "given.nc"), "auto, vista"):
        yield row(method, output, NAME)
    yield row("(the whole IGS map)", whole, "tec")


def _withheld_points(by: str, context: CaseContext) -> Iterator[Row]:
    """Map a day of pierce points, and score the maps at withheld receivers or regions."""
    with h5py.File(context.data.path("points/ccl_2024183_30_5.h5")) as file:
        rows = file["2024/183/all_data"][:: 40 if context.smoke else 1]
    columns = {"lat": "lat_ipp", "lon": "lon_ipp", "elevation": "satele", "tec": "vtec"}
    points = pd.DataFrame({name: rows[stored] for name, stored in columns.items()})
    points["time"] = np.datetime64("2024-07-01", "s") + rows["sod"].astype(int)
    points["station"], points["satellite"] = rows["station"].astype(str), rows["sat"].astype(str)
    regions = [(points.lat + 90) // _REGION_DEGREES, points.lon // _REGION_DEGREES]
    group = points.groupby("station" if by == "receivers" else regions).ngroup()
    is_withheld = np.random.default_rng(0).random(group.max() + 1)[group] < _WITHHELD_SHARE
    points[~is_withheld].to_csv(context.folder / "points.csv", index=False)
    grid = ["--cell", 30, "--step", "6h"] if context.smoke else ["--cell", 2, "--step", "15min"]
    arguments = [context.folder / "points.csv", "--var", "tec", *grid]
    for method, output in context.fills(arguments, "auto, vista"):
        found = context.sampled(output, points[is_withheld])
        error = found.tec.to_numpy() - points.tec[is_withheld].to_numpy()
        row = {"method": method, "metric": "RMSE", "value": np.sqrt(np.mean(error**2))}
        if "tec_std" in found:
            row["coverage_90"] = interval_coverage(error, found.tec_std.to_numpy())
        yield row


def _case(what: str, make: Callable[[Data], Trial], peers: str, new: bool = False) -> Case:
    return Case(what, partial(_hidden_cells, make, f"auto, {peers}"), not new)


def _masked(what: str, name: str | None, turn: int = 0, new: bool = False) -> Case:
    return _case(what, partial(tec.ionex_day, name, turn=turn), "vista", new)


_IGS_2024 = "IGS0OPSFIN_2024{}0000_01D_02H_GIM.INX.gz"
_OBVIOUS = "linear, seasonal"
# fmt: off
CASES = {
    "sample-day": _case("the sample day, without the oceans", tec.sample_day, "vista, nearest"),
    "coverage-upc-2019": _masked("UPC, 2019-04-25", None),
    "coverage-upc-2018": _masked("UPC, 2018-02-07", "uqrg0380.18i.Z"),
    "coverage-code-2011": _masked("CODE, 2011-10-20", "codg2930.11i"),
    "coverage-code-2020": _masked("CODE, 2020-01-08", "CODG0080.20I.gz"),
    "coverage-esa-2020": _masked("ESA, 2020-01-09", "esag0090.20i.Z"),
    "coverage-jpl-2015": _masked("JPL, 2015-11-15, the coverage turned by 90 degrees",
                                 "jplg3190.15i", turn=90),
    "coverage-cas-1999": _masked("CAS, 1999-01-01", "casg0010.99i.Z", new=True),
    "coverage-igs-2010": _masked("IGS rapid, 2010-12-04", "igrg3380.10i", new=True),
    "coverage-storm-2015": _masked("IGS, the storm of 2015-03-17", "igsg0760.15i.gz"),
    "coverage-storm-2024": _masked("IGS, the storm of 2024-05-11", _IGS_2024.format(132)),
    "coverage-raw-day": _case("a simulated raw day", tec.raw_day, "vista --median-filter 3"),
    "bars-upc-2019": Case("UPC, 2019-04-25",
                          partial(_error_bars, partial(tec.ionex_day, None), "std")),
    "bars-storm-2015": Case("IGS, the storm of 2015-03-17",
                            partial(_error_bars, partial(tec.ionex_day, "igsg0760.15i.gz"), "std")),
    "bars-raw-day": Case("a simulated raw day", partial(_error_bars, tec.raw_day, "field_std")),
    "altimeter-quiet": Case("Jason-3, 2019-12-05",
                            partial(_against_altimeter, "igsg3390.19i.gz", "20191205")),
    "altimeter-active": Case("Jason-3, 2024-05-08",
                             partial(_against_altimeter, _IGS_2024.format(129), "20240508")),
    "altimeter-storm": Case("Jason-3, 2024-05-11",
                            partial(_against_altimeter, _IGS_2024.format(132), "20240511")),
    "points-receivers": Case("pierce points, without a fifth of the receivers",
                             partial(_withheld_points, "receivers")),
    "points-regions": Case("pierce points, without a fifth of the 20-degree regions",
                           partial(_withheld_points, "regions")),
    "observed-madrigal": _case("one Madrigal frame", tec.madrigal_frame, "vista"),
    "observed-japan": _case("ISEE's maps of Japan", tec.japan, "nearest"),
    "observed-sea": _case("the Alboran Sea's temperature", other.sea_temperature, "nearest"),
    "observed-land": _case("MODIS land temperature", other.land_temperature, "nearest"),
    "record-co2": _case("CO2 at Mauna Loa", other.carbon_dioxide, _OBVIOUS),
    "record-sunshine": _case("a tower's sunshine", partial(other.flux_tower, "Rg", ""), _OBVIOUS),
    "record-air-temperature": _case("its air temperature",
                                    partial(other.flux_tower, "Tair", ""), _OBVIOUS),
    "record-carbon-flux": _case("its carbon flux, with four covariates",
                                partial(other.flux_tower, "NEE", "Rg Tair Tsoil VPD"), _OBVIOUS),
    "record-air-quality": _case("PM2.5 at 36 stations", other.air_quality, "linear"),
    "record-metro": _case("metro passengers", partial(other.metro, False), "lrtc-tnn"),
    "record-metro-days": _case("the same, by whole days", partial(other.metro, True), "lrtc-tnn"),
    "record-weather": _case("ERA5 air temperature", other.weather, _OBVIOUS),
    "media-suzie": _case("the suzie video", other.suzie, "smf-lrtc"),
    "media-sailboat": _case("sailboat, 512 x 512 colour",
                            partial(other.picture, "sailboat_512.tiff"), "glskf", new=True),
    "media-news": _case("news, 10 frames in colour", other.news, "glskf", new=True),
    "media-jasper-ridge": _case("Jasper Ridge, 198 bands", other.jasper_ridge, "smf-lrtc"),
    "media-lost-frames": _case("suzie, with frames lost", other.lost_frames, "linear"),
    "media-scratches": _case("barbara, scratched", other.scratches, "nearest"),
}
# fmt: on


@click.command()
@click.argument("prefixes", nargs=-1)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--report", type=Path, default="build/figures.json", show_default=True)
@click.option("--method", help="Run this method alone, with any options: 'auto --set effort=best'.")
@click.option("--threads", type=click.IntRange(1), help="By default, all that the job may use.")
@click.option("--smoke", is_flag=True, help="Thin the inputs, only to show that all of it runs.")
def main(
    prefixes: tuple[str, ...], data: Path | None, report: Path, method: str | None,
    threads: int | None, smoke: bool,
) -> None:  # fmt: skip
    """Print a Markdown table of the cases whose names start with PREFIXES, or of all.

    Every fill is a run of `tecfill complete` with default settings, and is scored on cells that it
    did not see. Cases whose files are not in the folder --data are skipped. The exit status is 1
    if a run fails or leaves a hidden cell unfilled.
    """
    chosen = {name: case for name, case in CASES.items() if name.startswith(prefixes or "")}
    if not chosen:
        raise click.UsageError(f"No case starts with that. There are {', '.join(CASES)}.")
    flags, results = ["--threads", str(threads)] if threads else [], {}
    click.echo("| case | data | used in development | method | metric | value | RMSE | coverage |")
    click.echo("| --- " * 8 + "|")
    report.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=report.parent) as folder:
        for name, case in chosen.items():
            results[name] = _run(
                name, case, CaseContext(Data(data), Path(folder), method, flags, smoke)
            )
            write_report(report, {"version": __version__, "smoke": smoke, "cases": results})
    raise SystemExit(any(result["outcome"] == "failed" for result in results.values()))


def _run(name: str, case: Case, context: CaseContext) -> Row:
    rows, outcome, reason = [], "measured", None
    try:
        for row in case.measure(context):
            rows.append(row)
            cells = [name, case.what, "yes" if case.in_development else "no", row["method"]]
            cells += [row["metric"], f"{row['value']:.4g}"]
            cells += [format(row[k], f) if k in row else "" for k, f in _OTHER_COLUMNS.items()]
            click.echo(f"| {' | '.join(cells)} |")
            if not np.isfinite(row["value"]):
                outcome, reason = "failed", f"{row['method']} left hidden cells unfilled"
    except Unavailable as error:
        outcome, reason = "skipped", str(error)
    except subprocess.CalledProcessError as error:
        outcome, reason = "failed", f"tecfill exited with {error.returncode}"
    if reason:
        click.echo(f"{outcome} {name}: {reason}", err=True)
    described = {"data": case.what, "used_in_development": case.in_development}
    return described | {"outcome": outcome, "reason": reason, "rows": rows}


_OTHER_COLUMNS = {"rmse": ".3g", "coverage_90": ".0%"}


def _coverage_by_band(trial: Trial, output: Path, layer: str) -> Iterator[tuple[str, float]]:
    """Yield the coverage of `layer`'s 90% interval, in percent, by latitude and by distance.

    This shows whether error bars are right everywhere on a global map, and not only on average.
    """
    filled, std = (formats.read(output, ReadOptions(n)).values for n in (NAME, f"{NAME}_{layer}"))
    error, hidden = filled - trial.truth, np.isnan(trial.given)
    latitudes, longitudes = np.meshgrid(*(a.positions for a in trial.axes[1:]), indexing="ij")
    places = unit_vectors(latitudes, longitudes)
    chords = KDTree(places[1 - hidden.mean(0) > _SELDOM]).query(places)[0]
    arcs = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
    for name, values, edges in ("latitude", latitudes, _LATITUDES), ("distance", arcs, _DISTANCES):
        bands, starts = np.digitize(values, edges), (round(values.min()), *edges)
        for band in np.unique(bands[hidden.any(0)]):
            cells = hidden & (bands == band)
            yield f"{name} from {starts[band]}", 100 * interval_coverage(error[cells], std[cells])


if __name__ == "__main__":
    main()
