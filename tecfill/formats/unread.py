"""Well-known formats that tecfill does not read, so that an error can name one and a way out."""

from __future__ import annotations

import re
from pathlib import Path

from tecfill.errors import DataError

_TO_CSV = "Export it as CSV."
_UNPACK = "Unpack it, and give the files in it."
_DECOMPRESS = "Decompress it first."
_TO_WAV = "Convert it with `ffmpeg -i IN OUT.wav`."
_TO_PNG = "Convert it to PNG or TIFF."
# How a file starts, what it is, and what to do. A special case comes before the general one.
_KNOWN = (
    (rb"\x0e\x03\x13\x01", "HDF4", "Convert it with h4toh5 or gdal_translate."),
    (rb".{0,128}BUFR...[\x02-\x04]", "BUFR", "Export its values as CSV, as pdbufr can."),
    (rb"AR2V\d{4}|ARCHIVE2\.", "NEXRAD Level II", "Convert it to NetCDF with xradar or Py-ART."),
    (rb".{60}C?RINEX VERS", "RINEX", "Compute TEC from it first, and give that as points."),
    (rb"\d{6}[DRQM][ \0]|MS\x03", "miniSEED", "Convert it to WAV or CSV with ObsPy."),
    (rb".{128}DICM", "DICOM", "Convert it to NIfTI with dcm2niix."),
    (rb"NRRD000\d", "NRRD", "Convert it to NIfTI."),
    (rb"LASF", "a LAS point cloud", "Make a GeoTIFF of it with PDAL."),
    (rb"\0\0\x27\x0a", "a shapefile", "Export its points as CSV with ogr2ogr."),
    (rb"SQLite format 3\0", "SQLite or GeoPackage", "Export it as CSV or GeoTIFF."),
    (rb"DS[BR]B", "a Surfer grid", "Convert it to GeoTIFF with gdal_translate."),
    (rb"\xd0\xcf\x11\xe0", "an old Excel or Office file", "Save it as .xlsx or CSV."),
    (rb"PK.{28}mimetype.{0,40}opendocument", "an OpenDocument file", "Save it as .xlsx or CSV."),
    (rb"ARROW1|FEA1", "Arrow or Feather", "Save it as Parquet or CSV."),
    (rb"\x80[\x02-\x05]", "a Python pickle, which is never loaded", "Save it as .npy or NetCDF."),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", "R data", _TO_CSV),
    (rb"SR\0[\x04\x06]", "an IDL save file", "Save it as NetCDF, or as .npy by scipy.io.readsav."),
    (rb"\$FL[23]", "SPSS data", _TO_CSV),
    (rb"<stata_dta>", "Stata data", _TO_CSV),
    (rb"\0{12}\xc2\xea\x81\x60", "SAS data", _TO_CSV),
    (rb"TDSm", "LabVIEW's TDMS", _TO_CSV),
    (rb'"TOB[123]"', "a Campbell logger's binary table", "Convert it to TOA5 with CardConvert."),
    (rb"%PDF-", "a PDF document", "Give the data that it was made from."),
    (rb"GIF8[79]a", "a GIF picture", _TO_PNG),
    (rb"RIFF....WEBP", "a WebP picture", _TO_PNG),
    (rb"....ftyp(hei[cx]|mif1|avif)", "a HEIF or AVIF picture", _TO_PNG),
    (rb"v/1\x01", "an OpenEXR picture", "Convert it to TIFF."),
    (rb"fLaC|OggS|ID3[\x02-\x04]|FORM....AIF|....ftypM4A", "compressed or AIFF audio", _TO_WAV),
    (
        rb"....ftyp|RIFF....AVI |\x1a\x45\xdf\xa3",
        "an MP4, AVI or Matroska video",
        "Convert it with `ffmpeg -i IN OUT.y4m`.",
    ),
    (rb"PK\x03\x04", "a zip archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07", "a 7-Zip or RAR archive", _UNPACK),
    (rb"BZh\d1AY&SY", "compressed with bzip2", _DECOMPRESS),
    (rb"\xfd7zXZ\0", "compressed with xz", _DECOMPRESS),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _DECOMPRESS),
)


def refuse_if_known(path: Path, head: bytes, *, is_text: bool) -> None:
    """Raise an error that names the file's format, if it is a well-known one.

    A table may begin with any word, so text is tested only for formats that are text themselves.
    """
    for pattern, name, remedy in _KNOWN:
        may_be = not is_text or re.search("RINEX|PDF", name)
        if may_be and re.match(pattern, head, re.DOTALL):
            raise DataError(f"{path} is {name}: tecfill does not read that. {remedy}")
