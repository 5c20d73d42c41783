"""Joins the two sources in memory, as the protocol does, and scores them against what a simulator knows."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import BlockAborted
from qkdpost.common.pairing.timetags.messages import TICK_PS, BatchRequest
from qkdpost.common.pairing.timetags.timeline import DISORDER_PS
from qkdpost.common.records.chunks import Records, Stamps
from qkdpost.common.records.source import AliceSource, Batch, BobSource, Match
from qkdpost.common.simulation.entangled import NO_PAIR, LinkClicks, SideClicks


@dataclass(frozen=True, repr=False)
class Exchange:
    batch: Batch
    match: Match | BlockAborted


async def exchanges(
    alice: AliceSource, bob: BobSource, first_stamp: int = 0, limit: int = 2**21
) -> AsyncIterator[Exchange]:
    """Until Bob's input ends."""
    while len((batch := await bob.read(first_stamp, limit, 0.5)).stamps):
        first_stamp = int(batch.stamps[-1]) + 1
        await bob.erase(first_stamp)
        try:
            match = await alice.match(batch.stamps, batch.timing, 0.5)
        except BlockAborted as abort:
            yield Exchange(batch, abort)
        else:
            await bob.hear(batch, match.kept, match.timing)
            yield Exchange(batch, match)


def disclose_probes(alice: AliceSource, block: Sequence[Exchange]) -> tuple[Records, Records]:
    """The basis sift of these exchanges, which make one block. Returns her and his sifted records."""
    matched = [(each.batch, each.match) for each in block if isinstance(each.match, Match)]
    hers = Records.join([match.records for _, match in matched])
    his = Records.join([batch.records.where(match.kept) for batch, match in matched])
    assert hers.in_z is not None
    assert his.in_z is not None
    differ = hers.in_z ^ his.in_z
    alice.hear_probes(differ, his.where(differ).bits)
    return hers.where(~differ), his.where(~differ)


def clicks_of(stamps: Stamps, bob: SideClicks) -> NDArray[np.int64]:
    """The place of the simulated click behind each stamp, in a run from stamp 0 with no restart."""
    order = np.argsort(bob.tags.times_ps, kind="stable")
    times_ps = bob.tags.times_ps[order]
    shown_ps = stamps.astype(np.int64) * TICK_PS + times_ps[0] + DISORDER_PS
    places: NDArray[np.int64] = order[np.searchsorted(times_ps[:-1] + np.diff(times_ps) // 2, shown_ps)]
    return places


def kept_share(run: LinkClicks, history: Sequence[Exchange]) -> float:
    """True pairs kept, over those in the whole run that an ideal clock and known delays put within the same window."""
    numbers, at_alice, at_bob = np.intersect1d(
        *(side.pairs[side.pairs != NO_PAIR] for side in (run.alice, run.bob)), return_indices=True
    )
    hers, his = (np.flatnonzero(side.pairs != NO_PAIR)[at] for side, at in ((run.alice, at_alice), (run.bob, at_bob)))
    windows_ps, window_ps, kept = np.zeros(len(numbers)), 0, 0
    for exchange in history:
        if isinstance(match := exchange.match, Match):
            if match.kept.count():
                places = clicks_of(exchange.batch.stamps[match.kept.to_array().view(bool)], run.bob)
                windows_ps[his >= (places[0] if kept else 0)] = window_ps
                kept += int(np.isin(run.bob.pairs[places], numbers).sum())
            window_ps = BatchRequest.from_bytes(match.timing).window_ps
    ideal = 2 * np.abs(run.alice.jitter_ps[hers] - run.bob.jitter_ps[his]) <= windows_ps
    return kept / max(1, int(ideal.sum()))
