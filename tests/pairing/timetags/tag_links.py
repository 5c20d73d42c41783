"""Simulated time-tag links for the tests of this folder."""

from dataclasses import dataclass, replace

import numpy as np

from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.pairing.timetags.alice import TimeTagAlice
from qkdpost.common.pairing.timetags.bob import TimeTagBob
from qkdpost.common.records.chunks import cut
from qkdpost.common.records.source import Match
from qkdpost.common.simulation.entangled import EntangledLink
from qkdpost.common.site.inputs import TimeTagSettings
from tests.support.time_tag_trial import exchanges

CHUNK = 50_000
# Fewer clicks for as many pairs, and one rate to scan: for the tests that are not about the search itself.
QUICK = TimeTagSettings(max_frequency_ppm=0.1)


def link(alice=None, bob=None, **changes):
    plain = EntangledLink()
    return replace(plain, alice=replace(plain.alice, **alice or {}), bob=replace(plain.bob, **bob or {}), **changes)


def quick_link(alice=None, bob=None, **changes):
    changes = {"singles_per_second": 2e4, "coincidence_share": 0.25} | changes
    return link(alice, {"frequency_ppm": 0.05, "wander_ppm": 0.02} | (bob or {}), **changes)


def runs_of(tags):
    """Chunks with their runs, as a feed has them."""
    cuts = [0, *(1 + np.flatnonzero(np.diff(tags.times_ps) < -(10**10))), len(tags.times_ps)]
    for run in range(len(cuts) - 1):
        for at in range(cuts[run], cuts[run + 1], CHUNK):
            yield run, cut(tags, at, min(at + CHUNK, cuts[run + 1]))


@dataclass
class Played:
    history: list
    alice: TimeTagAlice = None

    @property
    def matched(self):
        return [each for each in self.history if isinstance(each.match, Match)]

    @property
    def aborts(self):
        return [str(each.match) for each in self.history if not isinstance(each.match, Match)]

    @property
    def pairs(self):
        return sum(each.match.kept.count() for each in self.matched)

    @property
    def error_rate(self):
        errors = sifted = 0
        for each in self.matched:
            hers, his = each.match.records, each.batch.records.where(each.match.kept)
            same = ~(hers.in_z ^ his.in_z)
            errors, sifted = errors + ((hers.bits ^ his.bits) & same).count(), sifted + same.count()
        return errors / sifted


async def play(alice_tags, bob_tags, settings=QUICK, limit=2**21):
    alice = TimeTagAlice(FileFeed("time-tags", runs_of(alice_tags)), settings, 0.02, live=False)
    bob = TimeTagBob(FileFeed("time-tags", runs_of(bob_tags)), settings, live=False)
    return Played([each async for each in exchanges(alice, bob, limit=limit)], alice)
