"""What every source that reads a feed tells the status."""

import structlog

from qkdpost.common.ingest.feed import Feed
from qkdpost.common.records.source import Source

log = structlog.get_logger()


class FeedSource(Source):
    def __init__(self, feed: Feed, *counters: str) -> None:
        self.kind = feed.kind
        self._feed = feed
        self._counts = dict.fromkeys(counters, 0)
        self._trouble = ""

    def counters(self) -> dict[str, int]:
        return self._feed.counters() | self._counts

    def notes(self) -> list[str]:
        return self._feed.notes()

    def trouble(self) -> str:
        return "; ".join(filter(None, (self._feed.trouble(), self._trouble)))

    def _note_trouble(self, reason: str) -> None:
        if reason != self._trouble:
            log.warning("input dropped", reason=reason)
        self._trouble = reason
