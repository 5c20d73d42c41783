"""Text tables: finding the delimiter, the header and the first row. Some have a row a record, and some a column."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, dropwhile, groupby, islice, zip_longest
from operator import itemgetter

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import Block, label, split_blocks
from qkdpost.common.formats.lines import COMMENT, MAX_LINE_BYTES, is_content, line_blocks, line_pieces
from qkdpost.common.formats.origin import Origin
from qkdpost.common.formats.recording import Recording
from qkdpost.common.formats.roles import is_header
from qkdpost.common.formats.table import SAMPLE_ROWS, Table
from qkdpost.common.formats.table_recording import open_table
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
MAX_TITLE_LINES = 100
MAX_COLUMNS = 1000
MAX_ROWS = 8  # of a table that has a column a pulse: both parties' bases and bits, and a few more
_START_BYTES = 4096  # of a line, to judge it by
_JUDGED_CELLS = 64
_BLOCK_PULSES = 2**15  # in a block

_DAMAGED = re.compile(r"#|[+-]?inf$")  # what programs write where a number failed

Line = tuple[int, bytes]  # its number, and its text
Header = tuple[int, list[str]]  # its line's number, and the names


def cells_of(line: bytes, delimiter: str) -> list[str]:
    text = line.decode(errors="replace").replace("\x1a", " ")
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', text)]
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [text]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def delimiter_of(lines: Sequence[Line], layout: Layout) -> tuple[str, int]:
    """The one that leaves the most familiar cells, and their usual number. The last lines decide, below any title."""
    tail = [text[:_START_BYTES] for _, text in lines[-9:]]
    best, best_score = (",", 1), (-1, 0)
    for delimiter in DELIMITERS:
        rows = [cells_of(text, delimiter) for text in tail]
        rows = [row for row in rows if is_data(row, layout)] or rows
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            continue
        familiar = [vocabulary.is_word(label(cell), layout) for row in rows for cell in row[:_JUDGED_CELLS] if cell]
        if (score := (sum(familiar), -familiar.count(False))) > best_score:
            best, best_score = (delimiter, Counter(map(len, reversed(rows))).most_common(1)[0][0]), score
    return best


def is_data(cells: Sequence[str], layout: Layout) -> bool:
    """Anything short or mostly familiar counts, so that a damaged first row is refused and not taken for a title."""
    words = [label(cell) for cell in cells[:_JUDGED_CELLS] if cell]
    strange = [word for word in words if not vocabulary.is_word(word, layout)]
    return 2 * len(strange) < len(words) or all(len(word) < 3 or _DAMAGED.match(word) for word in strange)


def _header(lines: Sequence[Line], delimiter: str, width: int, layout: Layout) -> Header | None:
    """The last line above the records that names columns. It may be a comment, as numpy writes it."""
    plain: Header | None = None
    commented: Header | None = None
    for number, text in lines[:MAX_TITLE_LINES]:
        cells = cells_of(text, delimiter)
        if comment := COMMENT.match(text):
            bare = cells_of(text[comment.end() :].strip(), delimiter)
            cells = bare if len(bare) == width else cells
            if len(cells) == width <= MAX_COLUMNS and is_header(cells, layout):
                commented = number, cells
            continue
        is_row = is_content(text) and len(cells) == width
        follows_header = is_row and plain is not None and is_data(cells, layout)
        if follows_header and plain and len(plain[1]) == width:
            break  # a record, even if a cell such as `key` could name a column
        if len(cells) <= MAX_COLUMNS and is_header(cells, layout, lenient=len(cells) == width):
            plain = number, cells
        elif follows_header or (is_row and all(vocabulary.is_word(label(cell), layout) for cell in cells)):
            break
    return plain or commented


def has_header(lines: Sequence[Line], layout: Layout) -> bool:
    content = [line for line in lines if is_content(line[1])]
    return bool(content) and _header(lines, *delimiter_of(content, layout), layout) is not None


def open_csv(origin: Origin, lines: Sequence[Line], layout: Layout) -> Recording:
    """`lines` are the complete ones of the head."""
    content = [line for line in lines if is_content(line[1])]
    if not content:
        raise InputError(f"{origin.name} holds no records" + ("" if origin.ended else " near its start"))
    delimiter, width = delimiter_of(content, layout)
    header_line, names = _header(lines, delimiter, width, layout) or (0, [])
    names = _trimmed(names)
    rows = [(number, cells_of(text, delimiter)) for number, text in content if number > header_line]
    if not rows:
        raise InputError(f"{origin.name} has a header, and no records below it")
    if not names:
        last = [vocabulary.is_word(label(cell), layout) for cell in rows[-1][1]]
        for index, (_, cells) in enumerate(rows[:MAX_TITLE_LINES]):
            like_last = any(last) and [vocabulary.is_word(label(cell), layout) for cell in cells] == last
            half_like = len(cells) == width > 1 and vocabulary.is_word(label(cells[-1]), layout) and bool(cells[-1])
            if like_last or half_like or is_data(cells, layout):
                rows = rows[index:]
                break
        else:
            raise InputError(
                f"{origin.name}, line {rows[0][0]}: this is neither a record nor a header that names a bit, a basis or "
                "a state; if it is a table, name its columns in the layout, as with --map basis=1,bit=2"
            )
    if names and set(rows[0][1]) - {""} == {"-"} and len(rows) > 20 and not any("-" in cells for _, cells in rows[1:]):
        raise InputError(f"{origin.name}, line {rows[0][0]}: these dashes may be units or a lost pulse; remove the row")
    width = len(names) or min(width, max(len(_trimmed(cells)) for _, cells in rows))
    if not 0 < width <= MAX_COLUMNS:
        raise InputError(f"{origin.name}, line {rows[0][0]}: a table can have 1 to {MAX_COLUMNS} columns")
    first_line = header_line + 1 if names else rows[0][0]
    notes = [f"cells are separated by {DELIMITERS[delimiter]}"] if width > 1 else []
    caveats = []
    if titles := sum(number < (header_line or first_line) for number, _ in content):
        lines_above = "1 line" if titles == 1 else f"{titles} lines"
        caveats.append(f"{lines_above} above line {header_line or first_line} taken as a title")

    def place(line: int, index: int | None) -> str:
        if index is None or width == 1:
            return f"{origin.name}, line {line:,}"
        title = f"'{printable(names[index], 40)}'" if names and names[index] else index + 1
        return f"{origin.name}, line {line:,}, column {title}"

    def blocks(used: object) -> Iterator[Block]:
        return split_blocks(line_blocks(origin, first_line), delimiter, width, place)

    samples = [[label(row[i]) if i < len(row) else "" for _, row in rows[:SAMPLE_ROWS]] for i in range(width)]
    format: Format = "bits" if width == 1 and set(samples[0][:1]) <= {"0", "1"} and not names else "csv"
    return open_table(Table(origin.name, names, samples, blocks), format, layout, notes, caveats)


def open_rows(origin: Origin, layout: Layout) -> Recording:
    """A column a pulse. Each row gets its own pass over the file, so that rows of any length fit in memory."""
    if origin.path is None and not origin.ended:
        raise InputError(f"{origin.name}: long rows cannot be read from a pipe; for bits alone, set the format to bits")
    starts = _row_starts(origin)
    delimiter, width = delimiter_of(starts, layout)
    delimiter = delimiter if width > 1 else ""

    def split(text: bytes) -> list[str]:
        cells = cells_of(text, delimiter) if delimiter else [text.decode(errors="replace").strip()]
        if not delimiter and all(vocabulary.is_word(label(letter), layout) for letter in set(cells[0])):
            cells = list(cells[0])
        return cells[:-1] if len(text) >= _START_BYTES else _trimmed(cells)

    rows = list(dropwhile(lambda row: not is_data(row[1], layout), ((line, split(text)) for line, text in starts)))
    if not 0 < len(rows) <= MAX_ROWS:
        raise InputError(f"{origin.name}: a table with a column for each pulse must have 1 to {MAX_ROWS} rows")
    labelled = is_header([cells[0] for _, cells in rows if cells], layout, lenient=True) and bool(delimiter)
    names = [cells[0] if cells else "" for _, cells in rows] if labelled else []
    name_cells = 1 if labelled else 0

    def place(pulse: int, index: int | None) -> str:
        return f"{origin.name}, " + (f"line {rows[index - 1][0]:,}, " if index else "") + f"cell {pulse:,}"

    def transposed() -> Iterator[tuple[int, bytes]]:
        cursors = [islice(chain.from_iterable(_row(origin, line, delimiter)), name_cells, None) for line, _ in rows]
        pulses, first = zip_longest(*cursors), 1 + name_cells
        while block := list(islice(pulses, _BLOCK_PULSES)):
            while block and None in block[-1]:
                if any(cell and cell.strip(b" \t\x1a") for cell in block.pop()):
                    short = next(index for index, pulse in enumerate([*block, (None,)]) if None in pulse)
                    raise InputError(
                        f"{place(first + short, None)}: the rows are of unequal length; is the file cut off?"
                    )
            # The empty cell in front keeps a pulse from being taken for a comment.
            yield first, b"".join(b"\x1f" + b"\x1f".join(pulse) + b"\n" for pulse in block)
            first += _BLOCK_PULSES

    def blocks(used: object) -> Iterator[Block]:
        return map(_without_first_column, split_blocks(transposed(), "\x1f", len(rows) + 1, place))

    samples = [[label(cell) for cell in cells[name_cells:][:SAMPLE_ROWS]] or [""] for _, cells in rows]
    notes = ["each row of the file is taken as a column, with a cell for each pulse"]
    return open_table(Table(origin.name, names, samples, blocks), "rows", layout, notes)


def _without_first_column(block: Block) -> Block:
    return Block(block.rows, lambda index: block.column(index + 1))


def _row_starts(origin: Origin) -> list[Line]:
    starts: list[Line] = []
    for number, pieces in groupby(line_pieces(origin), itemgetter(0)):
        start = b""
        for _, piece in pieces:
            start += piece[: _START_BYTES - len(start)]
        if is_content(start):
            starts.append((number, start))
        if len(starts) > MAX_ROWS + MAX_TITLE_LINES:
            break
    return starts


def _row(origin: Origin, line: int, delimiter: str) -> Iterator[list[bytes]]:
    """The cells of one line, some at a time. With no delimiter, each character is a cell."""
    rest, separator = b"", None if delimiter == " " else delimiter.encode()
    for number, piece in line_pieces(origin):
        if number > line:
            break
        if number < line:
            continue
        if not delimiter:
            yield re.findall(rb"[^ \t\x1a]", piece)
            continue
        *cells, rest = (rest + piece + b".").split(separator)  # the dot keeps a place for a cell that has not begun
        rest = rest[:-1]
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(f"{origin.name}, line {line:,}: a cell is longer than {MAX_LINE_BYTES:,} bytes")
        yield cells
    yield [rest] if rest or separator else []
