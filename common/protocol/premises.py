"""What a block's ζ rests on, item by item, and the bits paid for each. It explains l, and has no part in sizing it.

The imperfections are added to ideal hardware one at a time, and each is charged what l loses at its turn.
"""

import math
from dataclasses import replace
from functools import cache

from qkdpost.common.party import Party
from qkdpost.common.protocol.evidence import Evidence
from qkdpost.common.reports import Premise
from qkdpost.common.security.analysis import Analysis
from qkdpost.common.security.counts import Counts, KeyLength
from qkdpost.common.security.decoy import Decoy, DecoyLength
from qkdpost.common.security.hardware import Hardware
from qkdpost.common.site.imperfections import ASSUMED_MULTI_CLICK_SHARE

_SOURCES = {"single-photon": "single photons", "entangled": "entangled pairs", "decoy": "a laser with decoy states"}
_PAID_ON_IDEAL_HARDWARE = ("source", "phase errors", "published findings")


def premises(evidence: Evidence, counts: Counts, key_bits: int, clear_parity_bits: int) -> list[Premise]:
    """The paid bits add up to the kept bits, less `key_bits` and the parities that were sent in the clear."""
    left = max(key_bits, counts.kept_bits - clear_parity_bits)
    steps = _steps(evidence, counts, clear_parity_bits)
    for premise, bits in steps:
        premise.paid_bits = left - min(left, max(bits, key_bits))
        left -= premise.paid_bits
    published = Premise(
        item="published findings",
        status="tested",
        detail="what the two sides told each other of their hardware",
        paid_bits=left - key_bits,
    )
    return [*(premise for premise, _ in steps), published, *_unpaid(evidence)]


def costliest(rests_on: list[Premise], lacking_bits: int = 0) -> str:
    """For a block without key: the imperfection that cost the most, if ideal hardware would have made up the lack."""
    imperfections = [each for each in rests_on if each.item not in _PAID_ON_IDEAL_HARDWARE]
    if (paid_bits := sum(each.paid_bits for each in imperfections)) <= lacking_bits:
        return ""
    worst = max(imperfections, key=lambda each: each.paid_bits)
    return (
        f"imperfect hardware costs {paid_bits:,} secret bits, of which {worst.paid_bits:,} go to the {worst.item} "
        f"({worst.detail})"
    )


def surprises(rests_on: list[Premise]) -> list[str]:
    """Warnings of what cost key and was not declared."""
    return [
        f"the key paid {each.paid_bits:,} bits for the {each.item}: {each.detail}"
        for each in rests_on
        if each.status == "tested" and each.paid_bits and each.item in ("source bias", "share of ones", "basis choice")
    ]


def _steps(evidence: Evidence, counts: Counts, clear_parity_bits: int) -> list[tuple[Premise, int]]:
    """Each premise, with l once it and all before it are paid for."""
    analysis = ideal_analysis = evidence.terms.analysis
    if isinstance(analysis, Decoy):
        ideal_analysis = replace(analysis, laser=replace(analysis.laser, low=(), high=()))

    @cache
    def length(analysis: Analysis, hardware: Hardware) -> KeyLength:
        return analysis.key_length(replace(counts, hardware=hardware))

    seen = evidence.seen()
    hardware = replace(seen, receiver_ratio=1, source_ratio=1, dark=0, splitters=(), multi_clicks=0, unrecorded=0)
    ideal = length(ideal_analysis, hardware)
    usable_bits = counts.kept_bits
    if isinstance(ideal, DecoyLength):
        usable_bits = math.floor(ideal.photons.s_x0 + ideal.photons.s_x1)
    steps = [(_source(evidence), usable_bits - clear_parity_bits), (_phase_errors(ideal), ideal.key_bits)]

    def add(premise: Premise, worse: Hardware) -> Hardware:
        steps.append((premise, length(analysis, worse).key_bits))
        return worse

    if isinstance(analysis, Decoy):
        add(_intensities(analysis), hardware)
    hardware = add(_source_bias(evidence), replace(hardware, source_ratio=evidence.source_ratio))
    hardware = add(_efficiencies(evidence), replace(hardware, receiver_ratio=seen.receiver_ratio))
    hardware = add(_ones(evidence), replace(hardware, source_ratio=seen.source_ratio))
    hardware = add(
        _multi_clicks(evidence), replace(hardware, multi_clicks=seen.multi_clicks, unrecorded=seen.unrecorded)
    )
    hardware = add(_dark_counts(evidence), replace(hardware, dark=seen.dark))
    add(_basis_choice(evidence, seen), seen)
    if evidence.terms.records == "time-tags":
        detail = (
            f"the time tags tell at most {evidence.timing_leak:.2%} of each bit, if every detector has the jitter "
            "that Alice's time_tags.jitter_ps declares or assumes"
        )
        left = max(0, steps[-1][1] - evidence.timing_bits)
        steps.append((Premise(item="timing", status="tested", detail=detail), left))
    return steps


def _source(evidence: Evidence) -> Premise:
    security = evidence.terms.security
    is_assumed = security.source is None or security.source_is_assumed
    detail = _SOURCES[security.source or "single-photon"]
    return Premise(item="source", status="assumed" if is_assumed else "declared", detail=detail)


def _phase_errors(ideal: KeyLength) -> Premise:
    rate = max(ideal.phase_error_rate_x or 0, ideal.phase_error_rate_z or 0)
    return Premise(item="phase errors", status="tested", detail=f"at most {rate:.2%} on ideal hardware")


def _intensities(analysis: Decoy) -> Premise:
    laser = analysis.laser
    if laser.is_exact:
        return Premise(item="intensities", status="assumed", detail="every pulse has exactly its declared one")
    ranges = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in zip(laser.low, laser.high, strict=True))
    return Premise(item="intensities", status="declared", detail=ranges)


def _source_bias(evidence: Evidence) -> Premise:
    declared, ratio = evidence.terms.security.imperfections.source_ratio, evidence.source_ratio
    detail = f"a ratio of {ratio:g}"
    if evidence.source_percent is not None and ratio != declared:
        return Premise(item="source bias", status="tested", detail=f"{detail}, before loss")
    if declared is not None:
        return Premise(item="source bias", status="declared", detail=detail)
    return Premise(item="source bias", status="assumed", detail="none that loss could hide")


def _efficiencies(evidence: Evidence) -> Premise:
    ratio = evidence.terms.security.imperfections.efficiency_ratio
    if ratio is None:
        return Premise(item="detector efficiencies", status="assumed", detail="equal, but for what the ones show")
    return Premise(item="detector efficiencies", status="declared", detail=f"a ratio of {ratio:g}")


def _ones(evidence: Evidence) -> Premise:
    percent = evidence.ratio_percent
    detail = "no bias is seen" if percent == 100 else f"the sifted bits show an efficiency ratio of {percent / 100:g}"
    return Premise(item="share of ones", status="tested", detail=detail)


def _multi_clicks(evidence: Evidence) -> Premise:
    share, item = evidence.terms.security.imperfections.multi_click_share, "multiple clicks"
    if share is not None:
        return Premise(item=item, status="declared", detail=f"the records lack at most {share:g} for each detection")
    if evidence.terms.records == "sifted":
        detail = f"at most {ASSUMED_MULTI_CLICK_SHARE:g} of the detections, each with a random bit"
        return Premise(item=item, status="assumed", detail=detail)
    if counted := sum(each.multi_clicks for each in evidence.findings.values()):
        return Premise(item=item, status="tested", detail=f"{counted:,} in the records")
    return Premise(item=item, status="assumed", detail="the records show them all")


def _dark_counts(evidence: Evidence) -> Premise:
    dark = evidence.terms.security.imperfections.excess_dark_probability
    if dark is None:
        return Premise(item="dark counts", status="assumed", detail="equal in all detectors")
    return Premise(item="dark counts", status="declared", detail=f"an excess of at most {dark:g} a pulse")


def _basis_choice(evidence: Evidence, seen: Hardware) -> Premise:
    share, item = evidence.terms.security.imperfections.splitter_x_share, "basis choice"
    if evidence.terms.records == "sifted":
        return Premise(item=item, status="assumed", detail="both bases were equally likely")
    if any(splitter.x_share is None for splitter in seen.splitters):
        against = "that is not declared" if share is None else f"whose X share is not the declared {share:g}"
        return Premise(item=item, status="tested", detail=f"the clicks show a biased passive splitter {against}")
    if share is not None:
        return Premise(item=item, status="declared", detail=f"a passive splitter that sends {share:g} to X")
    if evidence.is_passive(Party.BOB):
        return Premise(item=item, status="tested", detail="an even passive splitter")
    return Premise(item=item, status="assumed", detail="active, or by an even splitter: no click is in both bases")


def _unpaid(evidence: Evidence) -> list[Premise]:
    details = {"side channels": "no blinding, detector memory, flawed states or known random numbers"}
    if evidence.terms.security.bound == "published":
        details["published bound"] = "it can fail more often than it claims; imperfections are paid by the strict one"
    return [Premise(item=item, status="assumed", detail=detail) for item, detail in details.items()]
