"""What a store of an earlier format lacks. The store adds it in one transaction, which also sets the new format."""

from collections.abc import Sequence

from qkdpost.common.pool.state import SHARE, KeyTerms, Lane, LaneState, MadeUnder, PoolState, Purpose
from qkdpost.common.reports import BlockReport


def from_format_1(state: PoolState, reports: Sequence[BlockReport]) -> None:
    """Its secrets stay as generation 0. Its key is taken to be as weak as the weakest block that it has a report of."""
    state.lanes = {lane: state.lanes.get(lane, LaneState()) for lane in Lane}
    state.ledger = dict.fromkeys(Purpose, 0) | state.ledger
    if gave_key := [report for report in (*reports, *state.open_blocks.values()) if report.outcome == "key"]:
        terms: KeyTerms = {"zeta": max(report.zeta for report in gave_key)}
        if any("The bound is the published one" in report.assumptions for report in gave_key):
            terms["bound"] = "published"
        shares = {lane: state.lanes[lane].intact(0, state.lanes[lane].extent) for lane in SHARE.values()}
        state.made_under = [MadeUnder(terms=terms, spans=shares)]
