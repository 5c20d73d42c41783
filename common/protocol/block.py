"""One block on one side: its channel and its account, and the things that both state machines do with them."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec, TypeVar, get_args

from common.errors import PeerFault
from common.kernels.bits import Bits
from common.kernels.toeplitz import toeplitz_hash
from common.link.channel import Channel
from common.party import Party
from common.pool import books
from common.pool.state import Purpose
from common.protocol.account import Account
from common.protocol.line import Line
from common.protocol.monitor import Progress
from common.protocol.pacing import Extent, parities_per_bit
from common.protocol.side import Side
from common.protocol.sifted import Sifted, peer_bits
from common.reconcile.interface import Method, Task
from common.security.counts import entropy
from common.sources.checks import check_bits
from common.sources.interface import Records, Stamps
from common.wire.link_pb2 import Bases, Padded, Strategy

P = ParamSpec("P")
T = TypeVar("T")

METHODS = ("auto", *get_args(Method))
VERIFICATIONS = 4  # tries, before a block is given up
PIECE_BITS = 2**24
INLINE_DETECTIONS = 2**14  # a block this small is done sooner than a thread wakes


def pieces(bits: int) -> list[slice]:
    """A long string goes in several messages, because making one holds up the event loop."""
    return [slice(start, min(bits, start + PIECE_BITS)) for start in range(0, bits, PIECE_BITS)]


class InputEnded(Exception):
    """There was nothing left to make a block of."""


class Block:
    def __init__(self, side: Side, line: Line, channel: Channel, previous: Block | None) -> None:
        self.side, self.line, self.channel = side, line, channel
        self.terms, self.pool = side.terms, side.pool
        self.send, self.receive = channel.send, channel.receive
        self.account = Account(side.terms, channel, side.party, side.settings.simulated)
        self.report, self.evidence = self.account.report, self.account.evidence
        self.extent = Extent(0, 0.5)
        self.is_last = False  # the input ends with it
        self.previous = previous
        self.has_turn = asyncio.Event()
        self.closed = asyncio.Event()

    def step(self, name: str, part: float = 0) -> None:
        self.side.monitor.blocks[self.channel.block] = Progress(name, min(part, 1))

    async def compute(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Off the event loop, which must go on serving clients and the peer."""
        if self.extent.detections <= INLINE_DETECTIONS:
            return work(*args, **kwargs)
        return await asyncio.to_thread(work, *args, **kwargs)

    async def claim(self, stamps: Stamps) -> int:
        """Durably marks input as begun. Nothing about it may leave before. Returns the first stamp after it."""
        self.account.start_clock()
        next_stamp = int(stamps[-1]) + 1
        self.evidence.enter_stamps(int(stamps[0]), next_stamp)
        await self.pool.apply(books.claim_input, self.account.aborted_report(), next_stamp)
        return next_stamp

    async def swap_bases(self, records: Records) -> Sifted:
        """Both send their bases, and Alice her intensities. Keeps the detections in which the bases agree."""
        if records.in_z is None:
            return await self._sift(records, None)
        is_alice, parts = self.side.party is Party.ALICE, []
        for piece in pieces(len(records)):
            own, length = [mask[piece].to_bytes() for mask in records.intensities * is_alice], piece.stop - piece.start
            await self.send(Bases(in_z=records.in_z[piece].to_bytes(), intensities=own))
            peer = await self.receive(Bases)
            if len(peer.intensities) != len(self.terms.intensities) * (not is_alice):
                raise PeerFault("the peer's intensities do not fit the terms")
            parts.append([peer_bits(data, length, "bases") for data in (peer.in_z, *peer.intensities)])
        peer_in_z, *heard = await self.compute(lambda: [Bits.join(column) for column in zip(*parts, strict=True)])
        return await self._sift(records if is_alice else replace(records, intensities=tuple(heard)), peer_in_z)

    async def _sift(self, records: Records, peer_in_z: Bits | None) -> Sifted:
        """Also refuses bits that cannot be secret."""
        sifted = await self.compute(Sifted.of, records, peer_in_z)
        self.account.enter_sifted(sifted)
        bases = {name: basis.bits for name, basis in sifted.by_name.items()}
        await self.compute(check_bits, bases)
        return sifted

    async def wait_for_turn(self) -> None:
        """A block may be sifted while the one before it is distilled, but goes no further."""
        if self.previous is not None:
            await self.previous.closed.wait()
            self.previous = None
        self.has_turn.set()

    def task(self, sifted: Sifted, strategy: Strategy) -> Task:
        rates = (strategy.expected_error_rate, strategy.hopeless_error_rate)
        if strategy.method not in METHODS or len(strategy.shuffle_seed) != 16 or not all(0 <= r <= 0.5 for r in rates):
            raise PeerFault("the peer's strategy is out of range")
        segments = tuple(map(len, sifted.parts(strategy.keep_x, strategy.keep_z)))
        self.report.disclosed_bits = self.report.sifted_bits - sum(segments)
        self.line.parities.stretch_bits = int(sum(segments) * parities_per_bit(strategy.expected_error_rate) / 4)
        return Task(
            segment_bits=segments,
            method=strategy.method,  # type: ignore[arg-type]
            expected_error_rate=strategy.expected_error_rate,
            hopeless_error_rate=strategy.hopeless_error_rate,
            tag_bits=self.terms.tag_bits,
            round_trip_ms=strategy.round_trip_ms,
            max_parity_bits=strategy.max_parity_bits,
            max_round_trips=strategy.max_round_trips,
            seed=strategy.shuffle_seed,
        )

    def step_reconciling(self, task: Task) -> None:
        expected_bits = sum(task.segment_bits) * entropy(task.expected_error_rate)
        self.step("reconcile", self.report.parity_bits / (1.1 * expected_bits + 1))

    async def encrypt(self, bits: Bits, purpose: Purpose) -> Padded:
        if not self._is_padded(purpose):
            return Padded(data=bits.to_bytes(), bits=len(bits))
        offset, pad = await self.line.parities.draw(len(bits), purpose)
        return Padded(data=(bits ^ pad).to_bytes(), bits=len(bits), pad_offset=offset)

    async def decrypt(self, padded: Padded, purpose: Purpose) -> Bits:
        bits = peer_bits(padded.data, padded.bits, "parities")
        if purpose is Purpose.VERIFICATION and len(bits) != self.terms.tag_bits:
            raise PeerFault("the peer's hash has the wrong length")
        if not self._is_padded(purpose):
            return bits
        pad = await self.line.parities.follow(padded.pad_offset, len(bits))
        self.line.parities.spend(padded.pad_offset, len(bits), purpose)
        return bits ^ pad

    async def hash(self, bits: Bits) -> Bits:
        """The LFSR-Toeplitz hash of a string whose length both sides know. It must never travel without a pad."""
        self.account.hashes += 1
        self.account.hashed_bits += len(bits)
        return await self.compute(self.side.verification_key.hash, bits.data)

    async def amplify(self, bits: Bits, seed: Bits, key_bits: int) -> Bits:
        self.step("amplify")
        return await self.compute(toeplitz_hash, bits, seed, key_bits, self.side.threads)

    def _is_padded(self, purpose: Purpose) -> bool:
        return purpose is Purpose.VERIFICATION or self.terms.encrypts_parities
