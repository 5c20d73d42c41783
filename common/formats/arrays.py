"""numpy's .npy and .npz files as tables, read a block at a time. Nothing is ever unpickled."""

import lzma
import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from itertools import count
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats.cells import ArrayColumn, Block, Column, label
from qkdpost.common.formats.origin import BLOCK_BYTES, Origin
from qkdpost.common.formats.recording import Recording
from qkdpost.common.formats.roles import is_header, role_and_rank
from qkdpost.common.formats.table import SAMPLE_ROWS, OtherArray, Table
from qkdpost.common.formats.table_recording import open_table
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK\x03\x04"
MAX_HEADER_BYTES = 10_000  # numpy's own limit
MAX_COLUMNS = 64
MAX_CELL_BYTES = 256
_DAMAGE = (
    *(ValueError, TypeError, LookupError, SyntaxError, RuntimeError, OverflowError, EOFError, struct.error),
    *(tokenize.TokenError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class _Vector:
    """A column in a file: `count` records from `offset` on, each of which has the column's value as one `part`."""

    title: str
    open: Opener
    offset: int
    count: int
    record: np.dtype[Any]
    part: Any  # an index into an array of records

    def blocks(self, rows: int) -> Iterator[NDArray[Any]]:
        with self.open() as file:
            file.seek(self.offset)
            for start in range(0, self.count, rows):
                size = min(rows, self.count - start) * self.record.itemsize
                if len(data := file.read(size)) < size:
                    raise EOFError("it is cut off")
                yield np.ascontiguousarray(np.frombuffer(data, self.record)[self.part])

    def sample(self) -> list[str]:
        start = next(self.blocks(SAMPLE_ROWS))
        column = ArrayColumn(start, str)
        return [label(column.cell(row)) for row in range(start.size)]


@contextmanager
def _opened(origin: Origin, member: zipfile.ZipInfo | None = None) -> Iterator[IO[bytes]]:
    try:
        with origin.open() as file, zipfile.ZipFile(file).open(member) if member else nullcontext(file) as array:
            yield array
    except InputError:
        raise
    except _DAMAGE as error:
        # numpy's own messages quote the file's bytes.
        cause = "its checksum is wrong" if "CRC" in str(error) else "it is damaged or cut off"
        raise InputError(f"{origin.name} cannot be read as numpy's arrays: {cause}") from None


def open_npy(origin: Origin, layout: Layout) -> Recording:
    return _open(origin.name, "npy", _vectors(origin.name, partial(_opened, origin), origin.size() or 0), layout, {})


def open_npz(origin: Origin, layout: Layout) -> Recording:
    with _opened(origin) as file:
        files = [member for member in zipfile.ZipFile(file).infolist() if not member.is_dir()]
    members = [member for member in files if member.filename.endswith(".npy")]
    if not 0 < len(members) <= MAX_COLUMNS:
        raise InputError(
            f"{origin.name} is a zip archive with {len(members)} arrays, and 1 to {MAX_COLUMNS} can be read; "
            "unpack an archive, and save a spreadsheet as CSV"
        )
    titles = [member.filename.removesuffix(".npy") for member in members]
    named = [is_header([title], layout) or role_and_rank(title) for title in titles]
    vectors: list[_Vector] = []
    unread = {member.filename: OtherArray((member.file_size,)) for member in files if member not in members}
    for member, title, needed in zip(members, titles, named, strict=True):
        where = f"{origin.name}, array '{printable(title, 40)}'"
        try:
            found = _vectors(where, partial(_opened, origin, member), member.file_size, title)
        except InputError:
            if needed or not any(named):
                raise
            found = []  # a setting or a comment, saved beside the records
        if len(found) > 1 and len(members) > 1 and needed:
            raise InputError(f"{where} has several columns; save one array for each")
        if len(found) == 1 or len(members) == 1:
            vectors += found
        else:
            shape: tuple[int, ...] = (member.file_size,)
            with suppress(InputError):
                shape = _header(partial(_opened, origin, member))[0]
            unread[title] = OtherArray(shape, [vector.sample() for vector in found])
    return _open(origin.name, "npz", vectors, layout, unread)


def _header(opener: Opener) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """The shape, whether the array is stored by columns, the type, and the header's length."""
    with opener() as file, warnings.catch_warnings(action="ignore"):
        start = BytesIO(file.read(MAX_HEADER_BYTES))
        old = np.lib.format.read_magic(start) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        return *read_header(start), start.tell()


def _vectors(name: str, opener: Opener, size: int, title: str = "") -> list[_Vector]:
    shape, by_columns, dtype, offset = _header(opener)
    cells = [dtype[field] for field in dtype.names or ()] or [dtype]
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects, which are never unpickled; save plain numbers or strings")
    if any(cell.kind not in "biufSU" or not 0 < cell.itemsize <= MAX_CELL_BYTES for cell in cells):
        raise InputError(f"{name} must hold plain numbers or short strings")
    if min(shape, default=0) < 0 or offset + math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{name} is cut off, or its header is absurd: it promises more than the {size:,} bytes there")
    if offset + math.prod(shape) * dtype.itemsize < size:
        raise InputError(f"{name} goes on after its array; save all the records as one")
    if not math.prod(shape):
        raise InputError(f"{name} holds no records")
    if len(shape) == 1 and len(cells) <= MAX_COLUMNS and dtype.itemsize <= MAX_COLUMNS * MAX_CELL_BYTES:
        parts = [(field, field) for field in dtype.names] if dtype.names else [(title, ...)]
        return [_Vector(name, opener, offset, shape[0], dtype, part) for name, part in parts]
    if len(shape) != 2 or min(shape) > MAX_COLUMNS or dtype.names:
        raise InputError(f"{name} has the shape {shape}, and a table has one long side and up to {MAX_COLUMNS} columns")
    outer, inner = reversed(shape) if by_columns else shape
    title = title if min(shape) == 1 else ""
    if inner < outer or (inner == outer and not by_columns):
        return [_Vector(title, opener, offset, outer, np.dtype((dtype, (inner,))), (..., i)) for i in range(inner)]
    return [_Vector(title, opener, offset + i * inner * dtype.itemsize, inner, dtype, ...) for i in range(outer)]


def _open(
    name: str, format: Format, vectors: Sequence[_Vector], layout: Layout, unread: dict[str, OtherArray]
) -> Recording:
    titles = [vector.title for vector in vectors]
    names = titles if is_header(titles, layout, lenient=True) else []
    rows = max(1, BLOCK_BYTES // max(8, *(vector.record.itemsize for vector in vectors)))

    def column(index: int, first: int, values: NDArray[Any]) -> Column:
        title = printable(titles[index], 40) or index + 1
        return ArrayColumn(values, lambda row: f"{name}, column {title}, index {first + row:,}")

    def blocks(used: Collection[int]) -> Iterator[Block]:
        if len({vectors[index].count for index in used}) > 1:
            lengths = ", ".join(f"{printable(titles[index], 40)} has {vectors[index].count:,}" for index in used)
            raise InputError(f"{name} has arrays of unequal length: {lengths}")
        cursors = {index: vectors[index].blocks(rows) for index in used}
        for first, arrays in zip(count(0, rows), zip(*cursors.values(), strict=True)):
            columns = {index: column(index, first, values) for index, values in zip(cursors, arrays, strict=True)}
            yield Block(np.arange(first, first + arrays[0].size, dtype=np.uint64), columns.__getitem__)

    samples = [vector.sample() for vector in vectors]
    return open_table(Table(name, names, samples, blocks, [vector.count for vector in vectors], unread), format, layout)
