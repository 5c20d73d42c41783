"""All that a state machine can do with its block. Each operation keeps the block's account."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import ParamSpec, TypeVar, get_args

from qkdpost.common.errors import BlockAborted, PeerFault
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.toeplitz import toeplitz_hash
from qkdpost.common.link.channel import Channel
from qkdpost.common.link.connection import Connection
from qkdpost.common.party import Party
from qkdpost.common.planning.block_size import Sizer, parities_per_bit, spare_tags
from qkdpost.common.pool import key_terms, policy, spans, transactions
from qkdpost.common.pool.changes import BlockKey
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import Lane, Purpose
from qkdpost.common.protocol import commit
from qkdpost.common.protocol.account import Account
from qkdpost.common.protocol.evidence import Evidence
from qkdpost.common.protocol.monitor import INPUT_STEP, Progress
from qkdpost.common.protocol.sifted import Sifted, peer_bits
from qkdpost.common.protocol.stretches import from_wire, to_wire
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.reconcile.interface import Method, Task
from qkdpost.common.records.checks import check_bits
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.records.source import AliceSource
from qkdpost.common.security.counts import Counts, KeyLength, entropy
from qkdpost.common.wire.link_pb2 import Bases, Deposit, Findings, Padded, Strategy, Verdict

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


@dataclass(frozen=True)
class Conditions:
    """What Alice's choices may rest on, as it stands now."""

    terms: Terms
    evidence: Evidence
    spare_tags: int
    parity_pad_bits: int
    forgery_probability: float
    expected_error_rate: float
    round_trip_ms: int


class Block:
    def __init__(
        self,
        terms: Terms,
        pool: Pool,
        sizer: Sizer,
        threads: int,
        connection: Connection,
        channel: Channel,
        account: Account,
        wait_for_turn: Callable[[], Awaitable[None]],
    ) -> None:
        self.send, self.receive, self.peers_abort = channel.send, channel.receive, channel.peers_abort
        self.wait_for_turn = wait_for_turn
        self.party, self.has_time_tags = pool.state.party, terms.records == "time-tags"
        self.size, self.p_x = 0, 0.5  # as Alice asks for them: in detections, and for a simulator to follow
        self.has_input = False  # some is claimed, and would be lost with the session
        self.is_last = False  # the input ends with it
        self.progress = Progress()
        self._terms, self._pool, self._sizer = terms, pool, sizer
        self._threads = threads
        self._connection, self._channel = connection, channel
        self._account, self._report, self._evidence = account, account.report, account.evidence

    @property
    def detections(self) -> int:
        return self._report.detections

    @property
    def next_stamp(self) -> int:
        """Stamps below this are used, and never count again."""
        return self._pool.state.next_stamp

    def conditions(self) -> Conditions:
        levels = self._connection.levels()
        return Conditions(
            terms=self._terms,
            evidence=self._evidence,
            spare_tags=spare_tags(levels, self._terms.tag_bits),
            parity_pad_bits=levels[Lane.PARITIES],
            forgery_probability=self._account.forgery_probability,
            expected_error_rate=self._sizer.error_rate(self._pool.state),
            round_trip_ms=int(1000 * self._connection.round_trip_seconds),
        )

    def step(self, name: str, part: float = 0) -> None:
        self.progress = Progress(name, min(part, 1))

    async def compute(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Off the event loop, which must go on serving clients and the peer."""
        if self.size <= INLINE_DETECTIONS:
            return work(*args, **kwargs)
        return await asyncio.to_thread(work, *args, **kwargs)

    # Sifting

    async def claim(self, stamps: Stamps) -> int:
        """Durably marks input as begun. Nothing about it may leave before. Returns the first stamp after it."""
        self.has_input = True
        self._account.start_clock()
        next_stamp = int(stamps[-1]) + 1
        self._evidence.enter_stamps(int(stamps[0]), next_stamp)
        await self._pool.apply(transactions.claim_input, self._account.aborted_report(), next_stamp)
        return next_stamp

    def add_detections(self, count: int) -> None:
        self._report.detections += count
        self.step(INPUT_STEP, self.detections / self.size)

    async def swap_bases(self, records: Records) -> Sifted:
        """Both send their bases, and Alice her intensities. Keeps the detections in which the bases agree."""
        is_alice, intensities, parts = self.party is Party.ALICE, len(self._terms.intensities), []
        if is_alice and len(records.intensities) != intensities:
            raise BlockAborted(
                f"Alice's records have {len(records.intensities)} intensities, and security.intensities has "
                f"{intensities}"
            )
        if records.in_z is None:
            return await self._sift(records, None)
        for piece in pieces(len(records)):
            own = [mask[piece].to_bytes() for mask in records.intensities] if is_alice else []
            await self.send(Bases(in_z=records.in_z[piece].to_bytes(), intensities=own))
            peer = await self.receive(Bases)
            if len(peer.intensities) != (0 if is_alice else intensities):
                raise PeerFault("the peer's intensities do not fit the terms")
            parts.append(
                [peer_bits(data, piece.stop - piece.start, "bases") for data in (peer.in_z, *peer.intensities)]
            )
        peer_in_z, *heard = await self.compute(lambda: [Bits.join(column) for column in zip(*parts, strict=True)])
        return await self._sift(records if is_alice else replace(records, intensities=tuple(heard)), peer_in_z)

    async def _sift(self, records: Records, peer_in_z: Bits | None) -> Sifted:
        """Also refuses bits that cannot be secret."""
        sifted = await self.compute(Sifted.of, records, peer_in_z)
        self._account.enter_sifted(sifted)
        await self.compute(check_bits, {name: basis.bits for name, basis in sifted.by_name.items()})
        return sifted

    # What the block shows of the hardware

    async def examine_source(self, source: AliceSource) -> None:
        await self.compute(self._evidence.enter_source, source)

    async def examine_bits(self, alices: tuple[Bits, ...], bobs: tuple[Bits, ...] = ()) -> None:
        await self.compute(self._evidence.enter_bits, alices, bobs)

    def tell_findings(self) -> Findings:
        return self._evidence.tell()

    def hear_findings(self, findings: Findings) -> None:
        self._evidence.hear(findings)

    # Reconciliation and verification

    def reconciliation_task(self, sifted: Sifted, strategy: Strategy) -> Task:
        rates = (strategy.expected_error_rate, strategy.hopeless_error_rate)
        if strategy.method not in METHODS or len(strategy.shuffle_seed) != 16 or not all(0 <= r <= 0.5 for r in rates):
            raise PeerFault("the peer's strategy is out of range")
        segments = tuple(map(len, sifted.parts(strategy.keep_x, strategy.keep_z)))
        self._report.disclosed_bits = self._report.sifted_bits - sum(segments)
        self._connection.parities.stretch_bits = int(sum(segments) * parities_per_bit(strategy.expected_error_rate) / 4)
        self.step("reconcile")
        return Task(
            segment_bits=segments,
            method=strategy.method,  # type: ignore[arg-type]
            expected_error_rate=strategy.expected_error_rate,
            hopeless_error_rate=strategy.hopeless_error_rate,
            tag_bits=self._terms.tag_bits,
            round_trip_ms=strategy.round_trip_ms,
            max_parity_bits=strategy.max_parity_bits,
            max_round_trips=strategy.max_round_trips,
            seed=strategy.shuffle_seed,
        )

    async def encrypt_parities(self, parities: Bits) -> Padded:
        padded = await self._encrypt(parities, Purpose.PARITIES)
        self._account.enter_parities(len(parities))
        return padded

    async def decrypt_parities(self, padded: Padded) -> Bits:
        parities = await self._decrypt(padded, Purpose.PARITIES)
        self._account.enter_parities(len(parities))
        return parities

    def enter_answer(self, answer: bytes, round_trip_seconds: float = math.inf) -> None:
        self._connection.round_trip_seconds = min(self._connection.round_trip_seconds, round_trip_seconds)
        self._account.enter_answer(answer)

    def end_round(self, task: Task, method: Method | None) -> None:
        self._report.reconciliation = method
        expected_bits = sum(task.segment_bits) * entropy(task.expected_error_rate)  # for the progress bar only
        self.step("reconcile", self._report.parity_bits / (1.1 * expected_bits + 1))

    async def encrypted_hash(self, bits: Bits) -> Padded:
        """The LFSR-Toeplitz hash of a string whose length both sides know. It never travels without a pad."""
        return await self._encrypt(await self._hash(bits), Purpose.VERIFICATION)

    async def has_hash(self, bits: Bits, encrypted_hash: Padded) -> bool:
        if encrypted_hash.bits != self._terms.tag_bits:
            raise PeerFault("the peer's hash has the wrong length")
        return await self._decrypt(encrypted_hash, Purpose.VERIFICATION) == await self._hash(bits)

    def enter_errors(self, sifted: Sifted, strategy: Strategy, verdict: Verdict) -> Counts:
        counts = sifted.counts(verdict.errors_x, verdict.errors_z, strategy.keep_x, strategy.keep_z)
        self._account.enter_errors(counts, verdict.unequal_errors)
        return counts

    # The key

    async def key_length(self, counts: Counts) -> KeyLength:
        return await self.compute(self._account.key_length, counts)

    async def amplify(self, bits: Bits, seed: Bits, key_bits: int) -> Bits:
        self.step("amplify")
        return await self.compute(toeplitz_hash, bits, seed, key_bits, self._threads)

    async def offer_key(self, key: Bits, length: KeyLength) -> None:
        """The key first refills what the link has spent. The rest is for clients."""
        self.step("commit")
        change, state = BlockKey(key, self._account.prepare_close(length), self._terms.of_key), self._pool.state
        after_closing = {lane: level - self._terms.tag_bits for lane, level in self._connection.levels().items()}
        for_secrets = policy.secret_bits_wanted(state, self._terms.secrets_lifetime_seconds, time.time())
        allotment = policy.allot_distilled(
            len(key), state, after_closing, self._sizer.parity_target(state), change.report.net_bits, for_secrets
        )
        await commit.offer(self._pool, self._channel, change, allotment, await self.encrypted_hash(key))

    async def accept_key(self, key: Bits, length: KeyLength) -> None:
        self.step("commit")
        change = BlockKey(key, self._account.prepare_close(length), self._terms.of_key)
        deposit = await self.receive(Deposit)
        if not await self.has_hash(key, deposit.hash):
            raise BlockAborted(
                "the two keys differ although their inputs were equal: one of the hosts computes wrongly"
            )
        await commit.accept(self._pool, self._channel, change, deposit)

    async def _hash(self, bits: Bits) -> Bits:
        self._account.hashes += 1
        self._account.hashed_bits += len(bits)
        return await self.compute(self._connection.verification_key.hash, bits.data)

    async def _encrypt(self, bits: Bits, purpose: Purpose) -> Padded:
        """The lane of the parities pads the hashes too."""
        if purpose is Purpose.PARITIES and not self._terms.encrypts_parities:
            return Padded(data=bits.to_bytes(), bits=len(bits))
        places, pad = await self._connection.parities.draw_around_gaps(len(bits), purpose)
        self._count_weaker_pad(places, purpose)
        start, stop = (places[0][0], places[-1][1]) if places else (0, 0)
        gaps = to_wire({Lane.PARITIES: spans.between(places, start, stop)})
        return Padded(data=(bits ^ pad).to_bytes(), bits=len(bits), pad_offset=start, gaps=gaps)

    async def _decrypt(self, padded: Padded, purpose: Purpose) -> Bits:
        bits = peer_bits(padded.data, padded.bits, "parities")
        if purpose is Purpose.PARITIES and not self._terms.encrypts_parities:
            return bits
        gaps, pads = from_wire(padded.gaps).get(Lane.PARITIES, []), []
        places = spans.between(gaps, padded.pad_offset, padded.pad_offset + len(bits) + spans.total(gaps))
        self._count_weaker_pad(places := spans.first(places, len(bits)), purpose)
        for start, stop in places:
            pads.append(await self._connection.parities.follow(start, stop - start))
            self._connection.parities.spend(start, stop - start, purpose)
        return bits ^ Bits.join(pads)

    def _count_weaker_pad(self, places: spans.Spans, purpose: Purpose) -> None:
        made = key_terms.weaker(self._pool.state, self._terms.of_key)
        if weaker := spans.merged(span for each in made for span in each.spans.get(Lane.PARITIES, [])):
            self._account.weaker_pad_bits += sum(spans.total(spans.clipped(weaker, *place)) for place in places)
            if purpose is Purpose.VERIFICATION:  # for the key's own hash, which comes after l is fixed
                end = places[-1][1]
                self._account.weaker_pad_bits += spans.total(spans.clipped(weaker, end, end + self._terms.tag_bits))
