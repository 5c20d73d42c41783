"""Records as labs save them, read as chunks in bounded memory. docs/formats.md describes the formats."""

from qkdpost.common.formats.detection import open_records, open_stream
from qkdpost.common.formats.recording import Recording
from qkdpost.common.formats.summary import Summary, check_pair, summarize
from qkdpost.common.formats.writers import WRITTEN_FORMATS, write_records
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

__all__ = [
    "WRITTEN_FORMATS",
    "Format",
    "Layout",
    "Recording",
    "Summary",
    "check_pair",
    "open_records",
    "open_stream",
    "summarize",
    "write_records",
]
