"""The pool's state: where each lane stands, and what came in and went out. The key itself is in store.py.

A lane is one endless string of secret bits, the same on both sides, with a single party that draws from it. So the
two sides never have to agree on who gets which bit.

    0 ........ head ........ reserved ........ tail ........ stored
      erased      may be in use        unused        pending
"""

from dataclasses import dataclass
from enum import StrEnum

from pydantic import BaseModel, Field

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.reports import BlockReport


class Lane(StrEnum):
    """The order is part of the store's format, and is the order in which a deposit is cut up."""

    ALICE_TAGS = "alice_tags"
    BOB_TAGS = "bob_tags"
    PARITIES = "parities"
    ALICE_SHARE = "alice_share"
    BOB_SHARE = "bob_share"

    @property
    def owner(self) -> Party:
        return Party.BOB if self in (Lane.BOB_TAGS, Lane.BOB_SHARE) else Party.ALICE


TAGS = {Party.ALICE: Lane.ALICE_TAGS, Party.BOB: Lane.BOB_TAGS}
SHARE = {Party.ALICE: Lane.ALICE_SHARE, Party.BOB: Lane.BOB_SHARE}
RESERVE = (Lane.ALICE_TAGS, Lane.BOB_TAGS, Lane.PARITIES)

Allotment = dict[Lane, int]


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


class LaneState(BaseModel):
    head: int = 0
    reserved: int = 0
    tail: int = 0
    stored: int = 0
    holes: int = 0  # bits past the head that are erased: the peer's keys are fetched in any order
    peak: int = 0  # the highest level so far, which a deposit restores first

    @property
    def level(self) -> int:
        return max(0, self.tail - self.head - self.holes)

    @property
    def next_unused(self) -> int:
        return max(self.head, self.reserved)


@dataclass(frozen=True)
class BlockKey:
    key: Bits
    report: BlockReport


@dataclass(frozen=True)
class PreSharedKey:
    key: Bits
    top_up_id: bytes = b""  # random, and so says nothing about the key; empty for a new link's


PoolChange = BlockKey | PreSharedKey
"""What both pools take, or neither: see protocol/commit.py."""


class Pending(BaseModel):
    """A deposit that this side holds, and that the peer may not."""

    block: int | None = None
    top_up_id: str | None = None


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
    deposits: int = 0
    pending: Pending | None = None
    top_up_ids: list[str] = []
    peer_share_head: int = 0  # how far the peer is known to have handed out its share
    twin_marks: list[ExpiryCheckpoint] = []  # oldest first; this name and `seal` are part of the store's format

    next_block: int = 1
    next_stamp: int = 0
    open_blocks: dict[int, BlockReport] = {}  # what to report if the process dies now
    blocks_committed: int = 0
    blocks_aborted: int = 0
    aborts_in_a_row: int = 0
    dropped_detections: int = 0
    failed_tags: int = 0
    zeta_sum: float = 0
    error_rate: float | None = None  # the last seen that could give key
    p_x: float | None = None

    generation: int = 0  # counts transactions
    seal: str = ""  # the identity of the folder, which changes if it is copied
    unconfirmed: bool = False  # the folder was copied, and the peer has not yet said that it is up to date

    @property
    def available_bits(self) -> int:
        return sum(self.lanes[lane].level for lane in SHARE.values())

    @property
    def reserve_bits(self) -> int:
        return sum(self.lanes[lane].level for lane in RESERVE)
