"""Records as labs save them, read as chunks in bounded memory. docs/formats.md describes the formats.

To add a format: write a reader from an `Origin` and a `Layout` to a `Recording`, as taggers.py does; name it in
`Format` (site/names.py) and READERS (detection.py); and give binary_formats.py its magic number, if it has one.
"""

from qkdpost.common.formats.detection import open_records, open_stream
from qkdpost.common.formats.recording import Recording
from qkdpost.common.formats.summary import check_pair, summarize
from qkdpost.common.formats.writers import write_records
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

__all__ = ["Format", "Layout", "Recording", "check_pair", "open_records", "open_stream", "summarize", "write_records"]
