"""How new key is divided between the link's own reserve and the clients' shares."""

from collections.abc import Mapping

from qkdpost.common.pool.state import RESERVE, SHARE, Allotment, Lane, PoolState

FLOOR_TAGS = 32  # in each direction: enough for several sessions that add fresh pre-shared key
TAG_LANE_TARGET_BITS = 2**19  # some hundreds of aborted blocks
MIN_PRE_SHARED_BITS = 2**15
MAX_PRE_SHARED_BITS = 2**31


def allot_pre_shared(bits: int) -> Allotment:
    """Pre-shared key is for the link alone. No client ever gets it."""
    tags = min(bits // 4, TAG_LANE_TARGET_BITS)
    return {Lane.ALICE_TAGS: tags, Lane.BOB_TAGS: tags, Lane.PARITIES: bits - 2 * tags}


def allot_distilled(bits: int, state: PoolState, levels: Mapping[Lane, int], parity_target_bits: int) -> Allotment:
    """`levels` is what the reserve's lanes will hold once the block has paid for everything."""
    allotment = dict.fromkeys(Lane, 0)
    spent = {lane: state.lanes[lane].peak - levels[lane] for lane in RESERVE}
    bits -= _fill(allotment, bits, {lane: spent[lane] for lane in (Lane.ALICE_TAGS, Lane.BOB_TAGS)})
    bits -= _fill(allotment, bits, {Lane.PARITIES: spent[Lane.PARITIES]})

    # A reserve that is too small for full blocks grows, but clients get a quarter from the first block on.
    targets = dict.fromkeys(RESERVE, TAG_LANE_TARGET_BITS) | {Lane.PARITIES: parity_target_bits}
    bits -= _fill(allotment, bits * 3 // 4, {lane: targets[lane] - state.lanes[lane].peak for lane in RESERVE})

    # The rest evens out the shares, so that key flows to the site that takes it.
    own, other = SHARE[state.party], SHARE[state.party.peer]
    lead = state.lanes[own].level - (state.lanes[other].tail - state.peer_share_head)
    allotment[other] = min(bits, max(0, (bits + lead) // 2))
    allotment[own] = bits - allotment[other]
    return allotment


def _fill(allotment: Allotment, bits: int, wanted: Mapping[Lane, int]) -> int:
    """Gives each lane what it wants, or its part of `bits` if that is too little. Returns the sum given."""
    wanted = {lane: want for lane, want in wanted.items() if want > 0}
    total = sum(wanted.values())
    given = {lane: want * min(bits, total) // total for lane, want in wanted.items()}
    for lane, part in given.items():
        allotment[lane] += part
    return sum(given.values())
