"""What cannot fit in --max-memory is refused with its cause, and going over it is warned of."""

import pandas as pd
import pytest

from tecfill.runtime import resources
from tests.runs import tecfill, write_maps


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_maps("in.nc")


def test_a_mistyped_year_is_pointed_to():
    times = [*pd.date_range("2020-01-01", periods=999, freq="min"), pd.Timestamp("2021-01-01")]
    pd.DataFrame({"time": times, "level": 1.5}).to_csv("in.csv", index=False)
    flags = "-o", "out.csv", "--step", "1min", "--max-memory", "150M"
    message = tecfill("complete", "in.csv", *flags, status=1).stderr
    assert f"into {366 * 1440 + 1:,}" in message and "number 999 and 1,000" in message


def test_too_many_draws_are_named():
    flags = "-o", "out.nc", "--draws", 10**5, "--max-memory", "200M"
    assert "--draws" in tecfill("complete", "in.nc", *flags, status=1).stderr


@pytest.mark.parametrize("command", [("info",), ("complete", "-o", "o.nc", "--method", "linear")])
@pytest.mark.parametrize(("limit", "warnings"), [("1G", 1), ("3G", 0)])
def test_going_over_is_warned_of_once(monkeypatch, command, limit, warnings):
    monkeypatch.setattr(resources, "peak_memory", lambda: 2 * 10**9)
    message = tecfill(*command, "in.nc", "--max-memory", limit).stderr
    assert message.count("took 2,000 MB of memory") == warnings
