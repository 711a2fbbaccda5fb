"""Read files as fields, and write fields as files. Formats are found by content, then by name.

Importing this package loads no numerical library, so that `--help` can list the formats.
"""

from __future__ import annotations

import os

from tecfill.formats.reading import open_sources, read, read_array, split_spec
from tecfill.formats.registry import FORMATS, Format, is_text_table, writer_for

# HDF5 reads this once, as it loads. Its locks fail on many cluster file systems, and we need
# none: inputs are only read, and outputs are private until they are renamed.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

__all__ = [
    "FORMATS",
    "Format",
    "is_text_table",
    "open_sources",
    "read",
    "read_array",
    "split_spec",
    "writer_for",
]
