"""From a file, a folder or a stream to the reader for its format. A new format gets a line in READERS."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, get_args

from qkdpost.common.errors import InputError
from qkdpost.common.formats import arrays, binary_formats, foreign, id900, packed, picoquant, s_fifteen, taggers
from qkdpost.common.formats.lines import head_lines, is_text
from qkdpost.common.formats.origin import HEAD_BYTES, Origin
from qkdpost.common.formats.recording import Recording
from qkdpost.common.formats.text_formats import open_text
from qkdpost.common.formats.text_table import has_header
from qkdpost.common.party import Party
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

GUESSING_BYTES = 4096  # of a stream that has no header and whose format is not named
MIN_HEAD_BYTES = 4  # fewer may not hold a byte order mark
HOW_TO_NAME = 'name it with --format, or with format = "..." in the layout'
_LOOKALIKES: dict[Format, Format] = {"s15-a1": "s15-a1x", "s15-a1x": "s15-a1", "packed-bits": "bytes"}
READERS: dict[Format, Callable[[Origin, Layout], Recording]] = {
    "csv": open_text,
    "rows": open_text,
    "bits": open_text,
    "bytes": packed.open_bytes,
    "packed-bits": packed.open_packed_bits,
    "packed-pulses": packed.open_packed_pulses,
    "npy": arrays.open_npy,
    "npz": arrays.open_npz,
    "s15-a0": partial(s_fifteen.open_s_fifteen, "s15-a0"),
    "s15-a1": partial(s_fifteen.open_s_fifteen, "s15-a1"),
    "s15-a1x": partial(s_fifteen.open_s_fifteen, "s15-a1x"),
    "s15-a2": partial(s_fifteen.open_s_fifteen, "s15-a2"),
    "qutag": taggers.open_qutag,
    "swabian": taggers.open_swabian,
    "ptu": picoquant.open_ptu,
    "id900": lambda origin, layout: id900.open_id900("id900", [origin], layout),
    "id900-indexed": lambda origin, layout: id900.open_id900("id900-indexed", [origin], layout),
}


def open_records(path: Path | Sequence[Path], party: Party | None, layout: Layout | None = None) -> Recording:
    """Reads only the start. A folder or several paths are an ID900's files, one a channel.

    `party` says whose records are wanted. With None, they are those of the first party that the file has.
    """
    layout = layout or Layout()
    paths = _files(path) if isinstance(path, Path) else list(path)
    if not 0 < len(paths) <= id900.MAX_FILES:
        raise InputError(f"{path} has {len(paths)} files; a folder is read as an ID900's, with a file for each channel")
    origins = [Origin.of_file(each) for each in paths]
    recording = _open(origins[0], layout) if len(paths) == 1 else _open_channels(origins, layout)
    if isinstance(path, Path):
        recording.name = str(path)
    recording.paths = tuple(paths)
    return _for_party(recording, party, layout)


def open_stream(stream: IO[bytes], name: str, party: Party | None, layout: Layout | None = None) -> Recording:
    """For a blocking stream that cannot seek. It waits until the format is plain, then `chunks` gives what has come.

    That takes a header and a record, or a named format and a record, or else 4096 bytes.
    """
    layout = layout or Layout()
    origin = Origin(name, None, stream)
    worth_trying = True
    while True:
        origin.extend_head()
        by_magic = binary_formats.format_by_magic(origin.head)
        final = origin.ended or len(origin.head) >= HEAD_BYTES or by_magic in ("npy", "npz", "ptu")
        enough = len(origin.head) >= GUESSING_BYTES or by_magic or layout.format or _shows_a_header(origin, layout)
        if final or (worth_trying and enough and len(origin.head) >= MIN_HEAD_BYTES):
            try:
                return _for_party(_open(origin, layout), party, layout)
            except InputError:
                if final:  # until then, the rest of a title or a header may be on its way
                    raise
                worth_trying = len(origin.head) < GUESSING_BYTES


def _shows_a_header(origin: Origin, layout: Layout) -> bool:
    return _is_text(origin.head) and has_header(list(enumerate(head_lines(origin)[:-1], 1)), layout)


def _files(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        return sorted(each for each in path.iterdir() if each.is_file() and not each.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _open(origin: Origin, layout: Layout) -> Recording:
    if not origin.head:
        raise InputError(f"{origin.name} is empty")
    by_magic = binary_formats.format_by_magic(origin.head)
    if not layout.format:
        return READERS[by_magic or _guessed_format(origin)](origin, layout)
    if (evident := by_magic or _mistaken_for(origin.head, layout.format)) not in (None, layout.format):
        raise InputError(f"{origin.name} looks like {evident}, but the format is set to {layout.format}")
    if layout.format == "packed-bits":  # it would accept any bytes
        foreign.refuse_known_formats(origin)
        foreign.refuse_length_prefixes(origin)
    return READERS[layout.format](origin, layout)


def _mistaken_for(head: bytes, named: Format) -> str | None:
    """Some formats accept any bytes, so naming the wrong one would go unnoticed."""
    if named not in _LOOKALIKES or len(head) < binary_formats.MIN_PACKED_BYTES:
        return None
    if _is_text(head):
        return "text"
    return _LOOKALIKES[named] if binary_formats.fitting_formats(head) == [_LOOKALIKES[named]] else None


def _is_text(head: bytes) -> bool:
    """Packed bits that are mostly ones have as few control characters as text."""
    return is_text(head) and not binary_formats.looks_packed(head)


def _guessed_format(origin: Origin) -> Format:
    foreign.refuse_known_formats(origin)
    if _is_text(origin.head):
        return "csv"  # or another kind of text, which its reader tells apart
    fitting = binary_formats.fitting_formats(origin.head)
    if fitting in ([], ["packed-bits"]):
        foreign.refuse_length_prefixes(origin)
    if fitting == ["packed-bits"] and (sign := foreign.header_sign(origin)):
        raise InputError(
            f"{origin.name} is in an unknown binary format: {sign}, and a header is no key; save the bits alone, or if "
            f"every byte is eight bits of key, the format is packed-bits; {HOW_TO_NAME}"
        )
    if len(fitting) != 1:
        choices = " or ".join(fitting) or "one of " + ", ".join(get_args(Format))
        raise InputError(f"{origin.name}: its bytes do not tell its format, which could be {choices}; {HOW_TO_NAME}")
    return fitting[0]


def _open_channels(origins: Sequence[Origin], layout: Layout) -> Recording:
    fullest = max(origins, key=lambda origin: len(origin.head))
    if not fullest.head:
        raise InputError(f"{fullest.name} is empty, and so are the files beside it")
    format = layout.format or binary_formats.format_by_magic(fullest.head) or _guessed_format(fullest)
    if format not in ("id900", "id900-indexed"):
        raise InputError(f"{fullest.name} is not an ID900's file, and only those are read together; give one file")
    return id900.open_id900(format, origins, layout)


def _for_party(recording: Recording, party: Party | None, layout: Layout) -> Recording:
    if party and recording.parties and party not in recording.parties:
        raise InputError(
            f"{recording.name} holds {party.peer.title()}'s records, by the names of its columns, but was given for "
            f"{party.title()}; are the two files the wrong way round?"
        )
    recording.parties = recording.parties or ((party,) if party else ())
    recording.party = party or next(iter(recording.parties), None)
    if recording.has_intensities and recording.parties == (Party.BOB,):
        recording.caveats.append("ignored the intensities, as only those in Alice's records count")
    recording.invert_bob = layout.invert_bob
    return recording
