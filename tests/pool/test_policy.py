from hypothesis import given
from hypothesis import strategies as st

from qkdpost.common.pool.policy import allot_distilled, allot_pre_shared, rebalance
from qkdpost.common.pool.state import RESERVE, SHARE, Lane, LaneState, PoolState

sizes = st.integers(0, 2**22)


@given(sizes, st.lists(st.tuples(sizes, sizes), min_size=3, max_size=3), sizes, sizes, sizes)
def test_new_key_first_refills_the_reserve(bits, lanes, own, other, parity_target):
    state = PoolState(party="alice", link_id="", simulated=True)
    levels = {}
    for lane, (level, spent) in zip(RESERVE, lanes, strict=True):
        state.lanes[lane], levels[lane] = LaneState(tail=level, stored=level, peak=level + spent), level
    for lane, level in zip(SHARE.values(), (own, other), strict=True):
        state.lanes[lane] = LaneState(tail=level, stored=level)
    allotment = allot_distilled(bits, state, levels, parity_target)

    spent, for_clients = sum(spent for _, spent in lanes), sum(allotment[lane] for lane in SHARE.values())
    assert sum(allotment.values()) == bits
    assert min(allotment.values()) >= 0
    assert (bits - spent) // 4 <= for_clients <= max(0, bits - spent) + 1
    assert abs(own + allotment[SHARE["alice"]] - other - allotment[SHARE["bob"]]) <= max(1, abs(own - other))


@given(st.integers(2**15, 2**31))
def test_no_client_gets_pre_shared_key(bits):
    allotment = allot_pre_shared(bits)
    assert (set(allotment), sum(allotment.values())) == (set(RESERVE), bits)


@given(st.lists(st.integers(0, 2**21) | st.integers(0, 2**14), min_size=5, max_size=5), st.integers(2300, 2**19))
def test_one_move_is_enough_and_clients_pay_last(sizes, least_parity_bits):
    least_tag_bits, state = 72 * 56, PoolState(party="alice", link_id="", simulated=True)
    state.lanes |= {lane: LaneState(tail=size, stored=size) for lane, size in zip(Lane, sizes, strict=False)}
    levels, needed = dict(zip(RESERVE, sizes, strict=False)), 2 * least_tag_bits + least_parity_bits
    move = rebalance(state, levels, least_tag_bits, least_parity_bits)
    if move is None:
        assert sum(sizes) < needed + least_tag_bits
    elif move:
        assert sum(move.values()) == 0
        assert all(state.lanes[lane].level + bits >= 0 for lane, bits in move.items())
        assert set(move) <= set(RESERVE) or sum(levels.values()) < needed + least_tag_bits
        for lane in set(move) - set(RESERVE):
            state.lanes[lane].stored += move[lane]
        moved = {lane: levels[lane] + move.get(lane, 0) for lane in RESERVE}
        assert rebalance(state, moved, least_tag_bits, least_parity_bits) == {}
