"""Judges a run from outside: by what crossed the wire, what clients were given, and what is left on disk."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from qkdpost.common.kernels.sifting import decode_stamps
from qkdpost.common.link.authentication import OFFSET
from qkdpost.common.party import Party
from qkdpost.common.pool.state import TAGS, Lane, Purpose
from qkdpost.common.pool.store import BitsGone
from qkdpost.common.wire.link_pb2 import PeerMessage

INCOME = (Purpose.PRE_SHARED, Purpose.DISTILLED)


def open_envelope(envelope, tag_bits):
    return OFFSET.unpack_from(envelope)[0], PeerMessage.FromString(envelope[OFFSET.size + tag_bits // 8 :])


class Auditor:
    def __init__(self, tag_bits, encrypts_parities):
        self.tag_bits, self.encrypts_parities = tag_bits, encrypts_parities
        self.pads = defaultdict(list)  # lane -> [(start, stop)]
        self.stamps = []
        self.taken, self.fetched = [], []  # (key ID, key)
        self.cut_off = set()  # IDs whose fetch a crash interrupted; at most once means that these may be lost

    def sent(self, party, envelope):
        offset, message = open_envelope(envelope, self.tag_bits)
        self.pads[TAGS[party]].append((offset, offset + self.tag_bits))
        padded = [message.verification.hash, message.deposit.hash] + [
            message.parities.parities
        ] * self.encrypts_parities
        self.pads[Lane.PARITIES] += [(each.pad_offset, each.pad_offset + each.bits) for each in padded if each.bits]
        if message.HasField("clicks"):
            self.stamps.append(decode_stamps(message.clicks.stamps, 2**21))
        return message.WhichOneof("body")

    def findings(self, alice, bob):
        """Takes both stores, as they are after a restart."""
        for lane, spans in self.pads.items():
            if any(later[0] < earlier[1] for earlier, later in pairwise(sorted(spans))):
                yield f"a pad bit of {lane} was used twice"
            owner = alice if lane.owner is Party.ALICE else bob
            if not owner.state.unconfirmed and any(stop > owner.state.lanes[lane].head for _, stop in spans):
                yield f"a pad bit of {lane} was used, and could be again"
        if self.stamps and not np.diff(np.sort(np.concatenate(self.stamps), kind="stable")).all():
            yield "a raw bit was distilled twice"
        if not bob.state.unconfirmed and any((stamps >= bob.state.next_stamp).any() for stamps in self.stamps):
            yield "a raw bit was disclosed, and could be again"
        for delivered in (self.taken, self.fetched):
            if any(len({each[part] for each in delivered}) != len(delivered) for part in (0, 1)):
                yield "a key was delivered twice"
        fetched = dict(self.fetched)
        if any(fetched.get(name, key if name in self.cut_off else None) != key for name, key in self.taken):
            yield "a key was delivered on one side only"
        yield from self._compare(alice, bob)

    @staticmethod
    def _compare(alice, bob):
        for store in (alice, bob):
            ledger = store.state.ledger
            balance = sum(bits if purpose in INCOME else -bits for purpose, bits in ledger.items())
            if balance != sum(lane.tail - lane.head - lane.holes for lane in store.state.lanes.values()):
                yield f"{store.state.party}'s ledger does not add up"
        for lane in Lane:
            hers, his = alice.state.lanes[lane], bob.state.lanes[lane]
            span = lane, max(hers.head, his.head), his.tail
            try:
                if his.tail not in (hers.tail, hers.stored) or alice.read(*span) != bob.read(*span):
                    yield f"the pools differ in {lane}"
            except BitsGone:
                yield f"one pool lacks bits of {lane}"
