"""Fetch the data behind the published figures and `make reproduce`, and verify it."""

from __future__ import annotations

import gzip
import hashlib
import io
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from http.client import HTTPException
from pathlib import Path

import click
import ncompress

from benchmarks.sources import SOURCES, DataFile
from tecfill.steps.io.atomic import staged

_LARGEST_BYTES = 2**30  # of a download, which is held in memory
_LARGEST_MEMBER_BYTES = 2**25  # every listed file is smaller
_TIMEOUT_SECONDS = 60
_FAILURES = (OSError, HTTPException, EOFError, ValueError, zipfile.BadZipFile, zlib.error)


@click.command()
@click.argument("prefixes", nargs=-1)
@click.option("--data", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--check", is_flag=True, help="Fetch nothing, and only verify what is there.")
def main(prefixes: tuple[str, ...], data: Path, check: bool) -> None:
    """Fetch the files whose names start with PREFIXES, or all, into the folder --data.

    A file that is there is verified and never replaced. The exit status is 1 if one is wrong or
    could not be fetched; those that must be got by hand are only listed.
    """
    chosen = [source for source in SOURCES if source.name.startswith(prefixes or "")]
    if not chosen:
        raise click.UsageError(f"No file's name starts with {' or '.join(prefixes)}.")
    fetch, outcomes = lru_cache(maxsize=4)(_fetch), []  # several pictures come in one archive
    for source in chosen:
        outcome, remark = _obtain(source, data / source.name, None if check else fetch)
        click.echo(f"{outcome:8} {source.name} ({source.producer}){': ' * bool(remark)}{remark}")
        outcomes.append(outcome)
    raise SystemExit(bool({"failed", "differs"} & set(outcomes)))


def matches_checksum(source: DataFile, data: bytes) -> bool:
    """Test whether these bytes, compressed or not, are the file behind the figures."""
    try:
        return hashlib.sha256(_unpacked(data)).hexdigest() == source.sha256
    except _FAILURES:
        return False


def _obtain(source: DataFile, path: Path, fetch: Callable[[str], bytes] | None) -> tuple[str, str]:
    if path.is_file():
        if source.sha256 is None:
            return "present", "no checksum is known"
        if matches_checksum(source, path.read_bytes()):
            return "verified", ""
        return "differs", "its checksum is not the expected one. Delete it to fetch it again"
    if not source.addresses:
        return "by hand", source.by_hand
    if fetch is None:
        return "failed", "it is absent"
    problems: list[str] = []
    found = next(
        (data for data in _candidates(source, fetch, problems) if matches_checksum(source, data)),
        None,
    )
    if found is None:
        return "failed", "; ".join(problems)
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged(path) as temporary:
        temporary.write_bytes(_packed_as(path, _unpacked(found)))
    return "fetched", ""


def _candidates(
    source: DataFile, fetch: Callable[[str], bytes], problems: list[str]
) -> Iterator[bytes]:
    """Yield candidate contents from each address, fetching the next only when asked for more."""
    groups = [source.addresses] if source.convert else [(each,) for each in source.addresses]
    for addresses in groups:
        try:
            parts = [fetch(address) for address in addresses]
            if source.convert:
                yield source.convert(parts)
            elif parts[0].startswith(b"PK\x03\x04"):
                yield from _members(parts[0], Path(source.name).suffix)
            else:
                yield parts[0]
            problems.append(f"{addresses[0]} gave nothing with the expected checksum")
        except _FAILURES as error:
            problems.append(f"{addresses[0]}: {error}")


def _fetch(address: str) -> bytes:
    with urllib.request.urlopen(address, timeout=_TIMEOUT_SECONDS) as response:
        data = response.read(_LARGEST_BYTES + 1)
    if len(data) > _LARGEST_BYTES:
        raise ValueError(f"it is larger than {_LARGEST_BYTES:,} bytes")
    return data


def _members(archive: bytes, suffix: str) -> Iterator[bytes]:
    """Yield an archive's files with this suffix, in memory, so that no name becomes a path."""
    with zipfile.ZipFile(io.BytesIO(archive)) as members:
        for member in members.infolist():
            alike = Path(member.filename).suffix.lower()[:4] == suffix[:4]  # .tif or .tiff
            if alike and member.file_size <= _LARGEST_MEMBER_BYTES:
                yield members.read(member)


def _unpacked(data: bytes) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    return ncompress.decompress(data) if data.startswith(b"\x1f\x9d") else data


def _packed_as(path: Path, content: bytes) -> bytes:
    if path.suffix == ".gz":
        return gzip.compress(content, mtime=0)
    return ncompress.compress(content) if path.suffix == ".Z" else content


if __name__ == "__main__":
    main()
