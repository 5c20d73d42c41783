"""Alice's choices for a block. Which bases make key never rests on this block's bits or errors."""

import os
from dataclasses import replace

from qkdpost.common.bb84 import KeyBasis
from qkdpost.common.planning.block_size import MIN_BLOCK_TAGS
from qkdpost.common.planning.costs import FIXED_TAGS, Costs
from qkdpost.common.planning.forecast import Forecast, Forecaster
from qkdpost.common.protocol.block import VERIFICATIONS, Conditions
from qkdpost.common.protocol.sifted import Sifted
from qkdpost.common.security.hardware import Hardware
from qkdpost.common.wire.link_pb2 import Strategy

FULL_SHARE = 0.98  # where some clicks have no partner, the last few would take many batches
MAX_BATCHES = 4096
MAX_BATCHES_UNMATCHED = 16
MAX_ROUND_TRIPS = 2000


def is_full(now: Conditions, size: int, detections: int, batches: int, clicks: int) -> bool:
    """A block also ends early rather than spend too many tags, or too much of ζ, on its key sift."""
    return (
        detections >= size * (1 if detections == clicks else FULL_SHARE)
        or batches >= (MAX_BATCHES if detections else MAX_BATCHES_UNMATCHED)
        or now.spare_tags < MIN_BLOCK_TAGS // 2 + batches
        or now.forgery_probability > now.terms.tags.allowed / 2
    )


def choose(now: Conditions, sifted: Sifted) -> Strategy:
    terms = now.terms
    # A quarter of the tags is left for the next key sift.
    max_round_trips = max(1, min(MAX_ROUND_TRIPS, (now.spare_tags - FIXED_TAGS) * 3 // 4))
    costs = replace(terms.costs, round_trip_ms=now.round_trip_ms, max_round_trips=max_round_trips)
    expected = _forecast(now, sifted, costs)
    hash_bits = (VERIFICATIONS + 1) * terms.tag_bits
    return Strategy(
        keep_x=expected.keep_x,
        keep_z=expected.keep_z,
        disclosed=sifted.string(not expected.keep_x, not expected.keep_z).to_bytes(),
        method=terms.method,
        expected_error_rate=now.expected_error_rate,
        hopeless_error_rate=expected.hopeless_error_rate,
        round_trip_ms=now.round_trip_ms,
        max_parity_bits=max(0, now.parity_pad_bits - hash_bits) if terms.encrypts_parities else 2**40,
        max_round_trips=max_round_trips,
        shuffle_seed=os.urandom(16),
    )


def _forecast(now: Conditions, sifted: Sifted, costs: Costs) -> Forecast:
    """What her bits show of the hardware only tells her when to give up, so that no parities are spent in vain."""
    evidence, n_x, n_z = now.evidence, len(sifted.x.bits), len(sifted.z.bits)
    intensities = tuple(zip(sifted.x.sizes, sifted.z.sizes, strict=True)) if sifted.x.intensities else ()

    def cost(bits: int, rate: float) -> float:
        return costs(bits, rate) + evidence.timing_bits

    def forecast_for(hardware: Hardware) -> Forecast:
        forecaster = Forecaster(now.terms.analysis, cost, hardware, key_basis(now))
        return forecaster.forecast(n_x, n_z, now.expected_error_rate, intensities)

    declared = forecast_for(evidence.declared())
    if evidence.seen() == evidence.declared():
        return declared
    seen = forecast_for(evidence.seen())
    if not (seen.keep_x or seen.keep_z):
        return seen
    return replace(declared, hopeless_error_rate=min(declared.hopeless_error_rate, seen.hopeless_error_rate))


def key_basis(now: Conditions) -> KeyBasis:
    """A decoy link keeps Z by itself only where Alice favours it: more bits in Z may be Eve's doing."""
    if now.terms.security.key_basis == "auto" and not now.evidence.favours_z:
        return "X"
    return now.terms.security.key_basis
