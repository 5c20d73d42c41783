"""Generators that loop, and intensities that are not sent as declared."""

import numpy as np
import pytest

from qkdpost.common.errors import BlockAborted
from qkdpost.common.ingest.file_feed import FileFeed
from qkdpost.common.ingest.fingerprints import FINE, fingerprint
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pairing.pulses.alice import PulseAlice
from qkdpost.common.pairing.pulses.bob import PulseBob
from qkdpost.common.records.chunks import Dense, Records, Sparse, cut, record_count
from qkdpost.common.records.clicks import as_sparse, lookup
from qkdpost.common.records.loops import find_loops
from qkdpost.common.records.order import picked

PULSES = 2_000_000
DECLARED = (0.7, 0.2, 0.1)


def clicks_at(rng, count, probability):
    return np.cumsum(rng.geometric(probability, count)).astype(np.uint64)


def transmitter(shares=DECLARED, **periods):
    rng = np.random.default_rng(1)
    bits, bases = (np.resize(rng.integers(2, size=periods.get(name, PULSES)), PULSES) for name in ("bits", "bases"))
    if periods.get("bases") == 2:
        bases = np.arange(PULSES) % 2
    levels = rng.choice(len(shares), PULSES, p=shares)
    if "intensities" in periods:
        levels = np.resize([0, 0, 1, 0, 0, 2, 1, 0, 0, 0], PULSES)
    masks = tuple(Bits.from_array(levels == level) for level in range(len(shares)))
    sent = Dense(0, Records(Bits.from_array(bits), Bits.from_array(bases), masks))
    clicked = np.flatnonzero(rng.random(PULSES) < np.array([0.03, 0.008, 0.001])[levels]).astype(np.uint64)
    return sent, lookup(sent, clicked)


async def blocks(hers, his, declared=DECLARED, count=1, step=2**18):
    """Both sides' reasons for refusing each block."""
    pieces = [(0, cut(hers, at, at + step)) for at in range(0, record_count(hers), step)]
    alice = PulseAlice(FileFeed("pulses", pieces), declared)
    bob = PulseBob(FileFeed("pulses", [(0, Sparse(his.pulses, his.detectors))]), file_run=0)
    next_stamp, verdicts = 0, []
    for _ in range(count):
        alice.begin_block()
        bob.begin_block()
        for _ in range(4):
            batch = await bob.read(next_stamp, len(his.pulses) // (4 * count), 0.5)
            await bob.erase(next_stamp := int(batch.stamps[-1]) + 1)
            match = await alice.match(batch.stamps, batch.timing, 0.5)
            await bob.hear(batch, match.kept, match.timing)
        verdicts.append("")
        for side in (alice, bob):
            try:
                await side.check_block()
            except BlockAborted as refusal:
                verdicts[-1] += str(refusal)
    return verdicts


@pytest.mark.parametrize("listed", ["every pulse", "clicks"])
@pytest.mark.parametrize(
    "periods",
    [{"bits": 1000}, {"bases": 2}, {"intensities": 10}, *({"bits": n, "bases": n} for n in (1000, 1023, 4096))],
    ids=str,
)
async def test_a_loop_is_refused_in_every_block_by_column_and_period(periods, listed):
    sent, clicks = transmitter(**periods)
    for verdict in await blocks(clicks if listed == "clicks" else sent, clicks, count=2, step=2**20):
        for name, column in (("bits", "bits"), ("bases", "bases"), ("intensities", "choices of intensity 1")):
            assert (f"Alice's {column} repeat" in verdict) == (name in periods)
            assert name not in periods or f"Alice's {column} repeat with a period of {periods[name]:,} " in verdict
        assert ("Bob's bases repeat" in verdict) == ("bases" in periods)


@pytest.mark.parametrize(
    ("period", "clicking", "share"),
    [
        *((period, 0.02, 0.5) for period in (3, 127, 257, 50_021, 2**16, 10**6, 2**23 - 1)),
        *((period, 1, 0.5) for period in (2, 65_521, 2**17 - 1)),
        *((period, 1e-3, 0.5) for period in (1000, 60_001, 2**24)),
        (40_009, 0.02, 0.03),
        (2**20 - 1, 0.02, 0.9),
    ],
)
def test_periods_are_found_at_any_loss_and_bias(period, clicking, share):
    rng = np.random.default_rng(period)
    pulses = clicks_at(rng, 400_000, clicking)
    pattern = rng.random(period, np.float32) < share
    pattern[:2] = True, False
    assert find_loops(pulses, {"it": Bits.from_array(pattern[pulses % period])}) == {"it": period}


@pytest.mark.parametrize("part", [slice(60_000), slice(-60_000, None)])
def test_a_loop_that_begins_or_ends_on_the_way_is_found(part):
    rng = np.random.default_rng(2)
    pulses, values = clicks_at(rng, 300_000, 0.02), rng.integers(2, size=300_000)
    values[part] = rng.integers(2, size=5000)[pulses[part] % 5000]
    assert find_loops(pulses, {"it": Bits.from_array(values)}) == {"it": 5000}


@pytest.mark.parametrize("clicking", [1, 0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("count", [1, 300, 200_000])
def test_bias_drift_afterpulses_and_dead_time_are_no_loop(count, clicking):
    rng = np.random.default_rng(count)
    gaps, fair = rng.geometric(clicking, count), rng.random(count) < 0.5
    late = rng.random(count) < 0.2
    gaps[late] = rng.integers(1, 4, late.sum())
    cause = np.maximum.accumulate(np.where(late, 0, np.arange(count)))
    columns = {share: rng.random(count) < share for share in (0, 1e-4, 0.03, 0.5, 0.99)} | {
        "drift": rng.random(count) < np.linspace(0.35, 0.65, count),
        "afterpulses": fair[cause],
        "dead time": fair[cause] ^ ((np.arange(count) - cause) % 2 == 1),
    }
    pulses = np.cumsum(gaps).astype(np.uint64)
    assert not find_loops(pulses, {name: Bits.from_array(column) for name, column in columns.items()})


@pytest.mark.parametrize("form", ["dense", "numbered"])
async def test_intensities_that_are_not_sent_as_declared_are_refused(form):
    sent, clicks = transmitter((0.71, 0.19, 0.1))
    for verdict in await blocks(sent if form == "dense" else as_sparse(sent), clicks, count=2):
        assert "declares [0.7, 0.2, 0.1]" in verdict
        seen = verdict.split("shares [")[1].split("]")[0].split(",")
        assert list(map(float, seen)) == pytest.approx([0.71, 0.19, 0.1], abs=0.002)


@pytest.mark.parametrize("declared", [DECLARED, (0.8, 0.2)])
async def test_honest_records_pass_also_where_only_clicks_are_listed(declared):
    sent, clicks = transmitter(declared)
    renumbered = Sparse(np.arange(len(clicks.pulses), dtype=np.uint64), clicks.detectors, clicks.intensities)
    for hers, his in ((sent, clicks), (as_sparse(sent), clicks), (clicks, clicks), (renumbered, renumbered)):
        assert await blocks(hers, his, declared) == [""]


async def alice_after(hers, his):
    alice = PulseAlice(FileFeed("pulses", [(0, hers)]))
    bob = PulseBob(FileFeed("pulses", [(0, his)]), file_run=0)
    batch = await bob.read(0, len(his.pulses), 0.5)
    await alice.match(batch.stamps, batch.timing, 0.5)
    return alice


@pytest.mark.parametrize(
    ("ones_x", "ones_z", "percent"), [(0.5, 0.5, 100), (0.25, 0.25, 33), (0.5, 0.6, 67), ([0.4, 0.6], 0.5, 67)]
)
async def test_a_biased_source_is_seen_before_a_loss_that_evens_it_out(ones_x, ones_z, percent):
    rng = np.random.default_rng(2)
    in_z = rng.integers(2, size=PULSES)
    share = np.where(in_z, ones_z, np.repeat(ones_x, PULSES // np.size(ones_x)))
    bits = rng.random(PULSES) < share
    sent = Dense(0, Records(Bits.from_array(bits), Bits.from_array(in_z)))
    clicks = lookup(sent, np.flatnonzero(rng.random(PULSES) < 0.01 * np.where(bits, 1 - share, share)).astype("u8"))
    assert (await alice_after(sent, clicks)).source_percent() == pytest.approx(percent, abs=1)
    unflagged = picked(as_sparse(sent), rng.random(PULSES) < 0.9)
    assert (await alice_after(unflagged, clicks)).source_percent() == pytest.approx(percent, abs=2)
    assert (await alice_after(clicks, clicks)).source_percent() is None


@pytest.mark.parametrize(("shares", "percent"), [([0.5], 100), ([0.8, 0.2], 27), ([0.5] * 6 + [0.75], 38)])
async def test_a_bias_that_goes_with_the_pulse_number_is_seen_through_loss(shares, percent):
    rng = np.random.default_rng(3)
    pulses = clicks_at(rng, 100_000, 0.01)
    bits = rng.random(len(pulses)) < np.array(shares)[pulses % len(shares)]
    clicks = Sparse(pulses, (1 << (2 * rng.integers(2, size=len(pulses)) + bits)).astype(np.uint8))
    assert (await alice_after(clicks, clicks)).percent_by_pulse_number() == pytest.approx(percent, abs=3)


@pytest.mark.parametrize("with_bases", [False, True])
def test_raw_bits_are_hashed_only_by_whole_windows(with_bases):
    def hashes(count):
        bits = Bits.from_array(np.random.default_rng(3).integers(2, size=count))
        chunk = Dense(0, Records(bits, Bits.zeros(count) if with_bases else None))
        return sum(map(len, fingerprint(chunk, Bits.zeros(0), FINE, is_start=True).tiers))

    assert hashes(64) == hashes(512) == 0 < hashes(513)
