"""Reads a store of an earlier format, and adds what it lacks. rebuild.py then writes it as a new file."""

from collections.abc import Sequence

from qkdpost.common.pool.database import Database
from qkdpost.common.pool.file_format import Contents, verified
from qkdpost.common.pool.state import SHARE, KeyTerms, Lane, LaneState, MadeUnder, PoolState, Purpose
from qkdpost.common.reports import BlockReport


def read_format_1(database: Database) -> Contents | None:
    """It has one copy of its state and of each secret, in a table of their own. None if any is damaged."""
    if database.sql.execute("PRAGMA quick_check(records)").fetchall() != [(b"ok",)]:
        return None
    records = {}
    for name, stored in database.sql.execute("SELECT name, data FROM records").fetchall():
        if not isinstance(name, bytes) or (data := verified(name.decode(), stored)) is None:
            return None
        records[name.decode()] = data
    return Contents(PoolState.model_validate_json(records.pop("state")), records) if "state" in records else None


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
