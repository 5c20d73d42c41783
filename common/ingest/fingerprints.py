"""Recognizing input that was taken in before, whatever its name, format, numbering or division into pieces.

A fingerprint is 64 bits of a hash of WINDOW_RECORDS successive bases. Sifting makes those public, so they say nothing
of the key. Only where bases are missing or nearly all alike are the bits hashed, and only by whole windows, which are
too long to guess. What is hashed is where the values change, so an inverted detector map gives the same fingerprints.

A window starts wherever its own content says so, and hence in the same places however the input is cut. The memory is
bounded by thinning with age: each tier keeps the newest TIER_FINGERPRINTS, at its own spacing.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.requirements import Requirements
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, record_count
from qkdpost.common.records.squash import X1, Z0, Z1

WINDOW_RECORDS = 512
MIN_CHANGES = 16  # a window with fewer, or with as few non-changes, could come again by chance
MIN_HEAD_BASES = 64  # likewise
MIN_HEAD_BITS = WINDOW_RECORDS + 1  # a whole window of changes; fewer secret bits could be guessed from their hash
MIN_BASIS_SHARE = 0.03  # below 0.02, most windows of bases have too few changes
FINE, COARSE, RARE = range(3)
SPACINGS = (2**8, 2**16, 2**24)  # records from one fingerprint of a tier to the next, on average
COARSE_PULSES = 2**20  # Alice's dense chunks of this size get coarse fingerprints; Bob's clicks always get fine ones
TIER_FINGERPRINTS = 2**18  # so the tiers reach back 7e7, 2e10 and 4e12 records, in 6 MB
ROW_FINGERPRINTS = 2**9
TIER_ROWS = TIER_FINGERPRINTS // ROW_FINGERPRINTS
TIER_SHIFT = 48  # a row's ID is its tier in the upper bits, and its number within that
SUSPECT_SPACINGS = 32  # known input this long has no fingerprint with a chance of about e^-32
WHITENING_SHIFTS = (1, 3, 7, 19, 43)  # the parity of 32 changes is unbiased, also where the bases are biased
FINE_SHIFTS = (2, 11, 29)  # 8 such parities must all be 1
COARSE_SHIFT = 53  # and 8 more

Hashes = NDArray[np.uint64]
DatabaseRow = tuple[int, int, bytes]  # its ID, its tier, and its fingerprints


@dataclass(frozen=True, repr=False)
class Fingerprints:
    tiers: tuple[Hashes, Hashes, Hashes]
    tail: Bits  # the end of the input, for the windows that span this piece and the next
    period: int  # the shortest distance at which the input repeats itself, or 0

    @property
    def hashes(self) -> Hashes:
        return np.concatenate(self.tiers)


def finest_tier(chunk: Chunk, required: Requirements) -> int:
    dense = required.party is Party.ALICE and required.kind == "pulses" and isinstance(chunk, Dense)
    return COARSE if dense and record_count(chunk) >= COARSE_PULSES else FINE


def fingerprint(chunk: Chunk, tail: Bits, finest: int, is_start: bool) -> Fingerprints:
    """The chunk's very beginning counts as a window too, and is kept longest at the start of a file or a run."""
    bases = chunk.records.in_z if isinstance(chunk, Dense) else Bits.from_array(chunk.detectors & (Z0 | Z1))
    if bases is None:
        return _fingerprints(_bits(chunk), tail, finest, is_start, MIN_HEAD_BITS)
    found = _fingerprints(bases, tail, finest, is_start, MIN_HEAD_BASES)
    if min(in_z := bases.count(), len(bases) - in_z) >= MIN_BASIS_SHARE * len(bases):
        return found
    more = _fingerprints(_bits(chunk), Bits.zeros(0), finest, is_start, MIN_HEAD_BITS)
    fine, coarse, rare = map(np.append, found.tiers, more.tiers)
    return Fingerprints((fine, coarse, rare), found.tail, found.period or more.period)


def _bits(chunk: Chunk) -> Bits:
    return chunk.records.bits if isinstance(chunk, Dense) else Bits.from_array(chunk.detectors & (X1 | Z1))


def _fingerprints(own: Bits, tail: Bits, finest: int, is_start: bool, min_head: int) -> Fingerprints:
    values = Bits.join([tail, own]) if len(tail) else own
    changes = values.words ^ _shifted(values.words, 1)
    starts = changes
    for shift in WHITENING_SHIFTS:
        starts = starts ^ _shifted(starts, shift)
    for shift in FINE_SHIFTS:
        starts = starts & _shifted(starts, shift)
    coarse = starts & _shifted(starts, COARSE_SHIFT)

    offsets = _ones(starts if finest == FINE else coarse)
    offsets = offsets[offsets + np.uint64(WINDOW_RECORDS) < len(values)]
    offsets, hashes = _hashed(changes, offsets)
    coarser = hashes[coarse[offsets >> np.uint64(6)] >> (offsets & np.uint64(63)) & np.uint64(1) == 1]
    tiers = [
        hashes if finest == FINE else hashes[:0],
        coarser,
        coarser[coarser % (SPACINGS[RARE] // SPACINGS[COARSE]) == 0],
    ]

    if len(own) >= min_head:
        head = own[: WINDOW_RECORDS + 1]
        padded = Bits.join([head[:-1] ^ head[1:], Bits.zeros(WINDOW_RECORDS + 1 - len(head))])
        for tier in (finest, RARE) if is_start else (finest,):
            tiers[tier] = np.append(tiers[tier], _hashed(padded.words, np.zeros(1, np.uint64))[1])
    order = np.argsort(hashes, kind="stable")
    distances = np.diff(offsets[order])[np.diff(hashes[order]) == 0]
    period = int(distances.min()) if len(distances) else 0
    return Fingerprints((tiers[FINE], tiers[COARSE], tiers[RARE]), values[-WINDOW_RECORDS:], period)


class OwnFingerprints:
    """Those of this link's input. For the database's thread."""

    def __init__(self, database: InputDatabase) -> None:
        self._sql = database.sql
        self._tiers = [self._stored(tier) for tier in range(len(SPACINGS))]

    def recognizes(self, new: Fingerprints) -> int:
        """0 for new input. Otherwise, how far apart the fingerprints of that earlier input lie by now."""
        if new.period:
            return SPACINGS[FINE if len(new.tiers[FINE]) else COARSE]
        return self.spacing_of(new.hashes)

    def spacing_of(self, hashes: Hashes) -> int:
        """That of the finest tier which has any of the hashes, or 0."""
        if not len(hashes):
            return 0
        low_bits_seen = np.zeros(2**16, bool)  # spares sorting all that is known
        low_bits_seen[hashes.astype(np.uint16)] = True
        for spacing, known in zip(SPACINGS, self._tiers, strict=True):
            # Left to choose, numpy 2.0.0 takes a table for a single hash, and overflows if its top bit is set.
            if np.isin(known[low_bits_seen.take(known.astype(np.uint16))], hashes, kind="sort").any():
                return spacing
        return 0

    def add(self, new: Fingerprints) -> None:
        for tier, hashes in enumerate(new.tiers):
            if len(hashes):
                self._tiers[tier] = np.append(self._tiers[tier], hashes)[-TIER_FINGERPRINTS:]

    def save(self, new: Fingerprints) -> list[DatabaseRow]:
        """Within a transaction. Small rows are filled up, so that each but the newest holds ROW_FINGERPRINTS."""
        written = []
        for tier, hashes in enumerate(new.tiers):
            if not len(hashes):
                continue
            query = "SELECT id, data FROM fingerprints WHERE tier = ? ORDER BY id DESC LIMIT 1"
            row, data = self._sql.execute(query, (tier,)).fetchone() or (tier << TIER_SHIFT, b"")
            data, step = data + hashes.tobytes(), 8 * ROW_FINGERPRINTS
            rows = [(row + at // step, tier, data[at : at + step]) for at in range(0, len(data), step)]
            self._sql.executemany("REPLACE INTO fingerprints VALUES (?, ?, ?)", rows)
            oldest = rows[-1][0] - TIER_FINGERPRINTS // ROW_FINGERPRINTS
            self._sql.execute("DELETE FROM fingerprints WHERE id >= ? AND id < ?", (tier << TIER_SHIFT, oldest))
            written += rows
        return written

    def _stored(self, tier: int) -> Hashes:
        rows = self._sql.execute("SELECT data FROM fingerprints WHERE tier = ? ORDER BY id", (tier,))
        return np.frombuffer(b"".join(data for (data,) in rows), np.uint64)[-TIER_FINGERPRINTS:]


def _shifted(words: Hashes, shift: int) -> Hashes:
    """Bit i is bit i + shift of `words`."""
    result = words >> np.uint64(shift)
    result[:-1] |= words[1:] << np.uint64(64 - shift)
    return result


def _ones(words: Hashes) -> Hashes:
    occupied = np.flatnonzero(words)
    offsets = np.flatnonzero(np.unpackbits(words[occupied].view(np.uint8), bitorder="little"))
    return np.asarray(occupied[offsets >> 6] * 64 + (offsets & 63), np.uint64)


def _hashed(changes: Hashes, offsets: Hashes) -> tuple[Hashes, Hashes]:
    """The offsets whose windows are varied enough, and the hashes of these."""
    spanned = (offsets >> np.uint64(6)).astype(np.intp)[:, None] + np.arange(WINDOW_RECORDS // 64 + 1)
    words, shift = changes.take(spanned, mode="clip"), (offsets & np.uint64(63))[:, None]
    windows = words[:, :-1] >> shift | words[:, 1:] << np.uint64(1) << (np.uint64(63) - shift)
    count = np.bitwise_count(windows).sum(axis=1)
    varied = (count >= MIN_CHANGES) & (count <= WINDOW_RECORDS - MIN_CHANGES)
    digests = b"".join(hashlib.blake2b(window, digest_size=8).digest() for window in windows[varied])
    return offsets[varied], np.frombuffer(digests, np.uint64)
