"""The files beside a raster that GIS programs read with it, and that a new raster outdates."""

from __future__ import annotations

from os.path import isfile
from pathlib import Path

from tecfill.errors import warn

# Statistics, overviews and masks are added to the whole name, so they belong to one file.
_AFTER_THE_NAME = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf")
_TIFF, _JPEG = (".tif", ".tiff"), (".jpg", ".jpeg")
# World files and projections replace the extension. Each is listed with the files that read it.
_AFTER_THE_STEM = {
    **dict.fromkeys((".tfw", ".tifw", ".tiffw"), _TIFF),
    **dict.fromkeys((".jgw", ".jpgw", ".jpegw"), _JPEG),
    **dict.fromkeys((".pgw", ".pngw"), (".png",)),
    **dict.fromkeys((".bpw", ".bmpw"), (".bmp",)),
    ".wld": (*_TIFF, *_JPEG, ".png", ".bmp", ".gif", ".jp2"),
    ".rrd": (*_TIFF, ".img"),
    ".prj": (".asc", ".shp", ".flt", ".bil", ".bip", ".bsq"),
}


def sidecars_of(path: Path) -> list[Path]:
    """List the existing files that would be read with a file of this name."""
    own = [path.name + suffix for suffix in _AFTER_THE_NAME]
    shared = [key for key, readers in _AFTER_THE_STEM.items() if path.suffix.lower() in readers]
    names = own + [path.stem + each for suffix in shared for each in (suffix, suffix.upper())]
    return [file for name in names if isfile(file := path.parent / name)]


def outdated_by(path: Path, written: set[str]) -> list[Path]:
    """List the side-cars to remove when `path` is written, along with the files named `written`.

    One that may belong to another file is kept, with a warning.
    """
    outdated = []
    for file in sidecars_of(path):
        if file.name in written:
            continue
        readers = _AFTER_THE_STEM.get(file.suffix.lower(), ())
        owners = [path.with_suffix(each) for suffix in readers for each in (suffix, suffix.upper())]
        if not readers or (path.exists() and all(map(path.samefile, filter(isfile, owners)))):
            outdated.append(file)
        else:
            warn(
                f"{file} was there before, and will be read as part of {path}. Delete it if it "
                "does not describe that file."
            )
    return outdated
