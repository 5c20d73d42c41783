"""Text of any size and encoding, as blocks of bytes in which every line ends in a newline."""

import codecs
import re
from collections.abc import Iterable, Iterator

from qkdpost.common.errors import InputError
from qkdpost.common.formats.origin import Origin
from qkdpost.common.text import CONTROLS, encoding_of

MAX_LINE_BYTES = 2**20  # far beyond any table's row, and it bounds what is held while a line lasts
_INVISIBLE = {
    "\udca0": " ",  # the no-break space of the legacy code pages
    "\N{NO-BREAK SPACE}": " ",
    "\N{BYTE ORDER MARK}": "",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{MINUS SIGN}": "-",
}
COMMENT = re.compile(rb'[ \t]*"?(?:#(?!N/A|REF!|VALUE!|DIV/0!|NUM!|NAME\?)|%|//)')  # as in c/cells/module.c


def is_text(head: bytes) -> bool:
    """By its start alone, so that damage further on is reported with its line."""
    start = next(_unified([head[:1024]], head), b"")
    return 50 * (len(start) - len(start.translate(None, CONTROLS))) <= len(start)


def text_blocks(origin: Origin) -> Iterator[bytes]:
    """Cut anywhere. All that we read is ASCII, so a legacy code page passes as it is."""
    return _unified(origin.blocks(), origin.head)


def _unified(blocks: Iterable[bytes], head: bytes) -> Iterator[bytes]:
    encoding = encoding_of(head)
    decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8-sig" else "replace")
    after_return = False
    for block in blocks:
        if encoding != "utf-8-sig" or not block.isascii() or decoder.getstate()[0]:
            text = decoder.decode(block)
            for character, plain in _INVISIBLE.items():
                text = text.replace(character, plain)
            block = text.encode(errors="surrogateescape")
        if not block:
            continue
        whole, block = block, block.removeprefix(b"\n") if after_return else block
        after_return = whole.endswith(b"\r")
        yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
    if decoder.getstate()[0]:
        yield "\N{REPLACEMENT CHARACTER}".encode()  # cut off within a character


def head_lines(origin: Origin) -> list[bytes]:
    """The last is incomplete, unless the head is the whole input."""
    return b"".join(_unified([origin.head], origin.head)).split(b"\n")


def line_blocks(origin: Origin, first_line: int = 1) -> Iterator[tuple[int, bytes]]:
    """Whole lines from `first_line` on, each block with the number of its first."""
    line, rest = 1, b""
    for block in text_blocks(origin):
        end = block.rfind(b"\n") + 1
        if len(rest) + (block.find(b"\n") if end else len(block)) > MAX_LINE_BYTES:
            raise InputError(f"{origin.name}, line {line:,}: the line is longer than {MAX_LINE_BYTES:,} bytes")
        if not end:
            rest += block
            continue
        text, rest = rest + block[:end], block[end:]
        count = text.count(b"\n")
        if line + count > first_line:
            yield max(line, first_line), text.split(b"\n", max(0, first_line - line))[-1]
        line += count
    if rest and line >= first_line:
        yield line, rest


def line_pieces(origin: Origin) -> Iterator[tuple[int, bytes]]:
    """For lines of any length: each piece with the number of its line."""
    line = 1
    for block in text_blocks(origin):
        yield from enumerate(block.split(b"\n"), line)
        line += block.count(b"\n")


def is_content(line: bytes) -> bool:
    return bool(line.strip(b' \t,;|"\x1a')) and not COMMENT.match(line)


def hexadecimal_lines(origin: Origin, digits: int) -> Iterator[bytes]:
    """The bytes that lines of so many hexadecimal digits spell. A title may stand above them."""
    number = re.compile(rb"[0-9a-fA-F]{%d}" % digits)
    title = re.compile(rb".*[g-zG-Z=-].*[g-zG-Z=-]")
    begun = False
    for first_line, text in line_blocks(origin):
        count = len(text) // (digits + 1)
        if text[digits :: digits + 1] == b"\n" * count and not len(text) % (digits + 1):
            try:
                data = bytes.fromhex(text.decode("latin-1"))
            except ValueError:
                data = b""
            if 2 * len(data) == count * digits:
                begun = True
                yield data
                continue
        cells = []
        for index, line in enumerate(text.split(b"\n")):
            if number.fullmatch(cell := line.strip(b' \t"\x1a')):
                cells.append(cell)
                begun = True
            elif is_content(line) and (begun or not title.match(line)):
                cut = "; the file is cut off" if b"\n" not in text and len(cell) < digits else ""
                raise InputError(f"{origin.name}, line {first_line + index:,}: not {digits} hexadecimal digits{cut}")
        yield bytes.fromhex(b"".join(cells).decode())
