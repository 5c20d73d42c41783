"""What the link is doing, in words for its operator."""

import math
import time
from dataclasses import dataclass, field

import structlog

from qkdpost.common.reports import BlockReport, LinkState

READY_STEP = "ready"
INPUT_STEP = "key sift"
INPUT_PATIENCE_SECONDS = 5  # without a batch, before the link counts as waiting for its hardware
SECOND_CALLER_SECONDS = 10  # for which one is remembered; it dials every two
SECOND_CALLER = "a second daemon of Bob's keeps calling, and is turned away; find that copy, and stop it"

log = structlog.get_logger()


@dataclass
class Progress:
    step: str = ""
    part: float = 0
    since: float = field(default_factory=time.monotonic)


class Monitor:
    def __init__(self) -> None:
        self._state: LinkState = "connecting"
        self._reason = "the peer has not connected yet"
        self._second_caller_heard = -math.inf

    def set(self, state: LinkState, reason: str = "") -> None:
        """Logs changes only, so a peer that stays away fills no disk."""
        if (state, reason) != (self._state, self._reason):
            (log.warning if state in ("starved", "refused") else log.info)(state, reason=reason)
        self._state, self._reason = state, reason

    def note_second_caller(self) -> None:
        if not self.warnings():
            log.warning(SECOND_CALLER)
        self._second_caller_heard = time.monotonic()

    def forget_second_caller(self) -> None:
        self._second_caller_heard = -math.inf

    def warnings(self) -> list[str]:
        return [SECOND_CALLER] if time.monotonic() - self._second_caller_heard < SECOND_CALLER_SECONDS else []

    def state(self, oldest: Progress) -> tuple[LinkState, str]:
        """Given the progress of the oldest open block."""
        if time.monotonic() - oldest.since > INPUT_PATIENCE_SECONDS:
            if oldest.step == INPUT_STEP:
                return "waiting_for_input", f"the block has {oldest.part:.0%} of its detections, and waits for more"
            if oldest.step == READY_STEP:
                return "waiting_for_input", "the peer does not begin the next block; see its status"
        return self._state, self._reason

    @staticmethod
    def tell(report: BlockReport) -> None:
        facts = {"block": report.block, "detections": report.detections, "simulated": report.simulated}
        if report.outcome == "key":
            log.info("key", **facts, error_rate=round(report.error_rate or 0, 4), net_bits=report.net_bits)
        else:
            log.warning("no key", **facts, reason=report.reason)
        for warning in report.warnings:
            log.warning(warning, block=report.block)
