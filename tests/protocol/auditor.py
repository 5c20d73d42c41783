"""Judges a run from outside: by what crossed the wire, what clients were given, and what is left on disk.

Bits move between lanes, so it follows their values as well as their offsets.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from qkdpost.common.kernels.sifting import decode_stamps
from qkdpost.common.link.authentication import OFFSET
from qkdpost.common.party import Party
from qkdpost.common.pool import file_format, secrets, spans
from qkdpost.common.pool.database import DATABASE
from qkdpost.common.pool.state import TAGS, Lane, Purpose
from qkdpost.common.wire.link_pb2 import PeerMessage

INCOME = (Purpose.PRE_SHARED, Purpose.DISTILLED)
WINDOW_BITS = 56  # chance repeats so many of a quick run's 1e5 bits about once in 1e7 runs


def open_envelope(envelope, tag_bits):
    return OFFSET.unpack_from(envelope)[0], PeerMessage.FromString(envelope[OFFSET.size + tag_bits // 8 :])


def repeats(data):
    """Whether any WINDOW_BITS bits in a row come twice, at whatever offsets."""
    words = np.ndarray(max(0, len(data) - 7), "<u8", data, strides=1)
    windows = (words >> np.arange(8, dtype=np.uint64)[:, None]).ravel() & np.uint64(2**WINDOW_BITS - 1)
    windows.sort()
    return bool((windows[1:] == windows[:-1]).any())


def mask_of(stretches):
    return sum((1 << stop) - (1 << start) for start, stop in stretches)


def read_lanes(store):
    """For each lane, its bits on disk and which of them are live, as two integers."""
    lanes = dict.fromkeys(Lane, (0, 0))
    for row_id, stored in store.database.sql.execute("SELECT id, data FROM chunks"):
        if file_format.is_chunk(row_id) and (chunk := file_format.parse_chunk(row_id, stored)):
            lane, start, _ = file_format.place_of(row_id)
            lanes[lane] = tuple(whole | part << start for whole, part in zip(lanes[lane], chunk, strict=True))
    return lanes


class Auditor:
    def __init__(self, tag_bits, encrypts_parities):
        self.tag_bits, self.encrypts_parities = tag_bits, encrypts_parities
        self.pads = defaultdict(list)  # lane -> [(start, stop)]
        self.pad_values = defaultdict(list)  # lane -> [bytes], before the mask
        self.secrets = defaultdict(set)  # generation -> what either site has had as that
        self.stamps = []
        self.taken, self.fetched = [], []  # (key ID, key)
        self.cut_off = set()  # IDs that may be lost: a crash interrupted their fetch, or damage struck their copy
        self.damage = []  # (party, lane, start, stop)
        self.noticed = set()  # findings made during the run

    def sent(self, party, envelope):
        """Returns the kind of the message."""
        offset, message = open_envelope(envelope, self.tag_bits)
        self.pads[TAGS[party]].append((offset, offset + self.tag_bits))
        parities = [message.parities.parities] if self.encrypts_parities else []
        for padded in (message.verification.hash, message.deposit.hash, *parities):
            if padded.bits:
                gaps = [(gap.start, gap.stop) for gap in padded.gaps]
                stop = padded.pad_offset + padded.bits + spans.total(gaps)
                self.pads[Lane.PARITIES] += spans.between(gaps, padded.pad_offset, stop)
        if message.HasField("clicks"):
            self.stamps.append(decode_stamps(message.clicks.stamps, 2**21))
        return message.WhichOneof("body")

    def wrote(self, store):
        self.secrets[store.state.secrets.generation].add(store.secret_records[secrets.CURRENT])

    def is_damaged(self, party, lane):
        return any(each[:2] == (party, lane) for each in self.damage)

    def findings(self, alice, bob):
        """Takes both stores, as they are after a restart."""
        states = {Party.ALICE: alice.state, Party.BOB: bob.state}
        disks = {Party.ALICE: read_lanes(alice), Party.BOB: read_lanes(bob)}
        yield from sorted(self.noticed)
        yield from self._of_offsets(states)
        yield from self._of_keys()
        yield from self._of_secrets(alice, bob)
        for party in Party:
            yield from self._of_one_pool(states[party], disks[party])
        if not (alice.state.unconfirmed or bob.state.unconfirmed):  # which is out of use, as an older copy is
            yield from self._of_values(states, disks)
            yield from self._of_both_pools(states, disks)

    def _of_offsets(self, states):
        for lane, used in self.pads.items():
            if any(later[0] < earlier[1] for earlier, later in pairwise(sorted(used))):
                yield f"a pad bit of {lane} was used twice"
            owner = states[lane.owner]
            if not owner.unconfirmed and any(stop > owner.lanes[lane].head for _, stop in used):
                yield f"a pad bit of {lane} was used, and could be again"
        stamps, bob = np.sort(np.concatenate([np.empty(0, np.uint64), *self.stamps]), kind="stable"), states[Party.BOB]
        if not np.diff(stamps).all():
            yield "a raw bit was distilled twice"
        if not bob.unconfirmed and (stamps[-1:] >= bob.next_stamp).any():
            yield "a raw bit was disclosed, and could be again"

    def _of_keys(self):
        for delivered in (self.taken, self.fetched):
            if any(len({each[part] for each in delivered}) != len(delivered) for part in (0, 1)):
                yield "a key was delivered twice"
        fetched = dict(self.fetched)
        if any(fetched.get(name, key if name in self.cut_off else None) != key for name, key in self.taken):
            yield "a key was delivered on one side only"

    def _of_secrets(self, alice, bob):
        if any(len(values) > 1 for values in self.secrets.values()):
            yield "the secrets of one generation differ"
        for store in (alice, bob):
            earlier = [
                each
                for number in self.secrets
                if number < store.state.secrets.generation
                for each in self.secrets[number]
            ]
            on_disk = (store.folder / DATABASE).read_bytes() if earlier else b""
            if any(secrets.Generation.cut_from(1, each).admission in on_disk for each in earlier):
                yield f"{store.state.party} still has secrets that were replaced"

    def _of_values(self, states, disks):
        """All that has served, and all that a lane's owner could still draw, must be different bits."""
        parts = [value for values in (*self.pad_values.values(), *self.secrets.values()) for value in values]
        parts += [key for _, key in self.taken]
        for lane in Lane:
            state, (data, live) = states[lane.owner], disks[lane.owner][lane]
            if lane is Lane.SECRETS and state.pending is not None:  # Bob may have made secrets of these already
                continue
            for start, stop in state.unused(lane):
                for low, high in spans.between(self._damaged(lane.owner, lane), start, stop):
                    if (live >> low) & (ones := (1 << high - low) - 1) == ones:
                        parts.append((data >> low & ones).to_bytes(-((low - high) // 8), "little"))
        if repeats(b"".join(parts)):
            yield "the same bits served twice, or could"

    def _of_one_pool(self, state, disk):
        party, ledger = state.party, state.ledger
        balance = sum(bits if purpose in INCOME else -bits for purpose, bits in ledger.items())
        if (
            balance != sum(lane.tail - lane.head - lane.holes for lane in state.lanes.values())
            or min(ledger.values()) < 0
        ):
            yield f"{party}'s ledger does not add up"
        if ledger[Purpose.DAMAGED] > sum(stop - start for *_, start, stop in self.damage):
            yield f"{party} counts more bits as damaged than were"
        for lane, (data, live) in disk.items():
            lane_state = state.lanes[lane]
            if data & ~live or live & ~mask_of(lane_state.intact(0, lane_state.extent)):
                yield f"{party} has not erased bits of {lane}"
            unused = lane_state.intact(state.used(lane), lane_state.extent)
            if mask_of(unused) & ~live & ~mask_of(self._damaged(party, lane)):
                yield f"{party} lacks bits of {lane}"

    @staticmethod
    def _of_both_pools(states, disks):
        for lane in Lane:
            hers, his = (states[party].lanes[lane] for party in Party)
            (her_data, her_live), (his_data, his_live) = (disks[party][lane] for party in Party)
            if his.tail not in (hers.tail, hers.stored) or (her_data ^ his_data) & her_live & his_live:
                yield f"the pools differ in {lane}"

    def _damaged(self, party, lane):
        return spans.merged(each[2:] for each in self.damage if each[:2] == (party, lane))
