"""How a file says that its records are simulated: by its name, and where the format has room, by its content."""

import os
from pathlib import Path

MARK = b"qkdpost: simulated records"
NAME_MARK = "simulated"
SEARCHED_BYTES = 64  # at either end: a comment line, a quTAG header's spare bytes, or a zip archive's comment


def opens_with_mark(head: bytes) -> bool:
    return MARK in head[:SEARCHED_BYTES]


def is_marked(path: Path) -> bool:
    if NAME_MARK in path.name.lower():
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(SEARCHED_BYTES)
        file.seek(max(0, file.seek(0, os.SEEK_END) - len(MARK)))
        return opens_with_mark(head) or file.read() == MARK
