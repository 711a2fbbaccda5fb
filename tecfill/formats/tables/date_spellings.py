"""One column of dates, spelled in any usual way: reading it, and spelling more dates like it.

The spelling that fits the most cells is chosen, which tells 03/04 from 04/03 in all but short
records. A cell that does not fit it is NaN. Dates without a zone count as UTC.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tecfill.formats.dates import DAY_SECONDS, dates_at
from tecfill.formats.tables.table import as_numbers, distinct

Speller = Callable[[np.ndarray], list[str]]

_SAMPLE = 5  # cells on which a spelling is tried first, since most spellings fail at once
_CLOCK = (
    r"(?P<hour>[01]?\d|2[0-4])(?:[:h](?P<minute>[0-5]\d)|(?=\s*[ap]\.?m\b))"
    r"(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
)
# Hours east of Greenwich, for zones whose name changes in summer. Other names count as UTC.
_ZONE_HOURS = {
    **{"west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_ZONE = (
    r"\s*(?P<zone>z|utc?|[a-z]{1,3}[tz])?\s*(?:(?P<zone_hour>[-+]\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_DATE_AND_CLOCK = rf"^(?P<date>.*?)(?:(?:^|(?<=\d)t|[\s_,:-]+){_CLOCK}{_ZONE})?$"
_PLAIN_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::[0-5]\d(?:\.\d{1,6})?)?Z?)?"
_BARE_HOUR = r"^(\d+[-/.]\d+[-/.]\d+[tT _]\d\d?)$"
_ELAPSED = r"^(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+"
_DATE_FIELD = r"[^\W\d_]{3,}|\d+"
# How German, French, Spanish, Italian, Portuguese and Dutch names start, where English does not.
_MONTHS = {
    "jan": "ene|gen|j\u00e4n",
    "feb": "f[e\u00e9]v",
    "mar": "m\u00e4r|mrz|maa|mrt",
    "apr": "avr|abr",
    "may": "mai|mag|mei",
    "jun": "juin|giu",
    "jul": "juil|lug",
    "aug": "ao[u\u00fb]|ago",
    "sep": "set",
    "oct": "okt|ott|out",
    "dec": "dez|d\u00e9c|dic",
}
# strptime's letters, in the order in which readings that fit equally well are preferred.
_ORDERS = ("Ymd", "dmY", "mdY", "dbY", "bdY", "Ybd", "dmy", "mdy", "ymd", "dby", "bdy")
_COARSE_ORDERS = ("Ym", "mY", "bY", "Yb", "by")
_DIGIT_FORMATS = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_DIGIT_YEARS = "(?:18[5-9]|19|2[01])"  # a run of digits that starts otherwise is some other number


@dataclass(frozen=True, eq=False)
class Dates:
    """The `seconds` of a column's cells, and how to `parse` and `spell` more cells like them.

    `is_certain` is false if more cells might change the reading. `doubt` is a warning for the
    user where another reading fits these cells equally well.
    """

    seconds: np.ndarray
    parse: Callable[[np.ndarray], np.ndarray]
    spell: Speller
    is_certain: bool = True
    doubt: str = ""


def read_dates(cells: pd.Series, order: str | None = None) -> Dates | None:
    """Read a column of text as Unix seconds. Return None if half of it or more is no date.

    `order` is "dmy", "mdy" or "ymd", for dates that fit several. Without it the reading with the
    most regular steps is taken.
    """
    codes, found = pd.factorize(cells)
    texts = pd.Series(found, dtype=str)
    sample = sorted(_sample(texts[texts.str.contains(r"\d")]), key=len)
    if not sample:
        return None
    model = sample[len(sample) // 2]
    dates = (
        _read_digits(texts, model)
        or _read_periods(texts, model)
        or _read_separated(texts, model, order)
    )
    if dates is None or not mostly(np.isfinite(dates.seconds[codes])[cells != ""]):
        return None
    return replace(dates, seconds=dates.seconds[codes])


def read_bare_dates(cells: pd.Series, order: str | None = None) -> Dates | None:
    """Read 210301, 010321 or 01032021, even without a first zero, in a column named as a date."""
    width = cells.str.len().max()
    if width not in (6, 7, 8):
        return None

    def separated(texts: pd.Series) -> pd.Series:
        return texts.str.zfill(width + width % 2).str.replace(r"^(..)(..)", r"\1-\2-", regex=True)

    dates = read_dates(separated(cells), order)
    if dates is None or np.isnan(dates.seconds).any():
        return None
    return replace(
        dates,
        parse=_per_text(lambda texts: dates.parse(separated(texts).to_numpy())),
        spell=lambda times: [text.replace("-", "") for text in dates.spell(times)],
        is_certain=False,
    )


def read_counted_clocks(numbers: np.ndarray) -> Dates | None:
    """Read times of day that run above 24: a logger's HHMM or HHMMSS, or minutes or seconds."""
    known = numbers[np.isfinite(numbers)]
    if not mostly(np.isfinite(numbers)) or known.min() < 0 or known.max() <= 24:
        return None
    is_sexagesimal = (known % 100 < 60).all() and (known // 100 % 100 < 60).all()
    # The greatest value, the seconds in the last digit, and the base of the digits before it.
    ways = ((2400, 60, 100), (1440, 60, 60), (240000, 1, 100), (DAY_SECONDS, 1, 60))
    fitting = [way for way in ways if known.max() <= way[0] and (is_sexagesimal or way[2] == 60)]
    if not fitting:
        return None
    _, unit, base = fitting[0]

    def parse(cells: np.ndarray) -> np.ndarray:
        return unit * _rebased(as_numbers(cells), base, 60)

    def spell(times: np.ndarray) -> list[str]:
        return [f"{number:.8g}" for number in _rebased(times % DAY_SECONDS / unit, 60, base)]

    return Dates(parse(numbers), parse, spell, is_certain=False)


def _rebased(numbers: np.ndarray, old: int, new: int) -> np.ndarray:
    return (numbers // old**2 * new + numbers // old % old) * new + numbers % old


def read_clocks(cells: pd.Series) -> Dates | None:
    """Read times of day, such as 9:30 or 09:30:00 PM, as seconds after midnight UTC."""

    def fields(texts: pd.Series) -> pd.DataFrame:
        return texts.str.lower().str.extract(f"^{_CLOCK}{_ZONE}$")

    @_per_text
    def parse(texts: pd.Series) -> np.ndarray:
        found = fields(texts)
        return np.where(found.hour.isna(), np.nan, _clock_seconds(found))

    model = next((x for x in _sample(cells) if re.fullmatch(_CLOCK + _ZONE, x.lower())), None)
    if model is None or not mostly(np.isfinite(seconds := parse(cells.to_numpy()))):
        return None
    zone = _zone_seconds(fields(pd.Series([model], dtype=str)))[0]
    return Dates(seconds, parse, _speller(_clock_format(model), zone))


def read_elapsed(cells: pd.Series) -> Dates | None:
    """Read the time since a start, as in "1 days 06:00:00" or "30:00:00", in seconds."""

    @_per_text
    def parse(texts: pd.Series) -> np.ndarray:
        fields = texts.str.extract(_ELAPSED).astype(float).fillna({0: 0})
        return fields.to_numpy() @ [DAY_SECONDS, 3600, 60, 1]

    def spell(times: np.ndarray) -> list[str]:
        texts = [str(span) for span in pd.to_timedelta(times, "s")]
        hours = (f"{t // 3600:02.0f}{x[x.index(':') :]}" for t, x in zip(times, texts, strict=True))
        return texts if has_days else list(hours)

    if cells.dtype.kind in "biufMm" or not re.match(_ELAPSED, str(cells.iloc[0])):
        return None
    seconds, has_days = parse(cells.to_numpy()), cells.astype(str).str.contains("day").any()
    return Dates(seconds, parse, spell) if has_days or np.nanmax(seconds) > DAY_SECONDS else None


def mostly(truths: np.ndarray) -> bool:
    """Whether half of the values or more are true, and there is at least one."""
    return 2 * int(np.count_nonzero(truths)) >= len(truths) > 0


def unix_seconds(dates: pd.Series | pd.Index) -> np.ndarray:
    """Convert pandas dates of any resolution and zone to Unix seconds, and NaT to NaN."""
    naive = pd.DatetimeIndex(pd.to_datetime(dates, utc=True)).tz_localize(None).to_numpy()
    return (naive - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _stamps(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(dates_at(seconds))


def _speller(format: str, zone_seconds: float = 0.0) -> Speller:
    return lambda seconds: list(_stamps(seconds + zone_seconds).strftime(format))


def _sample(texts: pd.Series) -> pd.Series:
    return texts.iloc[np.linspace(0, len(texts) - 1, min(len(texts), _SAMPLE)).astype(int)]


def _per_text(parse: Callable[[pd.Series], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Apply `parse` once to each different text of a column, since many rows share a time."""

    def parse_cells(cells: np.ndarray) -> np.ndarray:
        texts, index = distinct(cells)
        return parse(pd.Series(texts, dtype=str))[index] if texts else np.zeros(0)

    return parse_cells


def _parsed(texts: pd.Series, format: str) -> np.ndarray:
    return unix_seconds(pd.to_datetime(texts, format=format, errors="coerce", utc=True))


def _read_digits(texts: pd.Series, model: str) -> Dates | None:
    """Read 20210301, 202103011230 or 20210301T123000Z. Loggers end a day with the hour 24."""
    shape = re.fullmatch(r"([0-9]{6,14})(?:([T_ -]|(?<=^.{10}):)([0-9]{2,6})(Z?))?", model)
    width = len(shape[1] + (shape[3] or "")) if shape else 0
    if shape is None or width not in _DIGIT_FORMATS:
        return None
    format = _DIGIT_FORMATS[width]

    def parse(texts: pd.Series) -> np.ndarray:
        digits = texts.str.replace(r"(?<=^\d{8})[T_ -]|(?<=^\d{10}):|Z$", "", regex=True)
        digits = digits.where(digits.str.fullmatch(rf"(?=[0-9]{{{width}}}$){_DIGIT_YEARS}.*"), "")
        day_ends = digits.str[8:10] == "24"
        seconds = _parsed(digits.mask(day_ends, digits.str[:8] + "00" + digits.str[10:]), format)
        return seconds + DAY_SECONDS * day_ends.to_numpy()

    mark = "%H" if shape[2] == ":" else "%d"  # the field that the separator follows
    written = format.replace(mark, mark + shape[2]) + shape[4] if shape[2] else format
    # Six digits may prove to be DDMMYY, and ten to be Unix time.
    return Dates(parse(texts), _per_text(parse), _speller(written), width not in (6, 10))


def _read_periods(texts: pd.Series, model: str) -> Dates | None:
    """Read quarters (2021Q1) or ISO weeks (2021-W09), and date each at its start."""
    shape = re.fullmatch(r"\d{4}([- ]?)(?:(Q)[1-4]|W\d\d)", model.upper())
    if shape is None:
        return None
    week, quarter = f"%G{shape[1]}W%V", f"%Y{shape[1]}Q%q"

    def parse(texts: pd.Series) -> np.ndarray:
        if not shape[2]:
            return _parsed(texts + " 1", week + " %u")
        months = [{"1": " 1", "2": " 4", "3": " 7", "4": " 10"}.get(x[-1:], "") for x in texts]
        return _parsed(texts.str[:4] + pd.Series(months, dtype=str), "%Y %m")

    def quarters(times: np.ndarray) -> list[str]:
        return list(_stamps(times).to_period("Q").strftime(quarter))

    return Dates(parse(texts), _per_text(parse), quarters if shape[2] else _speller(week))


def _read_separated(texts: pd.Series, model: str, order: str | None) -> Dates | None:
    """Read dates with separators or month names, with or without a time of day and a zone."""
    if not re.search(r"\d\D+\d+\D+\d|\d{4}[-/\u5e74]\d|\d[-/]\d{4}|[^\W\d]{3}", model):
        return None
    shapes = {_shape(day.split()) for day in _day_and_clock(_sample(texts))[0]}
    orders = ("Yj",) if "Yj" in shapes else (*_ORDERS, *_COARSE_ORDERS)
    readings = _readings(texts, [x for x in orders if re.sub("[dmy]", "n", x) in shapes])
    misfits = {letters: np.isnan(seconds).sum() for letters, seconds in readings.items()}
    readings = {
        x: readings[x] for x in readings if misfits[x] == min(misfits.values()) < len(texts)
    }
    if not readings:
        return None
    stated = [letters for letters in readings if letters.lower() == order]
    letters = stated[0] if stated else min(readings, key=lambda x: _irregularity(readings[x]))
    return Dates(
        readings[letters],
        _per_text(lambda texts: _readings(texts, [letters])[letters]),
        lambda times: _spelled_like(texts, readings[letters], letters, times),
        is_certain=bool(stated) or len(readings) == 1,
        doubt="" if stated else _doubt(readings, letters, texts),
    )


def _spelled_like(
    texts: pd.Series, seconds: np.ndarray, letters: str, times: np.ndarray
) -> list[str]:
    """Spell new times like the `texts`, each in the zone of the last text before it."""
    order = np.argsort(seconds)[: np.isfinite(seconds).sum()]
    texts, seconds = texts.iloc[order], seconds[order]
    has_zones = _day_and_clock(_sample(texts))[1][["zone", "zone_hour"]].notna().any(axis=None)
    zones = _zone_seconds(_day_and_clock(texts)[1]) if has_zones else np.zeros(len(texts))
    own = zones[np.maximum(np.searchsorted(seconds, times, "right") - 1, 0)]
    spelled = np.empty(len(times), object)
    for zone in np.unique(own):
        longest = max(texts[zones == zone], key=len)  # spreadsheets leave out 00:00
        spelled[own == zone] = _speller(_format_like(longest, letters), zone)(times[own == zone])
    return list(spelled)


def _readings(texts: pd.Series, orders: list[str]) -> dict[str, np.ndarray]:
    """Parse the texts once for each order of their fields, given as strptime's letters."""
    readings = {letters: np.full(len(texts), np.nan) for letters in orders}
    if orders == ["Ymd"]:  # pandas reads the commonest spelling many times faster
        readings["Ymd"][:] = _parsed(texts.where(texts.str.fullmatch(_PLAIN_ISO), ""), "ISO8601")
    if orders and (rest := np.isnan(readings[orders[0]])).any():
        days, clock = _day_and_clock(texts[rest])
        for letters, seconds in readings.items():
            format = " ".join(f"%{letter}" for letter in letters)
            seconds[rest] = _parsed(days, format) + _clock_seconds(clock)
    return readings


def _day_and_clock(texts: pd.Series) -> tuple[pd.Series, pd.DataFrame]:
    """Split texts into the day, as fields between spaces, and the named fields of the clock."""
    lower = texts.str.lower().str.replace(r"^(.+) (\d\d:\S+) (\d{4})$", r"\1 \3 \2", regex=True)
    fields = lower.str.replace(_BARE_HOUR, r"\1:00", regex=True).str.extract(_DATE_AND_CLOCK)
    codes, found = pd.factorize(fields.date.fillna(""))
    days = pd.Series(found, dtype=str)
    has_names = days.str.contains("[a-z]").any()
    for pattern, replacement in (
        (_WEEKDAY, ""),
        (r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b", ""),
        *((f"(?<![a-z])(?:{others})", name) for name, others in _MONTHS.items() if has_names),
        ("([a-z]{3})[a-z\u00e0-\u00ff]*", r" \1 "),
        (r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3"),
        (r"[^a-z0-9]+", " "),
        (r"^\D*$", ""),  # pandas would read "now" as a date
    ):
        days = days.str.replace(pattern, replacement, regex=True).str.strip()
    return days.iloc[codes], fields


def _shape(fields: list[str]) -> str:
    """Write b for a name, Y for four digits, j for three and n for any other number."""
    return "".join("b" if x.isalpha() else {4: "Y", 3: "j"}.get(len(x), "n") for x in fields)


def _irregularity(seconds: np.ndarray) -> tuple[int, float, int]:
    """Rank a reading by its steps backwards, the spread of its steps, and its number of years."""
    known = seconds[np.isfinite(seconds)]
    steps = np.diff(known)
    spread = np.std(steps) / max(np.mean(np.abs(steps)), 1e-9) if steps.size else 0.0
    turns = min(int((steps < 0).sum()), int((steps > 0).sum()))
    return turns, round(float(spread), 1), _stamps(known).year.nunique()


def _doubt(readings: dict[str, np.ndarray], best: str, texts: pd.Series) -> str:
    """Describe the first cell that another reading dates differently, if there is one."""
    for letters, seconds in readings.items():
        for row in np.flatnonzero(np.abs(seconds - readings[best]) > 0)[:1]:
            taken = _stamps(readings[best][[row]])[0]
            fields = "day, month and year" if "y" in best else "day and month"
            return (
                f"{fields} could be in either order in its dates, and {texts[row]!r} "
                f"is read as {taken.day} {taken:%B %Y}. Confirm that with --date-order "
                f"{best.lower()}, or give --date-order {letters.lower()}."
            )
    return ""


def _numbers(texts: pd.Series) -> np.ndarray:
    return texts.fillna("0").astype(str).str.replace(",", ".").to_numpy(np.float64)


def _zone_seconds(parts: pd.DataFrame) -> np.ndarray:
    hours = _numbers(parts.zone_hour)
    named = parts.zone.map(_ZONE_HOURS).fillna(0).to_numpy(np.float64)
    return (hours + named) * 3600 + np.copysign(_numbers(parts.zone_minute) * 60, hours)


def _clock_seconds(parts: pd.DataFrame) -> np.ndarray:
    half = parts.half.fillna("").astype(str).str[:1].to_numpy()
    hours = _numbers(parts.hour)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    local = hours * 3600 + _numbers(parts.minute) * 60 + _numbers(parts.second)
    return local - _zone_seconds(parts)


def _clock_format(text: str) -> str:
    """Derive the strftime format of the clock that `text` starts with, keeping its zone."""
    clock = re.match(_CLOCK, text, re.IGNORECASE)
    assert clock is not None
    seconds = "" if not clock["second"] else ":%S" if clock["second"].isdigit() else ":%S.%f"
    format = f"%I:%M{seconds} %p" if clock["half"] else f"%H:%M{seconds}"
    return format + text[len(clock[0].rstrip()) :]


def _format_like(text: str, letters: str) -> str:
    """Derive a strftime format with the separators of `text`, whose fields are `letters`."""
    if re.match(_BARE_HOUR, text):
        return _format_like(f"{text}:00", letters).removesuffix(":%M")
    whole = re.match(_DATE_AND_CLOCK, text, re.IGNORECASE)
    assert whole is not None
    date, rest = whole["date"], ""
    if whole["hour"]:
        start = whole.start("hour")
        rest = text[len(date) : start] + _clock_format(text[start:])
    date = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", re.sub(_WEEKDAY, "", date, flags=re.IGNORECASE))
    fields = re.findall(_DATE_FIELD, date)
    if len(fields) != len(letters):
        return "%Y%m%d" + rest if date.isdigit() else " ".join(f"%{x}" for x in letters) + " %X"
    codes = (
        "%B" if letter == "b" and len(field) > 3 else f"%{letter}"
        for letter, field in zip(letters, fields, strict=True)
    )
    return re.sub(_DATE_FIELD, lambda _: next(codes), date) + rest
