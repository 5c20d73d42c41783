"""Writing records as hardware would. What is written here reads back without a layout."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats import packed, s_fifteen, taggers
from qkdpost.common.formats.recording import DETECTORS
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, TimeTags, cut, record_count
from qkdpost.common.records.clicks import as_sparse
from qkdpost.common.site.names import Format, RecordKind

WRITTEN_FORMATS: dict[Format, tuple[RecordKind, ...]] = {
    "csv": ("sifted", "pulses", "time-tags"),
    "npz": ("sifted", "pulses", "time-tags"),
    "bits": ("sifted",),
    "bytes": ("sifted",),
    "packed-pulses": ("pulses",),  # Dense chunks only
    "s15-a1": ("time-tags",),
    "s15-a1x": ("time-tags",),
    "qutag": ("time-tags",),
    "swabian": ("time-tags",),
    "id900": ("time-tags",),  # a folder
}
_PIECE_ROWS = 2**18  # bounds the memory that a dense chunk takes as a table
_STATES = np.array([b"H", b"V", b"D", b"A"])

Columns = dict[str, NDArray[Any]]


def write_records(path: Path, format: Format, party: Party, chunks: Iterable[Chunk], comment: bytes = b"") -> None:
    """The file appears whole or not at all, only its owner can read it, and it replaces nothing."""
    if path.exists():
        raise InputError(f"{path} exists already, and was left as it is; choose another name")
    try:
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
            partial = Path(folder, "partial")
            if format == "id900":
                _write_id900(partial, _checked(format, chunks))
            elif format == "npz":
                _write_npz(partial, _tables(party, _checked(format, chunks)), comment)
            else:
                with _create(partial) as file:
                    file.writelines(encode_records(format, party, chunks, comment))
            partial.rename(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def encode_records(format: Format, party: Party, chunks: Iterable[Chunk], comment: bytes = b"") -> Iterator[bytes]:
    """The bytes of a file, as the chunks come. For every format but npz and id900, which are no streams.

    The comment, of up to 36 bytes, is kept where the format has room for it.
    """
    chunks = _checked(format, chunks)
    if comment and format in ("csv", "bits"):
        yield b"# " + comment + b"\n"
    if format == "csv":
        for index, table in enumerate(_tables(party, chunks)):
            if not index:
                yield ",".join(table).encode() + b"\n"
            yield _csv_rows(table)
        return
    if format == "qutag":
        yield (taggers.QUTAG_MAGIC + comment).ljust(taggers.QUTAG_HEADER_BYTES, b"\0")
    for chunk in chunks:
        match format, chunk:
            case "packed-pulses", Dense():
                yield from packed.pack_frames(chunk)
            case "bytes", Dense():
                yield chunk.records.bits.to_array().tobytes()
            case "bits", Dense():
                yield (chunk.records.bits.to_array().astype("<u2") + (ord("0") | ord("\n") << 8)).tobytes()
            case "s15-a1" | "s15-a1x", TimeTags():
                words = _s_fifteen_words(chunk)
                yield (s_fifteen.swap_halves(words) if format == "s15-a1x" else words).tobytes()
            case "qutag" | "swabian", TimeTags():
                rows, states = _single_clicks(chunk.detectors)
                records = np.zeros(rows.size, taggers.QUTAG_RECORD if format == "qutag" else taggers.SWABIAN_RECORD)
                records["time"] = chunk.times_ps[rows]
                records["channel"] = states if format == "qutag" else states + 1
                yield records.tobytes()
            case _:
                raise InputError(f"these records cannot be written as a stream of {format}; csv holds any")


def _checked(format: Format, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    for chunk in filter(record_count, chunks):
        sifted = isinstance(chunk, Dense) and chunk.records.in_z is None
        kind = "time-tags" if isinstance(chunk, TimeTags) else "sifted" if sifted else "pulses"
        if kind not in WRITTEN_FORMATS.get(format, ()):
            fitting = ", ".join(name for name, kinds in WRITTEN_FORMATS.items() if kind in kinds)
            raise InputError(f"records of the kind {kind} cannot be written as {format}; choose from {fitting}")
        if format in ("s15-a1", "s15-a1x", "id900") and isinstance(chunk, TimeTags) and chunk.times_ps.min() < 0:
            raise InputError(f"{format} cannot hold negative times")
        yield chunk


def _create(path: Path) -> IO[bytes]:
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))


def _single_clicks(masks: NDArray[np.uint8]) -> tuple[NDArray[np.intp], NDArray[np.uint8]]:
    """The row, and the state from 0 for H to 3 for A, of every detector that fired."""
    fired = np.flatnonzero(masks[:, None] & np.array(list(DETECTORS.values()), np.uint8) != 0)
    return fired >> 2, (fired & 3).astype(np.uint8)


def _s_fifteen_words(chunk: TimeTags) -> NDArray[np.uint64]:
    table = s_fifteen.mask_table(dict(zip(s_fifteen.DEFAULT_INPUTS, DETECTORS, strict=True)))
    patterns = table[: s_fifteen.DUMMY].argsort().astype(np.uint64)
    ticks = (chunk.times_ps % s_fifteen.WRAP_PS * 32 + 124) // 125  # upwards, as reading rounds down
    return ticks.astype(np.uint64) << np.uint64(s_fifteen.TIME_SHIFT) | patterns[chunk.detectors]


def _tables(party: Party, chunks: Iterable[Chunk]) -> Iterator[Columns]:
    """A double click takes a row for each detector."""
    for chunk in chunks:
        for start in range(0, record_count(chunk), _PIECE_ROWS):
            piece = cut(chunk, start, min(start + _PIECE_ROWS, record_count(chunk)))
            if isinstance(piece, TimeTags):
                rows, states = _single_clicks(piece.detectors)
                yield {"time_ps": piece.times_ps[rows], f"{party}_channel": states + 1}
            elif isinstance(piece, Dense) and piece.records.in_z is None:
                yield {f"{party}_bit": piece.records.bits.to_array()}
            else:
                piece = as_sparse(piece)
                rows, states = _single_clicks(piece.detectors)
                levels = {} if piece.intensities is None else {"intensity": piece.intensities[rows]}
                yield {"pulse": piece.pulses[rows], f"{party}_state": _STATES[states], **levels}


def _csv_rows(table: Columns) -> bytes:
    columns = [values.tolist() for values in table.values()]
    row = b",".join(b"%s" if values.dtype.kind == "S" else b"%d" for values in table.values()) + b"\n"
    return b"".join(map(row.__mod__, zip(*columns, strict=True)))


def _write_npz(path: Path, tables: Iterable[Columns], comment: bytes) -> None:
    """An array's header holds its length, so the columns wait in files of their own until all have come."""
    with ExitStack() as stack:
        columns: dict[str, tuple[np.dtype[Any], IO[bytes]]] = {}
        for table in tables:
            for name, values in table.items():
                if name not in columns:
                    columns[name] = values.dtype, stack.enter_context(tempfile.TemporaryFile(dir=path.parent))
                columns[name][1].write(values.tobytes())
        archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(_create(path)), "w"))
        archive.comment = comment
        for name, (dtype, file) in columns.items():
            header = {"descr": dtype.str, "fortran_order": False, "shape": (file.tell() // dtype.itemsize,)}
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                file.seek(0)
                shutil.copyfileobj(file, member)


def _write_id900(folder: Path, chunks: Iterable[Chunk]) -> None:
    folder.mkdir(0o700)
    with ExitStack() as stack:
        files = [stack.enter_context(_create(folder / f"timestamps_C{number}.bin")) for number in range(1, 5)]
        for chunk in chunks:
            assert isinstance(chunk, TimeTags)
            for file, detector in zip(files, DETECTORS.values(), strict=True):
                file.write(chunk.times_ps[chunk.detectors & detector != 0].tobytes())
