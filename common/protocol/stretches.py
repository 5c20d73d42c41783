"""Stretches of the lanes, as they cross the link."""

from collections.abc import Iterable

from qkdpost.common.errors import PeerFault
from qkdpost.common.pool import spans
from qkdpost.common.pool.state import Lane, Stretches
from qkdpost.common.wire.link_pb2 import Stretch


def to_wire(stretches: Stretches) -> list[Stretch]:
    return [Stretch(lane=lane, start=start, stop=stop) for lane, each in stretches.items() for start, stop in each]


def from_wire(named: Iterable[Stretch]) -> Stretches:
    stretches: Stretches = {}
    for each in named:
        if each.lane not in list(Lane) or each.start >= each.stop:
            raise PeerFault("the peer names a stretch that no lane has")
        stretches.setdefault(Lane(each.lane), []).append((each.start, each.stop))
    return {lane: spans.merged(each) for lane, each in stretches.items()}
