"""Keeps a link from input that another link took, such as the one that it replaces.

A link writes its fingerprints under its name to lists that outlive it, and only then to its own database. So no crash
leaves input that was used and not listed. Nor does a crash lose input, as a link ignores its own entries in the lists.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import structlog

from qkdpost.common.errors import InputError
from qkdpost.common.ingest.database import InputDatabase
from qkdpost.common.ingest.fingerprint_file import Row, locked, read_rows
from qkdpost.common.ingest.fingerprints import (
    FINE,
    MIN_HEAD_BITS,
    SPACINGS,
    SUSPECT_SPACINGS,
    DatabaseRow,
    Fingerprints,
    Hashes,
)

log = structlog.get_logger()

COPY = "other-links.sqlite"  # beside the database: all that this link has learned of others, for its successor too
NAME = "name"  # the key under which the database has its link's name in the lists
SKIPPED = "earlier_link_records"  # the counter
SURE_RECORDS = 2**12  # known input this long has no fine fingerprint with a chance of about 1e-6
FINE_SUSPECT_RECORDS = SUSPECT_SPACINGS * SPACINGS[FINE]


class OtherLinks:
    """For the database's thread. It adds its own input to the files `lists`, and learns that of others from them.

    Names that contain `peer` are those of this link's other side, whose records may well equal ours.
    """

    def __init__(self, database: InputDatabase, peer: str = "", lists: Sequence[Path] = ()) -> None:
        self.warnings: list[str] = []  # for the status
        self._database = database
        self._name = database.get(NAME, "")
        self._peer = peer
        self._lists = lists
        self._link_made_ns = 0
        self._why_no_list = ""
        self._tiers = [np.empty(0, np.uint64) for _ in SPACINGS]  # each is sorted

    @property
    def known(self) -> bool:
        return any(len(tier) for tier in self._tiers)

    def warn_of_no_list(self, reason: str, link_made_ns: int) -> None:
        """There is no place that would outlive the site."""
        self._why_no_list, self._link_made_ns = reason, link_made_ns
        self.warnings = [
            f"a later link will know this one's input only if its input.replaces names this site: {reason}"
        ]
        log.warning("used input is not noted", reason=self.warnings[0])

    def check_age(self, name: str, changed_ns: int) -> None:
        """Where no link can write a list, only a file's age shows that no earlier one has read it."""
        if not self._lists and changed_ns < self._link_made_ns:
            raise InputError(
                f"{name} is older than this link, and an earlier link that read it could have left no note of that, "
                f"so it is not used: {self._why_no_list}"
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
    def locked_lists(self) -> Iterator[Callable[[list[DatabaseRow]], None]]:
        """Gives a function that durably adds our new rows to the lists. Until then, no other link takes input."""
        with ExitStack() as stack:
            files = [stack.enter_context(locked(path)) for path in self._lists]
            for file in files:
                if file.last_writer() != self._name:
                    file.add(self.learn(file.rows()))
                    file.add(Row(self._name, *row) for row in self._database.sql.execute("SELECT * FROM fingerprints"))
                    file.forget_oldest_links()

            def commit_lists(rows: list[DatabaseRow]) -> None:
                for file in files:
                    file.add(Row(self._name, *row) for row in rows)
                    file.commit(self._name)

            yield commit_lists

    def spacing_of(self, hashes: Hashes) -> int:
        """That of the finest tier which has any of the hashes, or 0."""
        for spacing, known in zip(SPACINGS, self._tiers, strict=True):
            if len(known) and np.any(known.take(np.searchsorted(known, hashes), mode="clip") == hashes):
                return spacing
        return 0

    def count_used(self, found: Fingerprints, count: int, is_start: bool, suspect: int | None) -> tuple[int, int]:
        """How many of `count` records, from the first on, must be left out; and the `suspect` for the next call.

        `suspect` is how many records must still pass unrecognized, and None before the link's first.
        """
        if suspect is None:  # too few to have a fingerprint may be the start of known input
            suspect = FINE_SUSPECT_RECORDS if self.known and count < MIN_HEAD_BITS else 0
        if spacing := self.spacing_of(found.hashes):
            return count, SUSPECT_SPACINGS * spacing
        if is_start:
            suspect = 0 if count >= SURE_RECORDS else min(suspect, FINE_SUSPECT_RECORDS)
        return min(count, suspect), max(0, suspect - count)


def skipped_note(name: str, count: int) -> str:
    return f"{name}: left out {count:,} records that an earlier link took, or may have taken"
