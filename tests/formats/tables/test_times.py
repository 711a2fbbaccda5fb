"""Times in tables and in the names of files, against the dates that they were spelled from."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tecfill.errors import TecfillWarning
from tecfill.formats.dates import dates_in_names
from tecfill.formats.tables.stated_times import StatedTime
from tecfill.formats.tables.times import find_times

HOURS = pd.to_datetime(["2020-12-30 00:00", "2020-12-31 12:30", "2021-01-02 23:30"])
DAYS, MONTHS = HOURS.normalize(), pd.to_datetime(["2020-10-01", "2021-01-01", "2021-07-01"])


def seconds(dates):
    return np.array([date.timestamp() for date in dates])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "dates, spellings",
    [
        *((DAYS, {"date": f}) for f in ("%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%j")),
        *((DAYS, {"x": f}) for f in ("%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y", "%Y-%j")),
        *((MONTHS, {"month": f}) for f in ("%Y-%m", "%b %Y", "%m/%Y", "%Y%m")),
        *((HOURS, {"when": f}) for f in ("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%d%b%Y:%X")),
        *((HOURS, {"MESS_DATUM": f}) for f in ("%Y%m%d%H%M", "%Y%m%dT%H%M%SZ")),
        (HOURS, {"Date": "%d/%m/%Y", "Time": "%H:%M"}),
        (HOURS, {"date": "%Y-%m-%d", "hour": "%-H", "minute": "%-M"}),
        (HOURS, {"#YY": "%Y", "MM": "%-m", "DD": "%-d", "hh": "%-H", "mm": "%-M"}),
        (HOURS, {"year": "%Y", "DoY": "%-j", "time (UTC)": "%H:%M:%S"}),
        (DAYS, {"date": "%d%m%Y"}),
        (HOURS, {"stamp": "%Y-%m-%d %H:%M", "date": "%d/%m/%Y"}),
        (DAYS, {"date": "%Y\u5e74%m\u6708%d\u65e5"}),
        (DAYS, {"time": "%Y-%m-%d %H"}),
        (MONTHS, {"Year": "%Y", "Month": "%-m"}),
    ],
)
def test_any_spelling_is_read_and_can_be_written(dates, spellings):
    cells = {name: list(dates.strftime(format)) for name, format in spellings.items()}
    times = find_times(pd.DataFrame({**cells, "level": ["1.5", "", "20200101"]}))
    assert times.dated and set(times.columns) == set(spellings)
    assert_array_equal(times.values, seconds(dates))
    assert {name: spell(times.values) for name, spell in times.spellers.items()} == cells


@pytest.mark.parametrize(
    "columns, expected",
    [
        ({"t": ["1970-01-01 24:00", "1970-01-02"]}, [86400, 86400]),
        ({"t": ["1970-01-01T01:00+01:00", "1970-01-01 00:00:01.5-00:30"]}, [0, 1801.5]),
        ({"t": ["Thu Jan 1 00:01:00 1970", "Friday, January 2nd, 1970"]}, [60, 86400]),
        ({"date": [1970010123, 1970010124]}, [82800, 86400]),
        ({"t": ["1970Q1", "1970Q2"]}, [0, 90 * 86400]),
        ({"t": ["1970-W02", "1970-W03"]}, [4 * 86400, 11 * 86400]),
        ({"year": [1970, 1970], "doy": [1, 1], "hhmm": [30, 1330]}, [1800, 48600]),
        ({"year": [70, 70], "month": ["Jan", "February"], "min": [3, 4]}, [0, 31 * 86400]),
        ({"t": ["1970-01-01 01:00 CET", "1970-01-01 03:00 CEST"]}, [0, 3600]),
        ({"t": ["1/13/1970 12 AM", "1/13/1970 1 PM"]}, [12 * 86400, 12 * 86400 + 46800]),
        ({"t": ["1. M\u00e4rz 1970", "1 f\u00e9vrier 1970"]}, [59 * 86400, 31 * 86400]),
        ({"date": ["1970-01-01"] * 2, "time": [3600, 7200]}, [3600, 7200]),
        ({"date": ["1970-01-01"] * 2, "time": [3000, 123001]}, [1800, 45001]),
        ({"date": ["1970-01-01", "1970-01-02"], "sunrise": ["8:01", "8:00"]}, [0, 86400]),
        ({"day": ["1970-01-01"] * 2, "t": ["1970-01-01 0:00", "1970-01-01 0:01"]}, [0, 60]),
        ({"month": [12, 1], "day": [31, 2]}, [364 * 86400, 366 * 86400]),
        ({"timestamp": [1.6e12, 1.7e12]}, [1.6e9, 1.7e9]),
        ({"t": pd.to_datetime(["1970-01-01 01:00"]).tz_localize("+01:00")}, [0]),
    ],
)
def test_loggers_and_zones(columns, expected):
    assert_array_equal(find_times(pd.DataFrame(columns)).values, expected)


def test_other_numbers_and_words_are_no_time():
    columns = {"id": ["20200101"] * 2, "a": ["1.5", "2"], "site": ["May 4", "B2"], "v": [3, 4]}
    assert find_times(pd.DataFrame(columns)) is None
    assert not find_times(pd.DataFrame({"time": [0.5, 4.0]})).dated


@pytest.mark.parametrize("name, cells", [("hours", [3, 8, 5]), ("hr", [55, 70, 61])])
def test_daily_sunshine_or_humidity_is_no_time_of_day(name, cells):
    times = find_times(pd.DataFrame({"date": DAYS.strftime("%Y-%m-%d"), name: cells}))
    assert times.columns == ("date",)


def test_dates_that_read_both_ways_are_named_unless_the_order_is_given():
    frame = pd.DataFrame({"date": ["01/11/2020", "01/12/2020", "01/01/2021"]})
    with pytest.warns(TecfillWarning, match="day and month.*1 November 2020.*--date-order mdy"):
        assert_array_equal(np.diff(find_times(frame).values) / 86400, [30, 31])
    assert_array_equal(
        np.diff(find_times(frame, stated=StatedTime(order="mdy")).values) / 86400, [1, 355]
    )


def test_a_spelling_that_is_unknown_is_not_passed_over_in_silence():
    with pytest.warns(TecfillWarning, match="'3 Vend 14' is not a date.*evenly spaced"):
        find_times(pd.DataFrame({"date": ["3 Vend 14", "9 Vend 14"]}))


def test_one_bad_date_is_named_with_its_row():
    dates = [f"2021-02-{day}" for day in range(22, 30)]
    with pytest.warns(TecfillWarning, match="row 8: '2021-02-29' is not a date"):
        assert_array_equal(find_times(pd.DataFrame({"date": dates})).values, range(8))


@pytest.mark.parametrize(
    "dates, name",
    [
        (DAYS, "lst_%Y-%m-%d_v2.tif"),
        (DAYS, "MOD11A1.A%Y%j.h18v04.061.%Y%j120000.tif"),
        (DAYS, "made_20220101_for_%Y%m%d.nc"),
        (DAYS, "%d.%m.%Y.asc"),
        (DAYS, "gps%y%m%dg.002.hdf5"),
        (DAYS, "rain_%d%b%Y.tif"),
        (HOURS, "S2A_%Y%m%dT%H%M%S_N0209.tif"),
        (HOURS, "IGS0OPSFIN_%Y%j%H%M_01D.nc"),
        (MONTHS, "chirps-v2.0.%Y.%m.tif"),
    ],
)
def test_dates_in_the_names_of_files(dates, name):
    found = dates_in_names([Path(date.strftime(name)) for date in dates])
    assert_array_equal(found, seconds(dates))


def test_names_without_dates_or_with_doubtful_ones():
    assert dates_in_names([Path("f_0001.png"), Path("f_0002.png")]) is None
    assert dates_in_names([Path("a_20200101.nc"), Path("b_20200101.nc")]) is None
    with pytest.warns(TecfillWarning, match="day and month"):
        assert np.diff(dates_in_names([Path("01-02-2021.tif"), Path("02-02-2021.tif")])) == 86400
