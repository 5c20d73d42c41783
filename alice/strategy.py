"""Alice's choices for a block. Which bases make key never rests on this block's bits or errors."""

import asyncio
import math
import os
from dataclasses import replace

from common.pool.state import Lane
from common.protocol import pacing
from common.protocol.block import VERIFICATIONS, Block
from common.protocol.costs import FIXED_TAGS, Costs
from common.protocol.premises import costliest, premises
from common.protocol.sifted import Sifted
from common.reconcile.interface import ReconciliationFailed
from common.security.analysis import Analysis
from common.security.counts import Counts
from common.security.decoy import Decoy
from common.security.hardware import Hardware
from common.security.outlook import Outlook, detections_needed, outlook
from common.wire.link_pb2 import Strategy

FULL_SHARE = 0.98  # where some clicks have no partner, the last few would take many batches
MAX_BATCHES = 4096
MAX_BATCHES_UNMATCHED = 16
MAX_ROUND_TRIPS = 2000


def is_full(block: Block, batches: int, clicks: int) -> bool:
    """A block also ends early rather than spend too many tags, or too much of ε, on its key sift."""
    detections = block.report.detections
    return (
        detections >= block.extent.detections * (1 if detections == clicks else FULL_SHARE)
        or batches >= (MAX_BATCHES if detections else MAX_BATCHES_UNMATCHED)
        or pacing.spare_tags(block.line.levels(), block.terms.tag_bits) < pacing.MIN_BLOCK_TAGS // 2 + batches
        or block.account.forgery_probability > block.terms.budget.tags / 2
    )


async def choose(block: Block, sifted: Sifted) -> Strategy:
    terms, levels = block.terms, block.line.levels()
    spare_tags = pacing.spare_tags(levels, terms.tag_bits) - FIXED_TAGS
    max_round_trips = max(1, min(MAX_ROUND_TRIPS, spare_tags * 3 // 4))  # the rest is for the next key sift
    costs = Costs(terms.tag_bits, terms.method, int(1000 * block.line.round_trip_seconds), max_round_trips)
    error_rate = block.side.sizer.error_rate(block.pool.state)
    view = await asyncio.to_thread(_outlook, block, sifted, error_rate, costs)
    hash_bits = (VERIFICATIONS + 1) * terms.tag_bits
    return Strategy(
        keep_x=view.keep_x,
        keep_z=view.keep_z,
        disclosed=sifted.string(not view.keep_x, not view.keep_z).to_bytes(),
        method=terms.method,
        expected_error_rate=error_rate,
        hopeless_error_rate=view.hopeless_error_rate,
        round_trip_ms=costs.round_trip_ms,
        max_parity_bits=max(0, levels[Lane.PARITIES] - hash_bits) if terms.encrypts_parities else 2**40,
        max_round_trips=max_round_trips,
        shuffle_seed=os.urandom(16),
    )


def _outlook(block: Block, sifted: Sifted, error_rate: float, costs: Costs) -> Outlook:
    """What her bits show of the hardware only tells her when to give up, so that no parities are spent in vain."""
    evidence, analysis = block.evidence, _analysis(block)
    intensities = tuple((each.n_x, each.n_z) for each in block.report.intensities)

    def cost(bits: int, rate: float) -> float:
        return costs(bits, rate) + evidence.timing_bits

    def view(hardware: Hardware) -> Outlook:
        return outlook(analysis, len(sifted.x.bits), len(sifted.z.bits), error_rate, cost, intensities, hardware)

    declared = view(evidence.declared())
    if evidence.seen() == evidence.declared():
        return declared
    seen = view(evidence.seen())
    if not (seen.keep_x or seen.keep_z):
        return seen
    return replace(declared, hopeless_error_rate=min(declared.hopeless_error_rate, seen.hopeless_error_rate))


def _analysis(block: Block) -> Analysis:
    """A decoy link keeps Z by itself only where Alice favours it: more bits in Z may be Eve's doing."""
    analysis = block.terms.analysis
    if isinstance(analysis, Decoy) and analysis.key_basis == "auto" and not block.evidence.favours_z:
        return replace(analysis, key_basis="X")
    return analysis


def why_reconciling_failed(block: Block, failure: ReconciliationFailed) -> str:
    hardware, faults = block.evidence.seen(), []
    if hardware.ratio < 1:
        faults.append(f"an efficiency ratio of {hardware.ratio:.3g}")
    if hardware.dark:
        faults.append("excess dark counts")
    if hardware.splitters:
        faults.append("a biased splitter")
    if failure.error_rate is None or not faults:
        return str(failure)
    return f"{failure}; the block bears fewer errors because it pays for {' and '.join(faults)}"


def why_too_short(block: Block, counts: Counts) -> str:
    """For a block that could give no net key even without errors."""
    report, terms, analysis = block.report, block.terms, _analysis(block)
    if not report.sifted_bits:
        return "the bases never agreed, so the block has no sifted bits"
    if report.n_x == 0 or report.n_z == 0:
        empty, other = ("Z", "X") if report.n_x else ("X", "Z")
        return f"the {empty} basis is empty, so nothing bounds the phase errors of the {other} basis"
    p_x = 1 / (1 + math.sqrt(report.n_z / report.n_x)) if report.n_x and report.n_z else None
    rate, costs = report.error_rate or 0, Costs(terms.tag_bits, terms.method)
    facts = f"{report.sifted_bits:,} sifted bits with {report.errors:,} errors give no key"
    intensities = tuple((each.n_x, each.n_z) for each in counts.intensities)
    exact = replace(analysis, low=(), high=()) if isinstance(analysis, Decoy) else analysis
    ideal = outlook(exact, counts.n_x, counts.n_z, rate, costs, intensities)
    if ideal.net_bits > 0:
        kept = replace(counts, keep_x=ideal.keep_x, keep_z=ideal.keep_z)
        if cause := costliest(premises(block.evidence, kept, 0, 0)):
            return f"{facts}: {cause}"
    needed = detections_needed(analysis, rate, costs, p_x, block.evidence.seen())
    if needed is None:
        return f"{facts}, and at an error rate of {rate:.1%} no longer block would"
    if needed <= report.detections and report.intensities:
        return (
            f"{facts}: the counts of the intensities show too few single photons, so the intensities are not as "
            "declared, dark counts swamp the decoys, or someone lets only pulses of several photons through"
        )
    if needed <= report.detections:
        return f"{facts}: these counts leave too few secret bits to repay the block"
    about = float(f"{needed:.2g}")
    return f"{facts}: the block is too short, and at this error rate a key needs about {about:,.0f} detections"
