"""Why a block gives no key, where Alice is the one to say."""

from dataclasses import replace

from qkdpost.alice.strategy import key_basis
from qkdpost.common.bb84 import bias_of
from qkdpost.common.planning.forecast import Forecaster
from qkdpost.common.protocol.block import Conditions
from qkdpost.common.protocol.premises import costliest, premises
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.security.counts import Counts, empty_basis_reason
from qkdpost.common.security.decoy import Decoy


def why_reconciling_failed(now: Conditions, failure: ReconciliationFailed) -> str:
    hardware, faults = now.evidence.seen(), []
    if hardware.ratio < 1:
        faults.append(f"an efficiency ratio of {hardware.ratio:.3g}")
    if hardware.dark:
        faults.append("excess dark counts")
    if hardware.splitters:
        faults.append("a biased splitter")
    if failure.error_rate is None or not faults:
        return str(failure)
    return f"{failure}; the block bears fewer errors because it pays for {' and '.join(faults)}"


def why_no_basis_is_kept(now: Conditions, counts: Counts, detections: int) -> str:
    """For a block that could give no net key even without errors."""
    analysis, costs, has_bases = now.terms.analysis, now.terms.costs, now.terms.records != "sifted"
    bits, errors = counts.n_x + counts.n_z, counts.errors_x + counts.errors_z
    if not bits:
        return "the bases never agreed, so the block has no sifted bits"
    if has_bases and not (counts.n_x and counts.n_z):
        return empty_basis_reason(counts)
    p_x, rate = bias_of(counts.n_x, counts.n_z) if has_bases else None, errors / bits
    facts = f"{bits:,} sifted bits with {errors:,} errors give no key"
    intensities = tuple((each.n_x, each.n_z) for each in counts.intensities)
    exact = analysis
    if isinstance(analysis, Decoy):
        exact = replace(analysis, laser=replace(analysis.laser, low=(), high=()))
    ideal = Forecaster(exact, costs, key_basis=key_basis(now)).forecast(counts.n_x, counts.n_z, rate, intensities)
    if ideal.net_bits > 0:
        kept = replace(counts, keep_x=ideal.keep_x, keep_z=ideal.keep_z)
        if cause := costliest(premises(now.evidence, kept, 0, 0)):
            return f"{facts}: {cause}"
    needed = Forecaster(analysis, costs, now.evidence.seen(), key_basis(now)).detections_needed(rate, p_x)
    if needed is None:
        return f"{facts}, and at an error rate of {rate:.1%} no longer block would"
    if needed <= detections and intensities:
        return (
            f"{facts}: the counts of the intensities show too few single photons, so the intensities are not as "
            "declared, dark counts swamp the decoys, or someone lets only pulses of several photons through"
        )
    if needed <= detections:
        return f"{facts}: these counts leave too few secret bits to repay the block"
    about = float(f"{needed:.2g}")
    return f"{facts}: the block is too short, and at this error rate a key needs about {about:,.0f} detections"
