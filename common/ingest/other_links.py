"""Keeps a link from input that another link took, such as the one that it replaces.

A link writes its fingerprints under its name to lists that outlive it, and only then to its own database. So no crash
leaves input that was used and not listed. Nor does a crash lose input, as a link ignores its own entries in the lists.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import structlog
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprint_file import Row, locked, read_rows
from qkdpost.common.ingest.fingerprints import (
    DOUBT_SPACINGS,
    FINE,
    MIN_HEAD_BITS,
    SPACINGS,
    DatabaseRow,
    Fingerprints,
    Hashes,
)

log = structlog.get_logger()

COPY = "other-links.sqlite"  # beside the database: all that this link has learned of others, for its successor too
NAME = "name"  # the database's fact that says what its link is called in files of fingerprints
SKIPPED = "earlier_link_records"  # the counter
SURE_RECORDS = 2**12  # known input this long has no fine fingerprint with a chance of about 1e-6
FINE_DOUBT_RECORDS = DOUBT_SPACINGS * SPACINGS[FINE]


class OtherLinks:
    """For the database's thread. `shared` are the files in which it notes its own input, and learns of theirs.

    Names that contain `peer` are those of this link's other side, whose records may well equal ours.
    """

    def __init__(self, database: InputDatabase, peer: str = "", shared: Sequence[Path] = ()) -> None:
        self.warnings: list[str] = []  # for the status
        self._database = database
        self._name = database.get(NAME, "")
        self._peer = peer
        self._shared = shared
        self._link_made_ns = 0
        self._fault = ""
        self._tiers = [np.empty(0, np.uint64) for _ in SPACINGS]  # each is sorted

    @property
    def known(self) -> bool:
        return any(len(tier) for tier in self._tiers)

    def cannot_note(self, fault: str, link_made_ns: int) -> None:
        """There is no place that would outlive the site."""
        self._fault, self._link_made_ns = fault, link_made_ns
        self.warnings = [f"a later link will know this one's input only if its input.replaces names this site: {fault}"]
        log.warning("used input is not noted", reason=self.warnings[0])

    def check_age(self, name: str, changed_ns: int) -> None:
        """Where no link can leave a note, only a file's age shows that no earlier one has read it."""
        if not self._shared and changed_ns < self._link_made_ns:
            raise InputError(
                f"{name} is older than this link, and an earlier link that read it could have left no note of that, "
                f"so it is not used: {self._fault}"
            )

    def learn(self, rows: Iterable[Row]) -> list[Row]:
        """Returns all that is known of other links."""
        path = self._database.folder / COPY
        if theirs := [row for row in rows if row.link != self._name and self._peer not in row.link]:
            with locked(path) as file:
                file.add(theirs)
                file.forget_oldest_links()
                file.commit()
        known = read_rows(path)
        self._tiers = [
            np.sort(np.frombuffer(b"".join(row.data for row in known if row.tier == tier), np.uint64))
            for tier in range(len(SPACINGS))
        ]
        return known

    @contextmanager
    def excluded(self) -> Iterator[Callable[[Sequence[DatabaseRow]], None]]:
        """No other link takes input until the function that this gives has durably noted the database's new rows."""
        with ExitStack() as stack:
            files = [stack.enter_context(locked(path)) for path in self._shared]
            for file in files:
                if file.last_writer() != self._name:
                    file.add(self.learn(file.rows()))
                    file.add(Row(self._name, *row) for row in self._database.sql.execute("SELECT * FROM fingerprints"))
                    file.forget_oldest_links()

            def note(rows: Sequence[DatabaseRow]) -> None:
                for file in files:
                    file.add(Row(self._name, *row) for row in rows)
                    file.commit(self._name)

            yield note

    def holds(self, hashes: Hashes) -> NDArray[np.bool]:
        return np.array([any(each in tier for tier in self._tiers) for each in hashes], np.bool)

    def took(self, found: Fingerprints, count: int, opens: bool, doubt: int | None) -> tuple[int, int]:
        """How many of `count` records, from the first on, must be left out; and the `doubt` for the next call.

        `doubt` is how many records must still pass unrecognized, and None before the link's first.
        """
        if doubt is None:  # too few to have a fingerprint may be the start of known input
            doubt = FINE_DOUBT_RECORDS if self.known and count < MIN_HEAD_BITS else 0
        hashes = np.concatenate(found.tiers)
        for spacing, known in zip(SPACINGS, self._tiers, strict=True):
            if len(known) and np.any(known.take(np.searchsorted(known, hashes), mode="clip") == hashes):
                return count, DOUBT_SPACINGS * spacing
        if opens:
            doubt = 0 if count >= SURE_RECORDS else min(doubt, FINE_DOUBT_RECORDS)
        return min(count, doubt), max(0, doubt - count)


def skipped_note(name: str, count: int) -> str:
    return f"{name}: left out {count:,} records that an earlier link took, or may have taken"
