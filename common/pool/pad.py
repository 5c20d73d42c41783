"""A one-time pad: one lane of the reserve, for one session.

The lane's owner draws from it, and the other side follows. A write to disk for every tag would be slow, so the owner
durably reserves a stretch at a time. A crash forfeits the rest of that stretch, and never repeats a bit.

Each pad is XORed with a mask that depends on the session's nonces. A uniform pad stays uniform, so the proof loses
nothing. If both sites were restored unnoticed and a pad repeats, its two uses still differ by a pseudorandom string.
"""

from collections import Counter
from hashlib import shake_256

from qkdpost.common.errors import LinkError, PeerFault, Starved
from qkdpost.common.kernels.bits import Bits, byte_count
from qkdpost.common.pool import spans, transactions
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import Lane, Purpose
from qkdpost.common.pool.store import Store

# A stretch is at most this part of what is left, so that crash after crash cannot empty a lane.
STRETCH_DIVISOR = 16


class Pad:
    def __init__(self, pool: Pool, lane: Lane, mask_key: bytes, stretch_bits: int, slot_bits: int = 1) -> None:
        """Draws start at multiples of `slot_bits`."""
        self.lane = lane
        self.floor_bits = 0  # a draw leaves this many in the lane
        self._pool = pool
        self._mask_key = mask_key + lane.encode()
        self.stretch_bits = stretch_bits
        self._slot_bits = slot_bits
        self._position = pool.state.lanes[lane].next_unused
        self._window_start, self._window = 0, Bits.zeros(0)
        self._settlements = 0
        self._window_is_unmarked = False
        self._spent: Counter[Purpose] = Counter()

    @property
    def level(self) -> int:
        lane_state = self._pool.state.lanes[self.lane]
        return spans.total(lane_state.intact(self._position, lane_state.end))

    async def draw(self, bits: int, purpose: Purpose, may_stop_at_gap: bool = False) -> tuple[int, Bits]:
        """The next unused bits that lie together, with their offset. They are durably spent when this returns."""
        while True:
            lane_state = self._pool.state.lanes[self.lane]
            offset = lane_state.first_fit(self._position, 1 if may_stop_at_gap else bits, self._slot_bits)
            ahead = lane_state.intact(offset, lane_state.end)
            spare = spans.total(ahead) - self.floor_bits - bits
            if spare < 0:
                raise Starved(f"the lane {self.lane} is down to {self.level:,} bits")
            size = min(bits, ahead[0][1] - offset)
            if (pad := self._in_window(offset, size)) is not None:
                self.spend(offset, size, purpose)
                return offset, self._masked(offset, pad)
            settlements = self._settlements
            stop = offset + size + min(self.stretch_bits, spare // STRETCH_DIVISOR)
            window = await self._pool.apply(transactions.reserve, self.lane, offset, stop)
            if settlements == self._settlements:  # a settlement in between has freed the stretch again
                self._window_start, self._window = offset, window

    async def draw_around_gaps(self, bits: int, purpose: Purpose) -> tuple[spans.Spans, Bits]:
        """For a long pad, which would waste all that lies before a gap."""
        places, pads = [], []
        while bits:
            offset, pad = await self.draw(bits, purpose, may_stop_at_gap=True)
            places.append((offset, offset + len(pad)))
            pads.append(pad)
            bits -= len(pad)
        return places, Bits.join(pads)

    async def follow(self, offset: int, bits: int) -> Bits:
        """The bits that the peer says it drew. This spends nothing: call `spend` once its message holds."""
        extent = self._pool.state.lanes[self.lane].extent
        # Slots must not overlap, or a forger could aim a message at a pad made of the halves of two that she has seen.
        if offset < self._position or offset % self._slot_bits or offset + bits > extent:
            raise PeerFault(f"the peer names a pad in the lane {self.lane} that is used, misplaced or not there")
        if (pad := self._in_window(offset, bits)) is None:
            stop = min(extent, offset + bits + self.stretch_bits)
            window = await self._pool.apply(Store.read_intact, self.lane, offset, stop)
            if len(window) < bits:
                raise LinkError(f"a stretch of the lane {self.lane} is damaged here; both sides will skip it")
            self._window_start, self._window, self._window_is_unmarked = offset, window, True
            pad = window[:bits]
        return self._masked(offset, pad)

    def spend(self, offset: int, bits: int, purpose: Purpose) -> None:
        self._position = offset + bits
        self._spent[purpose] += bits
        if self._window_is_unmarked:
            # Once a stretch, and with no wait: after a crash here, this is what shows a peer to be an older copy.
            self._window_is_unmarked = False
            self._pool.apply_without_waiting(transactions.mark_used, self.lane, self._position)

    def spending(self) -> transactions.Spending:
        """What was used since the last call. The rest of the reserved stretch is given up."""
        spending = transactions.Spending(self.lane, self._position, self._spent)
        self._spent, self._window = Counter(), Bits.zeros(0)
        self._settlements += 1
        return spending

    def _masked(self, offset: int, pad: Bits) -> Bits:
        mask = shake_256(self._mask_key + offset.to_bytes(8)).digest(byte_count(len(pad)))
        return pad ^ Bits.from_bytes(mask)[: len(pad)]

    def _in_window(self, offset: int, bits: int) -> Bits | None:
        start = offset - self._window_start
        return self._window[start : start + bits] if 0 <= start <= len(self._window) - bits else None
