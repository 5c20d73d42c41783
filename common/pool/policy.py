"""How key is divided between the link's own reserve and the clients' shares."""

from collections.abc import Mapping

from qkdpost.common.pool import spans
from qkdpost.common.pool.secrets import SECRET_BITS
from qkdpost.common.pool.state import RESERVE, SHARE, TAGS, Allotment, Lane, PoolState

FLOOR_TAGS = 32  # in each direction: enough for several sessions that add fresh pre-shared key
HANDSHAKE_TAGS = 8  # for a move, and the greeting after it
TAG_LANE_TARGET_BITS = 2**19  # some hundreds of aborted blocks
MIN_PRE_SHARED_BITS = 2**15
MAX_PRE_SHARED_BITS = 2**31
LOW_TAG_LANE_BITS = 2**18  # above the least for a block; a lane is refilled here, if the reserve is large
SHARE_STEP_BITS = 2**18  # the reserve is brought to this with clients' key, when it has next to nothing
PRE_SHARED_LIFETIME_SHARE = 1 / 24  # secrets that someone has carried are replaced sooner


def allot_pre_shared(bits: int) -> Allotment:
    """Pre-shared key is for the link alone. No client ever gets it."""
    tags = min(bits // 4, TAG_LANE_TARGET_BITS)
    return {Lane.ALICE_TAGS: tags, Lane.BOB_TAGS: tags, Lane.PARITIES: bits - 2 * tags}


def allot_top_up(bits: int) -> Allotment:
    return allot_pre_shared(bits - SECRET_BITS) | {Lane.SECRETS: SECRET_BITS}


def secret_bits_wanted(state: PoolState, lifetime_seconds: float, now: float) -> int:
    """What the next generation still lacks, once it is due. A clock that has gone back makes it due too."""
    history = state.secrets
    lifetime_seconds *= PRE_SHARED_LIFETIME_SHARE if history.are_pre_shared else 1
    if history.since and abs(now - history.since) < lifetime_seconds:
        return 0
    return max(0, SECRET_BITS - state.lanes[Lane.SECRETS].level)


def allot_distilled(
    bits: int,
    state: PoolState,
    levels: Mapping[Lane, int],
    parity_target_bits: int,
    net_bits: int = 0,
    secret_bits: int = 0,
) -> Allotment:
    """`levels` is what the reserve's lanes will hold once the block has paid for everything."""
    allotment = dict.fromkeys(Lane, 0)
    kept = net_bits // 4  # however much earlier blocks have lost, clients need not wait until it is all restored
    bits -= kept
    spent = {lane: state.lanes[lane].peak - levels[lane] for lane in RESERVE}
    bits -= _fill(allotment, bits, {lane: spent[lane] for lane in (Lane.ALICE_TAGS, Lane.BOB_TAGS)})
    bits -= _fill(allotment, bits, {Lane.PARITIES: spent[Lane.PARITIES]})
    bits += kept

    # A reserve that is too small for full blocks grows, but clients get a quarter from the first block on.
    targets = dict.fromkeys(RESERVE, TAG_LANE_TARGET_BITS) | {Lane.PARITIES: parity_target_bits}
    growth = {lane: targets[lane] - state.lanes[lane].peak for lane in RESERVE}
    bits -= _fill(allotment, min(bits * 3 // 4, bits - kept), growth)
    bits -= _fill(allotment, bits // 2, {Lane.SECRETS: secret_bits})

    # The rest evens out the shares, so that key flows to the site that takes it.
    own, other = SHARE[state.party], SHARE[state.party.peer]
    lead = state.lanes[own].level - (state.lanes[other].tail - state.peer_share_head)
    allotment[other] = min(bits, max(0, (bits + lead) // 2))
    allotment[own] = bits - allotment[other]
    return allotment


def rebalance(
    state: PoolState, levels: Mapping[Lane, int], least_tag_bits: int, least_parity_bits: int
) -> Allotment | None:
    """What each lane should gain or lose, so that a block can be paid for. Empty if it can; None if no move will do."""
    least = dict.fromkeys(TAGS.values(), least_tag_bits) | {Lane.PARITIES: least_parity_bits}
    reserve, needed = sum(levels[lane] for lane in RESERVE), sum(least.values())
    low = least_tag_bits + min(LOW_TAG_LANE_BITS, max(0, reserve - needed) // 16)
    if levels[Lane.PARITIES] >= least_parity_bits and all(levels[lane] >= low for lane in TAGS.values()):
        return {}

    from_shares = dict.fromkeys(SHARE.values(), 0)
    if reserve < needed + least_tag_bits:
        shares = {lane: spans.total(state.unused(lane)) for lane in SHARE.values()}
        # A take at Bob's that reaches the cut before he hears of it undoes the move, so his clients keep a head start.
        head_start = min(shares[Lane.BOB_SHARE] // 2, reserve + sum(shares.values()) - needed - least_tag_bits)
        shares[Lane.BOB_SHARE] -= max(0, head_start)
        reserve += _fill(from_shares, max(2 * needed, SHARE_STEP_BITS) - reserve, shares)
    if reserve < needed + least_tag_bits // 2:  # the move costs tags too
        return {} if all(levels[lane] >= least[lane] for lane in RESERVE) else None
    tags = min(TAG_LANE_TARGET_BITS, least_tag_bits + (reserve - needed) // 4)
    targets = dict.fromkeys(TAGS.values(), tags) | {Lane.PARITIES: reserve - 2 * tags}
    moved = {lane: targets[lane] - levels[lane] for lane in RESERVE} | {lane: -n for lane, n in from_shares.items()}
    return {lane: bits for lane, bits in moved.items() if bits}


def move_to_secrets(state: PoolState, tag_bits: int) -> Allotment:
    """A link of format 1 needs the next generation before it can make a block. Empty if the pool has too few bits."""
    spare = {lane: spans.total(state.unused(lane)) for lane in (*RESERVE, *SHARE.values())}
    for lane in TAGS.values():
        spare[lane] -= (FLOOR_TAGS + HANDSHAKE_TAGS) * tag_bits
    if spare[Lane.PARITIES] >= 2 * SECRET_BITS:
        return {Lane.PARITIES: -SECRET_BITS, Lane.SECRETS: SECRET_BITS}
    given = dict.fromkeys(spare, 0)
    bits = _fill(given, SECRET_BITS + len(spare), spare)  # each lane's part is rounded down
    return {lane: -part for lane, part in given.items() if part} | {Lane.SECRETS: bits} if bits >= SECRET_BITS else {}


def allot_moved(bits: int, move: Allotment) -> Allotment:
    """`bits` is less than the move asks for if clients have taken key since it was planned."""
    allotment = dict.fromkeys(Lane, 0)
    rounded_off = bits - _fill(allotment, bits, move)
    allotment[max(move, key=move.__getitem__)] += rounded_off
    return allotment


def _fill(allotment: Allotment, bits: int, wanted: Mapping[Lane, int]) -> int:
    """Gives each lane what it wants, or its part of `bits` if that is too little. Returns the sum given."""
    wanted = {lane: want for lane, want in wanted.items() if want > 0}
    total = sum(wanted.values())
    given = {lane: want * min(bits, total) // total for lane, want in wanted.items()}
    for lane, part in given.items():
        allotment[lane] += part
    return sum(given.values())
