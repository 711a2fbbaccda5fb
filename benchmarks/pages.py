"""Keep measurements in `measured/`, and write the manual's tables from them.

A table stands between `<!-- name -->` and `<!-- /name -->`. `python -m benchmarks.pages` writes all
of them again without measuring anything.
"""

from __future__ import annotations

import json
import re
import subprocess
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.case import Row
from benchmarks.cases import CASES
from benchmarks.targets import BENCHMARKS, Figure
from tecfill.engine.auto.candidates import NAMES
from tecfill.steps.io.atomic import exclusive, staged
from tecfill.steps.io.reports import write_report
from tecfill.version import __version__

Results = Mapping[str, Mapping[str, Any]]
ROOT = Path(__file__).resolve().parent.parent
PAGES = ("docs/performance.md", "docs/auto.md", "README.md")
# Each table of errors has the cases whose names start with one of these.
ERROR_TABLES = {
    "raw": ("raw-",),
    "maps": ("maps-",),
    "altimeter": ("altimeter-",),
    "other-days": ("background", "forecast-"),
    "fields": ("field-",),
    "records": ("record-",),
    "media": ("media-",),
    "headline": ("raw-storm", "raw-europe", "maps-sample", "record-rain-gauges", "media-suzie"),
}
_WORTHWHILE = 0.01


def publish(kind: str, name: str, result: Mapping[str, Any]) -> None:
    """Replace one result among the kept "errors" or "speed", and write the tables again.

    The files are read afresh under a lock, so runs that go side by side lose nothing.
    """
    with exclusive(ROOT / PAGES[0]):
        results = {**_kept(kind), name: {"version": __version__, "commit": _commit(), **result}}
        known = CASES if kind == "errors" else BENCHMARKS
        write_report(_path(kind), {"results": {n: results[n] for n in known if n in results}})
        write_pages()


def write_pages() -> None:
    """Write each table into the pages that have its markers."""
    for page in PAGES:
        text = (ROOT / page).read_text(encoding="utf-8")
        if (new := with_tables(text)) != text:
            with staged(ROOT / page) as temporary:
                temporary.write_text(new, encoding="utf-8")


def with_tables(text: str) -> str:
    """Return a page with the kept measurements between its markers."""
    tables = _tables(_kept("errors"), _kept("speed"))
    marked = re.compile(rf"(<!-- ({'|'.join(tables)}) -->).*?(<!-- /\2 -->)", re.DOTALL)
    return marked.sub(lambda found: f"{found[1]}\n\n{tables[found[2]]}\n\n{found[3]}", text)


def score_cells(rows: Sequence[Row]) -> Iterator[list[str]]:
    """Yield for each metric its name, tecfill's value, coverage and total, and the peers' values.

    A peer is in bold if it does better, to the digits that are shown.
    """
    for metric in dict.fromkeys(row["metric"] for row in rows):
        ours, *others = (row for row in rows if row["metric"] == metric)
        value, sign, beside = _number(ours["value"]), -1 if metric.startswith("PSNR") else 1, []
        for peer in others:
            text = f"{peer['method']} {_number(peer['value'])}"
            wins = sign * float(_number(peer["value"])) < sign * float(value)
            total = f" (total {_total(peer)})" if _total(peer) else ""
            beside.append((f"**{text}**" if wins else text) + total)
        coverage = f"{ours['coverage_90']:.0%}" if "coverage_90" in ours else ""
        yield [metric, value, coverage, _total(ours), ", ".join(beside)]


def _tables(errors: Results, speed: Results) -> dict[str, str]:
    errors = {name: errors[name] for name in CASES if name in errors}
    speed = {name: speed[name] for name in BENCHMARKS if name in speed}
    header: tuple[str, ...] = ("data", "hidden", "metric", "`auto`", "coverage", "total", "beside")
    tables = {
        table: _markdown(header, _error_rows(errors, starts))
        for table, starts in ERROR_TABLES.items()
    }
    header = ("maps", "error bar", "by latitude", "by distance")
    tables["bands"] = _markdown(header, _band_rows(errors))
    header = ("candidate", "cases that tried it", "worth 1% or more in", "greatest worth")
    tables["worth"] = _markdown(header, _worth_rows(errors) if errors else ())
    header = ("benchmark", "figure", "measured", "target", "from", "version")
    tables["speed"] = _markdown(header, _speed_rows(speed))
    full_day = {name: result for name, result in speed.items() if name == "auto-day"}
    tables["headline-speed"] = _markdown(header, _speed_rows(full_day))
    machines = dict.fromkeys(result["machine"] for result in speed.values())
    tables["machine"] = "\n".join(f"- {machine}" for machine in machines)
    return tables


def _error_rows(errors: Results, starts: tuple[str, ...]) -> Iterator[list[str]]:
    """Yield a table's rows. One that an older version measured than the others says so."""
    versions = (result["version"] for result in errors.values())
    newest = max(versions, key=lambda text: [*map(int, re.findall(r"\d+", text))], default=None)
    for name, result in errors.items():
        if not name.startswith(starts):
            continue
        case, version = CASES[name], result["version"]
        data = case.data + " ‡" * (not case.in_development)
        described = [data + f" (version {version})" * (version != newest), case.hidden]
        if result["outcome"] == "failed":
            yield [*described, "", "failed", "", "", result["reason"]]
            continue
        for cells in score_cells(result["rows"]):
            yield [*described, *cells]
            described = ["", ""]


def _band_rows(errors: Results) -> Iterator[list[str]]:
    for name, result in errors.items():
        for bands in (row["bands"] for row in result["rows"] if "bands" in row):
            shares = (
                ", ".join("-" if share is None else f"{100 * share:.0f}" for share in bands[key])
                for key in ("latitude", "distance")
            )
            yield [CASES[name].data, f"`tec_{bands['layer']}`", *shares]


def _worth_rows(errors: Results) -> Iterator[list[str]]:
    for candidate in NAMES:
        worth = {n: r["worth"][candidate] for n, r in errors.items() if candidate in r["worth"]}
        best = max(worth, key=worth.__getitem__, default="")
        greatest = f"{worth[best]:.1%}, `{best}`" if worth.get(best) else "none"
        worthwhile = sum(each >= _WORTHWHILE for each in worth.values())
        yield [f"`{candidate}`", str(len(worth)), str(worthwhile), greatest]


def _speed_rows(speed: Results) -> Iterator[list[str]]:
    for name, result in speed.items():
        label, version = f"`{name}`: {BENCHMARKS[name].input}", result["version"]
        if result["outcome"] == "failed":
            yield [label, result["reason"], "failed", "", "", version]
            continue
        for kept in result["figures"]:
            figure = Figure(*(kept[key] for key in Figure._fields))
            target = figure.target + ": **missed**" * (not figure.met)
            value = f"{figure.value:.0f}" if figure.value >= 100 else f"{figure.value:.3g}"
            yield [label, figure.what, value, target, figure.detail, version]
            label = version = ""


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out a table, without the columns that are empty."""
    if not (rows := list(rows)):
        return "Not yet measured."
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line[i] for i in used)} |" for line in lines)


def _number(value: float) -> str:
    """Write three significant digits, or a whole number if it has more."""
    return f"{value:.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def _total(row: Row) -> str:
    bias = row.get("total_bias", np.nan)
    return f"{bias:+z.0%}" if np.isfinite(bias) else ""


def _path(kind: str) -> Path:
    return ROOT / "benchmarks" / "measured" / f"{kind}.json"


def _kept(kind: str) -> Results:
    path = _path(kind)
    return json.loads(path.read_text(encoding="utf-8"))["results"] if path.exists() else {}


def _commit() -> str | None:
    try:
        command = ["git", "rev-parse", "--short", "HEAD"]
        return subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.PIPE).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


if __name__ == "__main__":
    write_pages()
