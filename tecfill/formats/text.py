"""Text as people save it: compressed or not, in any Unicode encoding, with any line ends."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from tecfill.errors import DataError, warn
from tecfill.formats.source import ReadOptions

_GZIP, _COMPRESS = b"\x1f\x8b", b"\x1f\x9d"
_STORED_TABLES = (b"PK\x03\x04", b"PAR1")  # workbooks and Parquet, which have no line ends
_BLOCK_BYTES = 2**22
_HEAD_BYTES = 2**16
_LONGEST_LINE = 2**25  # letters: more than a million numbers with all their digits
_COMPRESS_HEAD_BYTES = 2**12  # .Z cannot be stopped early; this much expands to a few MB at most
LEGACY = "legacy"
# Where Windows-1252 differs from Latin-1. Its five unassigned bytes stay, so that none is lost.
_TO_WINDOWS = {
    byte: ord(letter)
    for byte in range(0x80, 0xA0)
    if (letter := bytes([byte]).decode("cp1252", "ignore"))
}
_FROM_WINDOWS = {letter: byte for byte, letter in _TO_WINDOWS.items()}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Style:
    """The line ends and encoding of a text file, so that an output can match its input.

    `encoding` is "utf-8", "utf-8-sig" or `LEGACY`. None means UTF-8 with a byte-order mark only if
    the text is not ASCII, which Excel would otherwise garble.
    """

    line_end: str = "\n"
    encoding: str | None = None


def style_of(path: Path, options: ReadOptions) -> Style:
    """Detect the line ends and encoding from the start of a file."""
    with _open_bytes(path, options) as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(_STORED_TABLES):
        return Style()
    start = head.decode(_encoding(head), "replace")
    end = re.search(r"\r+\n|\r|\n", start)
    encoding = "utf-8-sig" if head.startswith(codecs.BOM_UTF8) else "utf-8"
    return Style(end[0][-2:] if end else "\n", encoding if _encoding(head) == "utf-8-sig" else None)


def write_text(path: Path, content: str, style: Style | None = None) -> None:
    """Write text in a style. What `decode_legacy` decoded gets its original bytes back."""
    style = style or Style()
    content = content.replace("\n", style.line_end)
    if style.encoding == LEGACY:
        data = content.translate(_FROM_WINDOWS).encode("latin-1", "replace")
    else:
        data = content.encode(style.encoding or ("utf-8" if content.isascii() else "utf-8-sig"))
    path.write_bytes(data)


def head_text(head: bytes) -> str:
    """Decompress and decode the first bytes of a file, so that its format can be identified."""
    try:
        if head.startswith(_GZIP):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
        elif head.startswith(_COMPRESS):
            import ncompress

            head = ncompress.decompress(head[:_COMPRESS_HEAD_BYTES])[:_HEAD_BYTES]
    except (zlib.error, ValueError):
        return ""
    return _tidy(head.decode(_encoding(head), "replace"))


def is_text(head: bytes) -> bool:
    """Return whether a file's start has few control characters and few undecodable bytes."""
    text = head_text(head)
    controls = sum(letter < " " and letter not in "\t\n\f" for letter in text)
    return bool(text) and 100 * controls <= len(text) and 4 * text.count("\ufffd") < len(text)


def read_text(path: Path, options: ReadOptions, bytes_per_letter: int) -> str:
    """Read the whole text, unless parsing it at `bytes_per_letter` would exceed the memory.

    Bytes that are not UTF-8 stay as lone surrogates, for `decode_legacy` to decode if needed.
    """
    check_parsing_memory(path, path.stat().st_size * bytes_per_letter, options)
    blocks, length = [], 0
    for block in text_blocks(path, options):
        blocks.append(block)
        length += len(block)
        check_parsing_memory(path, length * bytes_per_letter, options)
    return "".join(blocks)


def decode_legacy(path: Path, text: str) -> str:
    """Decode text that was not valid UTF-8 as Windows-1252, and warn of that guess."""
    try:
        text.encode()
    except UnicodeEncodeError:
        message = f"{path} is not UTF-8, so its labels are read as Windows-1252. Save it as UTF-8."
        warn(message)
        return text.encode("utf-8", "surrogateescape").decode("latin-1").translate(_TO_WINDOWS)
    return text


def text_blocks(path: Path, options: ReadOptions) -> Iterator[str]:
    """Yield the text in blocks of whole lines, a few megabytes each, with LF line ends."""
    with _open_bytes(path, options) as file:
        data = file.read(_BLOCK_BYTES)
        encoding = _encoding(data)
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        decoder = codecs.getincrementaldecoder(encoding)(errors)
        rest, total = "", 0
        while data:
            total += len(data)
            if isinstance(file, gzip.GzipFile):
                _check_expansion(path, total, options)
            rest += decoder.decode(data)
            check_parsing_memory(path, 4 * len(rest), options)
            end = rest.rfind("\n") + 1 or rest.rfind("\r", 0, -2) + 1
            if len(rest) - end > _LONGEST_LINE:
                raise DataError(
                    f"{path} has a line of more than {_LONGEST_LINE / 1e6:.0f} MB, which is no row "
                    "of a table. Check how it was written, or put one number on each line."
                )
            if end:
                yield _tidy(rest[:end])
            rest, data = rest[end:], file.read(_BLOCK_BYTES)
        if rest := _tidy(rest + decoder.decode(b"", final=True)):
            yield rest


def check_parsing_memory(path: Path, needed: int, options: ReadOptions) -> None:
    """Refuse a text whose parsing takes `needed` bytes, if that is over the limit."""
    if options.max_bytes is not None and needed > options.max_bytes:
        raise DataError(
            f"{path}: parsing its text takes more than the limit of {options.max_bytes / 1e6:,.0f} "
            "MB. Raise --max-memory, or convert the file to NetCDF."
        )


def _check_expansion(path: Path, size: int, options: ReadOptions) -> None:
    if size > options.max_decompressed:
        raise DataError(
            f"{path} expands to more than {options.max_decompressed / 1e6:,.0f} MB, the limit for "
            "a compressed input. If that is its true size, decompress it first with `gzip -d`."
        )


def _open_bytes(path: Path, options: ReadOptions) -> IO[bytes] | gzip.GzipFile:
    with path.open("rb") as file:
        signature = file.read(2)
    if signature != _COMPRESS:
        return gzip.GzipFile(path) if signature == _GZIP else path.open("rb")
    import ncompress

    class Limited(io.BytesIO):
        def write(self, data: Any) -> int:
            _check_expansion(path, self.tell() + len(data), options)
            check_parsing_memory(path, self.tell() + len(data), options)
            return super().write(data)

    expanded = Limited()
    with path.open("rb") as file:
        ncompress.decompress(file, expanded)
    expanded.seek(0)
    return expanded


def _encoding(data: bytes) -> str:
    """Detect the encoding by a byte-order mark, or by the zero bytes that UTF-16 has in ASCII."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:512:2], data[1:512:2]
    if 2 * odd.count(0) > len(odd) and not even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8-sig"


def _tidy(text: str) -> str:
    """Normalise line ends, even a twice converted CR CR LF, and drop DOS's final Ctrl-Z."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")
