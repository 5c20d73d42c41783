"""Refuses a file that was read before with other rows left out.

Fingerprints are of successive records, so they all change when a flag column, the layout's `keep` or a tagger's sync
input takes some records out. So a file is also remembered by its bytes, and by its first records before any filter,
which stay when it grows or is converted. Each of the two is hashed alone, and together with the filter that was used.
"""

import hashlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats import Layout, Recording, open_records
from qkdpost.common.formats.origin import Origin
from qkdpost.common.formats.recording import Reading
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprints import FINE, MIN_HEAD_BITS, Fingerprints, Hashes, OwnFingerprints, fingerprint
from qkdpost.common.ingest.other_links import SURE_RECORDS, OtherLinks
from qkdpost.common.ingest.requirements import Requirements
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Chunk, Dense, TimeTags, cut, record_count
from qkdpost.common.records.clicks import as_sparse


class FileCheck:
    """Making one reads the file."""

    def __init__(self, recording: Recording, layout: Layout, required: Requirements) -> None:
        self._required = required
        self._recording = recording
        self._layout = layout
        self._start = self._first_detectors(unfiltered=False)
        self._unfiltered_start = self._first_detectors(unfiltered=True)
        identities = [self._digest()]
        if len(self._unfiltered_start) >= MIN_HEAD_BITS:
            identities.append(self._unfiltered_start[:MIN_HEAD_BITS].tobytes())
        row_filter = repr((sorted(recording.flag_columns), sorted(layout.keep.items()), layout.self_test is False))
        kept = row_filter.encode() + self._start[:MIN_HEAD_BITS].tobytes()  # these show the channels that are left out
        self._alone = _hashes(identities)
        self._with_filter = _hashes([identity + kept for identity in identities])

    def admit(self, database: InputDatabase, own: OwnFingerprints, others: OtherLinks) -> None:
        """For the database's thread. Remembers the file before any record of it is used, or raises InputError."""

        def known(hashes: Hashes) -> bool:
            return bool(own.spacing_of(hashes) or others.spacing_of(hashes))

        refusal = InputError(
            f"{self._recording.name} was read before with other rows or events left out, under another layout or an "
            "earlier release; which of its records are unused cannot be told, so it gives no more key. Go on with a "
            "new recording"
        )
        # The first release had no filters, and left only the fingerprints of all records.
        if not known(self._alone) and known(self._unfiltered_fingerprints()) and self._is_filtered():
            raise refusal
        with others.locked_lists() as commit_lists, database.transaction():
            for alone, with_filter in zip(self._alone, self._with_filter, strict=True):
                if known(np.array([alone])) and not known(np.array([with_filter])):
                    raise refusal
            # Fewer records could be guessed from their hash. The first hash is that of the bytes.
            if len(self._start) < MIN_HEAD_BITS or own.spacing_of(self._alone[:1]):
                return
            new = np.append(self._alone, self._with_filter)
            found = Fingerprints((new[:0], new[:0], new), Bits.zeros(0), 0)
            commit_lists(own.save(found))
        own.add(found)

    def _chunks(self, unfiltered: bool) -> Iterator[Chunk]:
        """Up to the first fault. A row that is flagged may hold any filler, and other faults are reported later."""
        party = self._recording.party
        with suppress(InputError):
            recording = open_records(self._recording.paths, party, self._layout)
            chunks = recording.chunks_of(Reading(party, unfiltered=unfiltered))
            yield from chunks if unfiltered else map(self._required.checked, chunks)

    def _first_detectors(self, unfiltered: bool) -> NDArray[np.uint8]:
        detectors = np.empty(0, np.uint8)
        for chunk in self._chunks(unfiltered):
            part = cut(chunk, 0, SURE_RECORDS - len(detectors))
            detectors = np.append(detectors, as_sparse(part).detectors if isinstance(part, Dense) else part.detectors)
            if len(detectors) == SURE_RECORDS:
                break
        return detectors

    def _unfiltered_fingerprints(self) -> Hashes:
        detectors = self._unfiltered_start
        clicks = TimeTags(np.zeros(len(detectors), np.int64), detectors)  # times and numbers are never hashed
        return fingerprint(clicks, Bits.zeros(0), FINE, is_start=True).hashes

    def _is_filtered(self) -> bool:
        if not np.array_equal(self._start, self._unfiltered_start):
            return True
        kept, whole = (sum(map(record_count, self._chunks(unfiltered))) for unfiltered in (False, True))
        return kept != whole

    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for path in self._recording.paths:
            for block in Origin(str(path), path).blocks():
                digest.update(block)
        return digest.digest()


def _hashes(contents: list[bytes]) -> Hashes:
    return np.frombuffer(b"".join(hashlib.blake2b(each, digest_size=8).digest() for each in contents), np.uint64)
