"""Keeps a link from input that another link took, such as the one that it replaces.

A link notes its fingerprints in files that outlive it, under its name, and only then in its ledger. So no crash leaves
input that was used and not noted; and as a link heeds only the notes of others, none makes it lose input either.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import structlog

from common.errors import printable
from common.sources.fingerprint_file import Row, locked, read_rows
from common.sources.fingerprints import DOUBT_SPACINGS, FINE, MIN_HEAD_BITS, SPACINGS, Fingerprints, LedgerRow
from common.sources.ledger import Ledger

log = structlog.get_logger()

COPY = "other-links.sqlite"  # beside the ledger: all that this link has learned of others, for its successor too
SKIPPED = "earlier_link_records"  # the counter
SURE_RECORDS = 2**12  # known input this long has no fine fingerprint with a chance of about 1e-6
FINE_DOUBT_RECORDS = DOUBT_SPACINGS * SPACINGS[FINE]


class OtherLinks:
    """For the ledger's thread. `shared` are the files in which it notes its own input, and learns of theirs.

    Names that contain `peer` are those of this link's other side, whose records may well equal ours.
    """

    def __init__(self, ledger: Ledger, name: str = "", peer: str = "", shared: Sequence[Path] = ()) -> None:
        self.warnings: list[str] = []  # for the status
        self.link_made_ns = 0
        self._ledger = ledger
        self._name = name
        self._peer = peer
        self._shared = shared
        self._tiers = [np.empty(0, np.uint64) for _ in SPACINGS]  # each is sorted

    @property
    def known(self) -> bool:
        return any(len(tier) for tier in self._tiers)

    def warn(self, warning: str) -> None:
        log.warning("input may be reused", reason=warning)
        self.warnings.append(warning)

    def warn_if_older(self, path: Path, changed_ns: int) -> None:
        """Once. Such a file is ordinary on a first link, but nothing tells that from a link that left no trace."""
        if changed_ns < self.link_made_ns and not self.known:
            self.link_made_ns = 0
            self.warn(
                f"{printable(str(path))} is older than this link, and is used, as are any other such files; no earlier "
                "link is known here. If one did read them, this link's key is not secret: make another with "
                "`qkdpost init --replaces`, naming both"
            )

    def learn(self, rows: Iterable[Row]) -> list[Row]:
        """Returns all that is known of other links."""
        path = self._ledger.folder / COPY
        if theirs := [row for row in rows if row.link != self._name and self._peer not in row.link]:
            add_rows(path, theirs)
        known = read_rows(path)
        self._tiers = [
            np.sort(np.frombuffer(b"".join(row.data for row in known if row.tier == tier), np.uint64))
            for tier in range(len(SPACINGS))
        ]
        return known

    @contextmanager
    def excluded(self) -> Iterator[Callable[[Sequence[LedgerRow]], None]]:
        """No other link takes input until the function that this gives has durably noted the ledger's new rows."""
        with ExitStack() as stack:
            files = [stack.enter_context(locked(path)) for path in self._shared]
            for file in files:
                if file.last_writer() != self._name:
                    file.add(self.learn(file.rows()))
                    file.add(Row(self._name, *row) for row in self._ledger.db.execute("SELECT * FROM fingerprints"))
                    file.forget_oldest_links()

            def note(rows: Sequence[LedgerRow]) -> None:
                for file in files:
                    file.add(Row(self._name, *row) for row in rows)
                    file.commit(self._name)

            yield note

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


def add_rows(path: Path, rows: Iterable[Row]) -> None:
    with locked(path) as file:
        file.add(rows)
        file.forget_oldest_links()
        file.commit()
