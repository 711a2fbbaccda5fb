"""Measuring global TEC maps against an altimeter, with a background, and ahead in time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tec_trials
from benchmarks.case import CaseContext, Row
from benchmarks.trial import NAME, Trial, interval_coverage
from tecfill import formats
from tecfill.formats.source import ReadOptions
from tecfill.formats.units import TEC_UNITS

_MONTH = "ionex/igs_20240508_30d.nc"
_A_DAY, _HOURS_A_MAP = 12, 2  # of that file's maps
_HISTORY = 10 * _A_DAY
_DAYS = (11, 17, 23, 29)  # counted from its first
_LEADS = (1, 3, 12)  # maps
_AGAINST_JASON = "SD from Jason-3, TECU"


def against_altimeter(ionex: str, day: str, context: CaseContext) -> Iterator[Row]:
    """Cut an IGS day to Madrigal's coverage, and score its fills against Jason-3 over the sea."""
    whole = context.data.path(f"ionex/{ionex}")
    track = pd.read_csv(context.data.path(f"points/jason3_{day}.csv"))
    maps, coverage = context.data.read(f"ionex/{ionex}"), tec_trials.madrigal_coverage(context.data)
    trial = context.sized(tec_trials.covered(maps, coverage, with_midnight=True))

    def row(method: str, path: Path, name: str) -> Row:
        value = _spread(context.sampled(path, track)[name], track)
        return {"method": method, "metric": _AGAINST_JASON, "value": value}

    arguments = trial.write(context.folder / "given.nc")
    for method, output in context.fills(arguments, ["auto", "vista"]):
        yield row(method, output, NAME)
    yield row("the whole IGS map", whole, "tec")


def earlier_days(context: CaseContext) -> Iterator[Row]:
    """Fill the oceans of four days, with the ten days before each as a background and without.

    The scores are against the maps that were cut and against Jason-3, averaged over the days.
    """
    month = _month(context)
    passes = pd.read_csv(context.data.path("points/jason3_20240508_30d.csv.gz"))
    sea = np.isnan(tec_trials.sample_day(context.data).given).all(axis=0)[:, :-1]
    sea = sea[:: _stride(context), :: _stride(context)]
    scores: list[Row] = []
    for day in _DAYS[: 1 if context.smoke else None]:
        first = day * _A_DAY
        today = _maps(month, first, first + _A_DAY + 1, sea)
        track = passes[passes.time.str[:10] == str(np.datetime64("2024-05-08") + day)]
        arguments = today.write(context.folder / "given.nc")
        earlier = _maps(month, first - _HISTORY, first).write(context.folder / "earlier.nc")[0]
        for method, options in {"`auto`": ["--background", earlier], "without it": []}.items():
            output = context.fill([*arguments, *options])
            spread = _spread(context.sampled(output, track)[NAME], track)
            scores.append({"method": method, "metric": today.label, **today.score(output)})
            scores.append({"method": method, "metric": _AGAINST_JASON, "value": spread})
        yesterday = today.score_values(month.truth[first - _A_DAY : first + 1])
        spread = _spread(context.sampled(context.data.path(_MONTH), track).tec, track)
        scores.append({"method": "the day before", "metric": today.label, **yesterday})
        scores.append({"method": "the whole IGS map", "metric": _AGAINST_JASON, "value": spread})
    yield from _averaged(scores)


def forecast(origins: Sequence[str], context: CaseContext) -> Iterator[Row]:
    """Forecast a day from up to ten days of whole maps, which end at each of the `origins`.

    The peers are the two kinds of persistence: the last map turned westwards with the Sun, and
    the map of a day before. At a lead of a day they are the same.
    """
    month, scores = _month(context), []
    hours = [np.datetime64(origin, "h") - np.datetime64("2024-05-08") for origin in origins]
    for last in np.array(hours[: 1 if context.smoke else None]).astype(int) // _HOURS_A_MAP:
        past = _maps(month, max(last + 1 - _HISTORY, 0), last + 1)
        output = context.fill([*past.write(context.folder / "given.nc"), "--forecast", _A_DAY])
        ahead, std = (
            formats.read(output, ReadOptions(name)).values[len(past.given) - 1 :]
            for name in (NAME, f"{NAME}_std")
        )
        for lead in _LEADS:
            truth, columns = month.truth[last + lead], lead * month.truth.shape[2] // _A_DAY
            guesses = {"`auto`": ahead[lead], "the day before": month.truth[last + lead - _A_DAY]}
            if lead < _A_DAY:
                guesses["the last map turned"] = np.roll(month.truth[last], -columns, axis=1)
            for method, guess in guesses.items():
                row: Row = {"method": method, "metric": f"RMSE at {lead * _HOURS_A_MAP} h, TECU"}
                row["value"] = np.sqrt(np.mean((guess - truth) ** 2))
                if method == "`auto`":
                    row["coverage_90"] = interval_coverage(guess - truth, std[lead])
                scores.append(row)
    yield from _averaged(scores)


def _spread(found: pd.Series, track: pd.DataFrame) -> float:
    """Return the deviation of the difference, since the altimeter's TEC is offset from GNSS's."""
    return float(np.std(found.to_numpy() - track.vtec.to_numpy()))


def _stride(context: CaseContext) -> int:
    return 6 if context.smoke else 1


def _month(context: CaseContext) -> Trial:
    """Read 30 days of maps, without the meridian that they repeat."""
    maps = context.data.read(_MONTH, "tec")
    index = slice(None), slice(None, None, _stride(context)), slice(None, -1, _stride(context))
    return Trial.hiding(np.False_, maps.values, maps.axes, "RSE %", TEC_UNITS).part(index)


def _maps(month: Trial, start: int, stop: int, hidden: np.ndarray | np.bool_ = np.False_) -> Trial:
    part = month.part((slice(start, stop), slice(None), slice(None)))
    return Trial.hiding(hidden, part.truth, part.axes, part.metric, part.units)


def _averaged(scores: Sequence[Row]) -> Iterator[Row]:
    """Average each method's scores over the days, keeping their order."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in scores:
        groups.setdefault((row["method"], row["metric"]), []).append(row)
    for rows in groups.values():
        numbers = {"value", "coverage_90"} & rows[0].keys()
        means = {key: np.mean([row[key] for row in rows]) for key in sorted(numbers)}
        yield {"method": rows[0]["method"], "metric": rows[0]["metric"], **means}
