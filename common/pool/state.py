"""The pool's state: where each lane stands, and what came in and went out. The key itself is in store.py.

A lane is one endless string of secret bits, the same on both sides, with a single party that draws from it. So the
two sides never have to agree on who gets which bit.

    0 ........ head ........ reserved ........ tail ........ stored
      erased      may be in use        unused        pending

While bits are being moved out of a lane, `stored` lies before `tail`. A gap is a stretch that was damaged or discarded;
whoever draws from the lane steps over it.
"""

from enum import StrEnum
from typing import Literal

from pydantic import BaseModel, Field, JsonValue

from qkdpost.common.party import Party
from qkdpost.common.pool import spans
from qkdpost.common.pool.spans import Spans
from qkdpost.common.reports import BlockReport


class Lane(StrEnum):
    """The order is part of the store's format, and is the order in which a deposit is cut up."""

    ALICE_TAGS = "alice_tags"
    BOB_TAGS = "bob_tags"
    PARITIES = "parities"
    ALICE_SHARE = "alice_share"
    BOB_SHARE = "bob_share"
    SECRETS = "secrets"  # collects the next generation of them

    @property
    def owner(self) -> Party:
        return Party.BOB if self in (Lane.BOB_TAGS, Lane.BOB_SHARE) else Party.ALICE


TAGS = {Party.ALICE: Lane.ALICE_TAGS, Party.BOB: Lane.BOB_TAGS}
SHARE = {Party.ALICE: Lane.ALICE_SHARE, Party.BOB: Lane.BOB_SHARE}
RESERVE = (Lane.ALICE_TAGS, Lane.BOB_TAGS, Lane.PARITIES)

Allotment = dict[Lane, int]
Stretches = dict[Lane, Spans]
KeyTerms = dict[str, JsonValue]
"""The settings on which the secrecy of a key rests."""


class Purpose(StrEnum):
    """The lines of the ledger. The first two are income."""

    PRE_SHARED = "pre_shared"
    DISTILLED = "distilled"
    TAGS = "tags"
    PARITIES = "parities"
    VERIFICATION = "verification"
    SKIPPED = "skipped"  # a crash or a lost message left it unknown whether these were used
    TAKEN = "taken"
    FETCHED = "fetched"
    EXPIRED = "expired"
    SECRETS = "secrets"
    DAMAGED = "damaged"
    DISCARDED = "discarded"


class LaneState(BaseModel):
    head: int = 0
    reserved: int = 0
    tail: int = 0
    stored: int = 0
    holes: int = 0  # bits past the head that are erased: the gaps, and the peer's keys, which are fetched in any order
    peak: int = 0  # the highest level so far, which a deposit restores first
    gaps: Spans = []

    @property
    def end(self) -> int:
        """Of what may be drawn."""
        return min(self.tail, self.stored)

    @property
    def extent(self) -> int:
        """Of what is on disk."""
        return max(self.tail, self.stored)

    @property
    def level(self) -> int:
        return max(0, self.end - self.head - self.holes)

    @property
    def next_unused(self) -> int:
        return max(self.head, self.reserved)

    def intact(self, start: int, stop: int) -> Spans:
        """Those of these positions that lie past the head, on disk, and in no gap."""
        return spans.between(self.gaps, max(start, self.head), min(stop, self.extent))

    def first_fit(self, position: int, bits: int, step: int) -> int:
        """The first multiple of `step`, from `position` on, at which so many bits meet no gap."""
        position += -position % step
        for start, stop in self.gaps:
            if start < position + bits and position < stop:
                position = stop + -stop % step
        return position


class Pending(BaseModel):
    """A change that this side holds, and that the peer may not. See changes.py."""

    kind: Literal["key", "move", "discard", "secrets"] = "key"
    id: int = 0
    block: int | None = None
    top_up_id: str | None = None
    stretches: Stretches = {}


class MadeUnder(BaseModel):
    """Where the key lies that was distilled under these terms."""

    terms: KeyTerms
    spans: Stretches = {}


class SecretsHistory(BaseModel):
    generation: int = 0
    since: float = 0  # Unix time; it only decides when the next generation is due
    are_pre_shared: bool = True
    next_are_pre_shared: bool = False
    key_id_limits: dict[int, int] = {}  # for earlier generations: how far in the peer's share their IDs can reach


class ExpiryCheckpoint(BaseModel):
    """The peer took every key before `position` in its share at least `age_seconds` ago. See expiry.py."""

    position: int
    age_seconds: float = 0


class PoolState(BaseModel):
    party: Party
    link_id: str
    simulated: bool
    lanes: dict[Lane, LaneState] = Field(default_factory=lambda: {lane: LaneState() for lane in Lane})
    ledger: dict[Purpose, int] = Field(default_factory=lambda: dict.fromkeys(Purpose, 0))
    deposits: int = 0  # counts the changes to both pools
    last_change: int = 0  # the ID of the last of them
    pending: Pending | None = None
    top_up_ids: list[str] = []
    peer_share_head: int = 0  # how far the peer is known to have handed out its share
    twin_marks: list[ExpiryCheckpoint] = []  # oldest first; this name and `seal` are part of the store's format
    made_under: list[MadeUnder] = []
    secrets: SecretsHistory = Field(default_factory=SecretsHistory)
    damaged_chunks: int = 0  # found at this site

    next_block: int = 1
    next_stamp: int = 0
    open_blocks: dict[int, BlockReport] = {}  # what to report if the process dies now
    blocks_committed: int = 0
    blocks_aborted: int = 0
    aborts_in_a_row: int = 0
    dropped_detections: int = 0
    failed_tags: int = 0
    forgery_sum: float = 0  # the chances that those since the last top-up had
    zeta_sum: float = 0
    error_rate: float | None = None  # the last seen that could give key
    p_x: float | None = None

    generation: int = 0  # counts transactions
    secrets_written: int = 0  # the last of them that wrote the secrets
    seal: str = ""  # the identity of the folder, which changes if it is copied
    unconfirmed: bool = False  # the folder was copied, and the peer has not yet said that it is up to date
    runs: list[tuple[int, int]] = []  # see runs.py
    run_is_open: bool = False
    peer_runs: dict[int, int] = {}

    @property
    def available_bits(self) -> int:
        return sum(self.lanes[lane].level for lane in SHARE.values())

    @property
    def reserve_bits(self) -> int:
        return sum(self.lanes[lane].level for lane in (*RESERVE, Lane.SECRETS))

    def used(self, lane: Lane) -> int:
        """How far the lane's owner has got, as far as this side knows."""
        lane_state = self.lanes[lane]
        return max(lane_state.next_unused, self.peer_share_head if lane is SHARE[self.party.peer] else 0)

    def unused(self, lane: Lane) -> Spans:
        return self.lanes[lane].intact(self.used(lane), self.lanes[lane].end)

    def lose(self, lane: Lane, start: int, stop: int) -> None:
        """These positions cannot be read from the disk."""
        lane_state = self.lanes[lane]
        if lost := lane_state.intact(start, stop):
            lane_state.gaps = spans.merged([*lane_state.gaps, *lost])
            lane_state.holes += spans.total(lost)
            self.ledger[Purpose.DAMAGED] += spans.total(lost)
            self.damaged_chunks += 1
