"""Counts of what a recording holds, and whether two recordings belong together."""

import filecmp
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.formats.recording import DETECTORS, Reading, Recording
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, Sparse, TimeTags, cut, record_count
from qkdpost.common.records.clicks import as_sparse
from qkdpost.common.records.squash import UNDETECTED, X0, X1, Z0, Z1

MIN_COPY_RECORDS = 1000  # a shorter run can be free of errors, and gives no key anyway
COMPARED_RECORDS = 2**20  # no real link goes so long without an error
KIND_NAMES = {"sifted": "sifted bits", "pulses": "records of pulses", "time-tags": "time tags"}


@dataclass
class PartyCounts:
    """One party's records."""

    records: int = 0
    ones: int = 0  # of the single clicks
    double_clicks: int = 0
    detectors: dict[str, int] = field(default_factory=dict)  # single clicks, or the states sent
    intensities: list[int] = field(default_factory=list)  # the strongest first
    channels: dict[str, int] = field(default_factory=dict)  # as the tagger numbers them
    unmapped_channels: list[str] = field(default_factory=list)
    skipped: dict[str, int] = field(default_factory=dict)
    first: int | None = None  # the least and the greatest pulse number, or time in ps
    last: int | None = None


@dataclass
class Summary:
    file: str
    format: str
    kind: str
    columns: dict[str, str]
    notes: list[str]
    sides: dict[str, PartyCounts]  # under "alice" and "bob", or under "records" if the file does not say whose they are
    sifted_bits: int | None = None  # these two for a file with both parties, from its single clicks
    errors: int | None = None
    questions: list[str] = field(default_factory=list)  # what the layout must answer before there is any key


def summarize(recording: Recording) -> Summary:
    """Reads all of a file. Channels that the layout does not map are counted here, and not refused."""
    parties: list[Party | None] = [*recording.parties] or [None]
    questions: dict[str, str] = {}
    readings = [Reading(party, inspecting=True, questions=questions) for party in parties]
    sides = {str(reading.party or "records"): _counts(recording, reading) for reading in readings}
    notes = recording.notes + recording.caveats
    summary = Summary(recording.name, recording.format, recording.kind, recording.columns, notes, sides)
    summary.questions = [f"{subject} {question}" for subject, question in questions.items()]
    if len(parties) == 2:
        summary.sifted_bits, summary.errors = _sifted(recording)
    return summary


def _counts(recording: Recording, reading: Reading) -> PartyCounts:
    side = PartyCounts()
    masks, levels = np.zeros(16, np.int64), np.zeros(3, np.int64)
    for chunk in recording.chunks_of(reading):
        side.records += record_count(chunk)
        if isinstance(chunk, Dense):
            bits, in_z = chunk.records.bits, chunk.records.in_z
            if in_z is None:
                side.ones += bits.count()
            else:
                masks[[X0, X1, Z0, Z1]] += [(basis & bit).count() for basis in (~in_z, in_z) for bit in (~bits, bits)]
            for level, mask in enumerate(chunk.records.intensities):
                levels[level] += mask.count()
        else:
            masks += np.bincount(chunk.detectors % UNDETECTED, minlength=masks.size)
            if isinstance(chunk, Sparse) and chunk.intensities is not None:
                levels += np.bincount(chunk.intensities, minlength=levels.size)
        first, last = _stamp_range(chunk)
        side.first = first if side.first is None else min(first, side.first)
        side.last = last if side.last is None else max(last, side.last)
    side.ones += int(masks[X1] + masks[Z1])
    if recording.kind != "sifted":
        side.detectors = {name: int(masks[mask]) for name, mask in DETECTORS.items()}
        side.double_clicks = side.records - sum(side.detectors.values())
    side.intensities = levels.tolist() if levels.any() else []
    side.channels = {name: reading.channels[name] for name in _in_order(reading.channels)}
    side.unmapped_channels = _in_order(reading.unmapped)
    side.skipped = {what: int(count) for what, count in reading.skipped.items() if count}
    if not (side.records or side.skipped or side.channels):
        raise InputError(f"{recording.name} holds no records")
    return side


def _in_order(channels: Iterable[str]) -> list[str]:
    return sorted(channels, key=lambda name: (len(name), name))


def _sifted(recording: Recording) -> tuple[int, int]:
    """The two parties' chunks come from the same blocks of rows, but Bob's last click can come a block late."""
    right = wrong = 0
    alice, bob = (recording.chunks_of(Reading(party, inspecting=True), with_empty=True) for party in Party)
    pulses, states = np.empty(0, np.uint64), np.empty(0, np.uint8)
    for hers, his in zip(alice, bob, strict=True):
        if isinstance(hers, Dense) and isinstance(his, Dense):
            differing = (hers.records.bits ^ his.records.bits).count()
            right, wrong = right + len(hers.records) - differing, wrong + differing
        elif isinstance(hers, Sparse) and isinstance(his, Sparse):
            pulses, states = np.append(hers.pulses, pulses), np.append(hers.detectors, states)
            _, at_hers, at_his = np.intersect1d(pulses, his.pulses, return_indices=True)
            sent, received = states[at_hers], his.detectors[at_his]
            right += int(np.count_nonzero(sent == received))
            wrong += int(np.count_nonzero(np.isin(sent ^ received, [X0 | X1, Z0 | Z1])))
            pulses, states = hers.pulses, hers.detectors
    return right + wrong, wrong


def check_pair(alice: Recording, bob: Recording) -> int:
    """Reads both files through, and counts Bob's records. Raises InputError unless they are two sides of one run."""
    if alice.kind != bob.kind:
        raise InputError(
            f"{alice.name} holds {KIND_NAMES[alice.kind]}, but {bob.name} holds {KIND_NAMES[bob.kind]}; both sides "
            "need the same kind, and `qkdpost inspect` shows how each file is understood"
        )
    holds_both = len(alice.parties) == len(bob.parties) == 2
    if not holds_both and any(hers.samefile(his) for hers in alice.paths for his in bob.paths):
        raise InputError(
            f"{alice.name} is the same file for both sides, and holds one party's records; give Alice's file and Bob's"
        )
    hers, his = _extent(alice), _extent(bob)
    copied = hers.digest == his.digest and hers.records >= MIN_COPY_RECORDS
    if not holds_both and (copied or (len(alice.paths) == 1 and filecmp.cmp(alice.paths[0], bob.paths[0], False))):
        raise InputError(
            f"{bob.name} holds the very same records as {alice.name}, as a copy of the same file does; "
            "give each side's own raw records, before any error correction"
        )
    if alice.kind == "time-tags":
        return his.records
    if not (alice.numbered or bob.numbered) and hers.rows != his.rows:
        advice = "" if alice.kind == "sifted" else ", or Bob's pulses without a click are left out and not numbered"
        raise InputError(
            f"the files are of unequal length: {alice.name} has {hers.rows:,} records and {bob.name} has {his.rows:,}; "
            f"one is cut off, or they are from different runs{advice}"
        )
    if not bob.numbered and hers.rows != his.rows:
        raise InputError(
            f"the files are of unequal length: {alice.name} has {hers.rows:,} pulses, and {bob.name} has "
            f"{his.rows:,} rows and no pulse numbers; give Bob's file a column `pulse`"
        )
    if not bob.numbered and hers.pulses.stop > his.rows:
        raise InputError(f"{alice.name} does not number its pulses 0, 1, 2 and so on, so {bob.name} needs numbers too")
    if his.pulses.stop > hers.pulses.stop and hers.rows == hers.records == len(hers.pulses):
        raise InputError(
            f"the files are of unequal length: {alice.name} ends with pulse {hers.pulses[-1]:,}, but {bob.name} goes "
            f"on to pulse {his.pulses[-1]:,}; one is cut off, or they count from different starts"
        )
    return his.records


@dataclass(frozen=True)
class _Extent:
    records: int
    rows: int  # with those that have no click
    pulses: range
    digest: bytes = field(repr=False)  # of the first records; it does not depend on the format


def _extent(recording: Recording) -> _Extent:
    records, least, greatest = 0, 2**64, 0
    digest = hashlib.sha256()
    for chunk in recording.chunks():
        if records < COMPARED_RECORDS:
            start = cut(chunk, 0, min(record_count(chunk), COMPARED_RECORDS - records))
            digest.update((start.times_ps if isinstance(start, TimeTags) else as_sparse(start).detectors).tobytes())
        records += record_count(chunk)
        first, last = _stamp_range(chunk)
        least, greatest = min(least, first), max(greatest, last)
    if not records:
        skipped = "".join(f"; left out {count:,} {what}" for what, count in recording.skipped.items() if count)
        raise InputError(f"{recording.name} holds no {'clicks' if skipped else 'records'}{skipped}")
    return _Extent(records, records + recording.skipped_rows(), range(least, greatest + 1), digest.digest())


def _stamp_range(chunk: Chunk) -> tuple[int, int]:
    """The least and the greatest pulse number or time."""
    if isinstance(chunk, Dense):
        return chunk.first_pulse, chunk.first_pulse + len(chunk.records) - 1
    stamps = chunk.times_ps if isinstance(chunk, TimeTags) else chunk.pulses
    return int(stamps.min()), int(stamps.max())
