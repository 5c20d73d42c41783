"""Which kind of text a file is, and the one kind that has no cells: a string of bits."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice

import numpy as np

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import label
from qkdpost.common.formats.lines import COMMENT, head_lines, is_content, text_blocks
from qkdpost.common.formats.origin import Origin
from qkdpost.common.formats.recording import Reading, Recording
from qkdpost.common.formats.roles import is_header
from qkdpost.common.formats.s_fifteen import open_s_fifteen
from qkdpost.common.formats.table import SAMPLE_ROWS
from qkdpost.common.formats.text_table import (
    MAX_ROWS,
    MAX_TITLE_LINES,
    Line,
    cells_of,
    delimiter_of,
    is_data,
    open_csv,
    open_rows,
)
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Chunk, Dense, Records
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

_SEPARATORS = b' \t\n,;"[]\x1a'
# Too long to be a number; or alone on its line; or in groups.
_BIT_STRING = re.compile(rb'[ \t"]*(?:[01]{24}|[01]{4,}[ \t",;]*$|(?:[01]{4,}[ \t]+){2}[01 \t]*$)')
_LIST = re.compile(rb"\s*\[[01][, ]")  # as Python prints one
_BASIS_STRING = re.compile(rb"\s*(?:[RD]{8,}|[XZ]{8,}|[+X]{8,})\s*", re.IGNORECASE)
_WIDE_CELLS = 12  # more cells than this, in a few lines with no header, are a cell a pulse


def open_text(origin: Origin, layout: Layout) -> Recording:
    lines = list(enumerate(head_lines(origin), 1))
    content = list(islice((line for line in lines if is_content(line[1])), MAX_TITLE_LINES + SAMPLE_ROWS))
    if not content:
        raise InputError(f"{origin.name} holds no records" + ("" if origin.ended else " near its start"))
    complete = (lines if origin.ended else lines[:-1])[: content[-1][0]]
    if layout.format == "csv":
        return open_csv(origin, complete, layout)
    if not layout.format and (format := _hexadecimal(content)):
        return open_s_fifteen(format, origin, layout)
    delimiter, width = delimiter_of(content, layout)
    in_rows = not layout.format and _has_a_cell_a_pulse(content, delimiter if width > 1 else "", layout)
    if in_rows or layout.format == "rows":
        return open_rows(origin, layout)
    body = list(dropwhile(lambda line: _is_title(line[1], layout), content[:MAX_TITLE_LINES]))
    if body and (_are_bit_strings(body) or (layout.format == "bits" and width > 1)):
        return _open_bit_string(origin, body[0][0], named=bool(layout.format))
    return open_csv(origin, complete, layout)


def _is_title(line: bytes, layout: Layout) -> bool:
    return not (_BIT_STRING.match(line) or is_data(cells_of(re.sub(rb"[][,;|]", b" ", line), " "), layout))


def _hexadecimal(content: Sequence[Line]) -> Format | None:
    tail = [text.strip(b' \t"') for _, text in content[-32:]]
    formats: dict[int, Format] = {8: "s15-a0", 16: "s15-a2"}
    for digits, format in formats.items():
        numbers = [text for text in tail if len(text) == digits and re.fullmatch(rb"[0-9a-fA-F]+", text)]
        if 2 * len(numbers) > len(tail) and not b"".join(numbers).isdigit():
            return format
    return None


def _are_bit_strings(lines: Sequence[Line]) -> bool:
    first = lines[:9]
    return 2 * sum(bool(_BIT_STRING.match(text)) for _, text in first) >= len(first) or bool(_LIST.match(first[0][1]))


def _has_a_cell_a_pulse(content: Sequence[Line], delimiter: str, layout: Layout) -> bool:
    if delimiter and (_BIT_STRING.match(content[-1][1]) or any(_LIST.match(text) for _, text in content)):
        return False
    if not delimiter:
        return any(_BASIS_STRING.fullmatch(text) for _, text in content[:MAX_ROWS])
    lines = [cells_of(text, delimiter) for _, text in content[: MAX_TITLE_LINES + MAX_ROWS + 1]]
    rows = list(dropwhile(lambda cells: not is_data(cells, layout), lines))
    if not 0 < len(rows) <= MAX_ROWS:
        return False
    width = len(rows[0])
    if any(2 * sum(map(bool, title)) > width and is_header(title, layout) for title in lines[: -len(rows)]):
        return False
    if width > _WIDE_CELLS:
        return True
    # A small table has a cell a pulse if letters fill a row, and not a column.
    digits = [{word.isdigit() for word in map(label, cells) if word not in vocabulary.NOTHING} for cells in rows]
    return {True} in digits and {False} in digits and {True, False} not in digits and not is_header(rows[0], layout)


def _open_bit_string(origin: Origin, first_line: int, named: bool) -> Recording:
    def read(reading: Reading) -> Iterator[Chunk]:
        first = 0
        lengths: Counter[int] = Counter()
        for line, text in _without_comments(origin, first_line):
            digits = text.translate(None, _SEPARATORS)
            if strays := digits.translate(None, b"01"):
                before, _, after = text.partition(strays[:1])
                found = printable((strays[:1] + after[:3]).decode(errors="replace")[0])
                line += before.count(b"\n")
                raise InputError(f"{origin.name}, line {line:,}: found '{found}' where a bit, 0 or 1, should be")
            if len(lengths) <= 4:
                pieces = enumerate(text.split(b"\n"), line)
                lengths += Counter({number: len(piece.translate(None, _SEPARATORS)) for number, piece in pieces})
            yield Dense(first, Records(Bits.from_array(np.frombuffer(digits, np.uint8) & 1), None))
            first += len(digits)
        if not named and len(lengths) in (2, 4) and len(set(lengths.values())) == 1:
            raise InputError(
                f"{origin.name} has {len(lengths)} lines of equal length, which may be one string of bits, or each "
                "party's own; set the format to bits for the first, or to rows for the second"
            )

    caveats = [f"the bits start on line {first_line}"] if first_line > 1 else []
    return Recording(origin.name, "bits", "sifted", read, caveats=caveats)


def _without_comments(origin: Origin, first_line: int) -> Iterator[Line]:
    """Pieces of text, each with the number of the line on which it starts."""
    line, in_comment, begun = 1, False, False
    for block in text_blocks(origin):
        if line >= first_line and not in_comment and not any(mark in block for mark in (b"#", b"%", b"/")):
            yield line, block
        else:
            pieces = block.split(b"\n")
            for index, piece in enumerate(pieces):
                in_comment = (in_comment and not index) or (bool(COMMENT.match(piece)) and bool(index or not begun))
                if in_comment or line + index < first_line:
                    pieces[index] = b""
            yield line, b"\n".join(pieces)
        line += block.count(b"\n")
        begun = bool(block.rpartition(b"\n")[2].strip()) or (begun and b"\n" not in block)
