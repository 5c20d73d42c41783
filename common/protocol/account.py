"""The account of one block: what it spent and leaked, its key length, and its failure probability."""

import time
from dataclasses import replace

from qkdpost.common.errors import BlockAborted
from qkdpost.common.link.channel import Channel
from qkdpost.common.pool.state import PoolState
from qkdpost.common.pool.transactions import INTERRUPTED
from qkdpost.common.protocol.evidence import Evidence
from qkdpost.common.protocol.premises import costliest, premises, surprises
from qkdpost.common.protocol.sifted import Sifted
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.reports import BlockReport, IntensityCounts, Premise
from qkdpost.common.security.budget import zeta_of
from qkdpost.common.security.counts import Counts, KeyLength, entropy, leak_reason

CLOSING_TAGS = 3  # Deposit, the key's hash in it, and Stored: they come after the account is drawn up
CLOSING_MESSAGE_BITS = 8 * 1024  # the most that either of those two messages may hash
MORE_BITS_IN_Z = "X is the key basis, and Z has far more sifted bits; key_basis = Z (--key-basis) may give more key"
WEAKER_PADS = "parities under pads from weaker security settings count as sent in the clear"
UNEQUAL_ERRORS = (
    "one bit value errs much more often than the other. The key pays for that as far as it shows in the share of "
    "ones; if a detector is noisier or less efficient than the others, declare it in security.imperfections"
)


class Account:
    def __init__(self, terms: Terms, channel: Channel, state: PoolState) -> None:
        self.report = BlockReport(
            block=channel.block,
            simulated=state.simulated,
            assumptions=terms.assumptions,
            parities_encrypted=terms.encrypts_parities,
        )
        self.evidence = Evidence(terms, state.party)
        self.hashes = 0  # verification tags
        self.hashed_bits = 0  # what they were taken of
        self.answer_bits = 0
        self.weaker_pad_bits = 0  # of parities and hashes whose pad was made under weaker settings
        self._terms = terms
        self._channel = channel
        self._start: float | None = None
        self._lengths: list[KeyLength] = []  # for the hardware as declared, and as seen

    def start_clock(self) -> None:
        self._start = self._start or time.monotonic()

    @property
    def forgery_probability(self) -> float:
        """Of any tag or verification of the block so far."""
        channel = self._channel
        return self._terms.tags.forgery(channel.messages + self.hashes, channel.hashed_bits + self.hashed_bits)

    def enter_sifted(self, sifted: Sifted) -> None:
        report = self.report
        report.sifted_bits = len(sifted.x.bits) + len(sifted.z.bits)
        if sifted.has_bases:
            report.n_x, report.n_z = len(sifted.x.bits), len(sifted.z.bits)
        report.intensities = [
            IntensityCounts(intensity=intensity, n_x=n_x, n_z=n_z)
            for intensity, n_x, n_z in zip(self._terms.intensities, sifted.x.sizes, sifted.z.sizes, strict=False)
        ]
        self.evidence.enter_detections(sifted.detections, report.sifted_bits)
        basis_is_auto = self._terms.intensities and self._terms.security.key_basis == "auto"
        if basis_is_auto and not self.evidence.favours_z and len(sifted.z.bits) > 2 * len(sifted.x.bits):
            report.warnings.append(MORE_BITS_IN_Z)

    def enter_parities(self, bits: int) -> None:
        self.report.parity_bits += bits

    def enter_answer(self, answer: bytes) -> None:
        self.report.round_trips += 1
        self.report.reconciliation_tag_bits += 2 * self._terms.tag_bits
        self.answer_bits += 8 * len(answer)

    def enter_errors(self, counts: Counts, are_unequal: bool) -> None:
        report = self.report
        declared = self._terms.security.imperfections
        if are_unequal and declared.efficiency_ratio is None and declared.excess_dark_probability is None:
            report.warnings.append(UNEQUAL_ERRORS)
        report.disclosed_bits = report.sifted_bits - counts.kept_bits
        report.errors = counts.errors_x + counts.errors_z
        report.error_rate = report.errors / report.sifted_bits if report.sifted_bits else None
        if report.n_x is not None:
            report.errors_x, report.errors_z = counts.errors_x, counts.errors_z
        for entry, each in zip(report.intensities, counts.intensities, strict=True):
            entry.errors_x, entry.errors_z = each.errors_x, each.errors_z
        kept_errors = (counts.errors_x if counts.keep_x else 0) + (counts.errors_z if counts.keep_z else 0)
        if kept_errors:
            least = counts.kept_bits * entropy(kept_errors / counts.kept_bits)
            report.f_total = (report.parity_bits + report.reconciliation_tag_bits) / least

    def key_length(self, counts: Counts) -> KeyLength:
        """l, from this side's own count of what became public. Raises BlockAborted if it is 0."""
        evidence = self.evidence
        clear_parity_bits = 0 if self._terms.encrypts_parities else self.report.parity_bits
        leaked_bits = clear_parity_bits
        if counts.intensities:
            # The paper's proof lets Eve know the error pattern. The decoy proofs do not, so all that Bob said of it
            # counts: his answers and his verdicts here, and his error counts in the analysis.
            leaked_bits += self.answer_bits + self.hashes
        counts = replace(counts, leaked_bits=leaked_bits)
        # ζ is proved for the declared hardware. What the block shows may only shorten that key.
        self._lengths = [
            self._terms.analysis.key_length(replace(counts, hardware=hardware))
            for hardware in dict.fromkeys([evidence.seen(), evidence.declared()])  # once, if they are equal
        ]
        length = min(self._lengths, key=lambda each: each.key_bits)
        findings_bits = evidence.published_bits + evidence.timing_bits
        key_bits = max(0, length.key_bits - findings_bits)

        self.report.rests_on = premises(evidence, counts, key_bits, clear_parity_bits)
        if not key_bits:
            raise BlockAborted(
                costliest(self.report.rests_on) or length.reason or leak_reason(findings_bits, length.key_bits)
            )
        self.report.warnings += surprises(self.report.rests_on)
        if paid_bits := min(key_bits, self.weaker_pad_bits):
            self.report.rests_on.append(Premise(item="pads", status="tested", detail=WEAKER_PADS, paid_bits=paid_bits))
            key_bits -= paid_bits
            if not key_bits:
                raise BlockAborted(f"no secret bits are left: {WEAKER_PADS}")
        return replace(length, key_bits=key_bits)

    def prepare_close(self, length: KeyLength) -> BlockReport:
        """After `key_length`. Limits the last messages, and gives the report as it will stand after the commit."""
        self._channel.max_hashed_bits = CLOSING_MESSAGE_BITS  # a longer forgery would be likelier to hold
        tags = self._terms.tags
        forgery = self.forgery_probability + tags.forgery(CLOSING_TAGS, 2 * CLOSING_MESSAGE_BITS + length.key_bits)
        if forgery > tags.allowed:
            raise BlockAborted("the block took more messages than its tags can vouch for within ζ")
        report, spent = self._draw_up(CLOSING_TAGS)
        report.forgery_probability = forgery
        report.epsilon, report.zeta = tags.epsilon_and_zeta(self._lengths, forgery, self._terms.timing_epsilon)
        if length.key_bits > spent:
            report.outcome, report.key_bits, report.net_bits = "key", length.key_bits, length.key_bits - spent
        else:
            report.salvaged_bits, report.lost_bits = length.key_bits, spent - length.key_bits
            cause = costliest(report.rests_on, report.lost_bits) or "it is too short, or has too many errors"
            report.reason = (
                f"the block's {length.key_bits:,} secret bits do not repay the {spent:,} that it cost: {cause}"
            )
        return report

    def aborted_report(self, reason: str = INTERRUPTED, error_rate: float | None = None) -> BlockReport:
        report, spent = self._draw_up(0)
        report.reason, report.lost_bits, report.forgery_probability = reason, spent, self.forgery_probability
        report.error_rate = error_rate if report.error_rate is None else report.error_rate
        # An aborted block counts the whole target: an attack on it might have gone unnoticed.
        report.epsilon, report.zeta = self._terms.budget.epsilon, zeta_of(self._terms.budget.epsilon)
        return report

    def _draw_up(self, tags_to_come: int) -> tuple[BlockReport, int]:
        report = self.report.model_copy(deep=True)
        report.finished_at = time.time()
        report.seconds = time.monotonic() - self._start if self._start else 0
        report.tag_bits = (self._channel.messages + self.hashes + tags_to_come) * self._terms.tag_bits
        return report, report.tag_bits + (report.parity_bits if report.parities_encrypted else 0)
