"""Text as people save it."""

import codecs
import re
from pathlib import Path

from qkdpost.common.errors import InputError

CONTROLS = bytes(sorted(set(range(32)) - set(b"\t\n\r\x1a")))  # no text has these; DOS ended its files with 1A
_COMMENTED = re.compile(r"""(?:[^#"']|"(?:[^"\\]|\\.)*"|'[^']*')*#""")
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def encoding_of(start: bytes) -> str:
    """From a file's first bytes: what its byte-order mark says, UTF-16 if it looks so, and otherwise UTF-8."""
    if marked := next((encoding for mark, encoding in _BYTE_ORDER_MARKS if start.startswith(mark)), None):
        return marked
    even, odd = start[0:512:2], start[1:512:2]
    for encoding, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if 4 * high.count(0) > 3 * len(high) and 4 * len(low.translate(None, CONTROLS)) > 3 * len(low):
            return encoding
    return "utf-8-sig"


def decode_text(data: bytes, path: Path) -> str:
    """With every line ending as a newline. A comment may be in any code page, since nothing reads it."""
    text = data.decode(encoding_of(data), "replace").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    for number, line in enumerate(text.split("\n"), 1):
        before, damaged, _ = line.partition("\N{REPLACEMENT CHARACTER}")
        if damaged and not _COMMENTED.match(before):
            raise InputError(f"{path}, line {number}: this is not UTF-8 or UTF-16 text; save the file as UTF-8")
    return text
