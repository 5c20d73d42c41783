"""What one block shows of the hardware, beside what the lab declared. Both sides end with the same.

Each side finds a part of it in its own records, and tells the other. docs/imperfections.md describes the tests.
"""

import math
from dataclasses import replace

from qkdpost.common.errors import BlockAborted, PeerFault
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.protocol.sifted import Detections
from qkdpost.common.protocol.terms import Terms
from qkdpost.common.records.source import AliceSource
from qkdpost.common.security.bias import PERCENT_BITS, percent_in_string
from qkdpost.common.security.hardware import Hardware, Splitter
from qkdpost.common.wire.link_pb2 import Findings

# If more of the pulses clicked, the records probably number the clicks and not the pulses.
MAX_CLICKING_SHARE = 0.4
SHARE_MARGIN = 3  # over sqrt(N); chance moves a share further once in 3e7 blocks


class Evidence:
    def __init__(self, terms: Terms, party: Party) -> None:
        self.terms = terms
        self.findings = {side: Findings() for side in Party}
        self.ratio_percent = 100
        """The efficiency ratio that the ones among the sifted bits show."""
        self._party, self._peer = party, party.peer
        self._declared = terms.security.imperfections
        self._stamps = range(0)
        self._detections: Detections | None = None
        self._total = self._sifted_bits = 0

    def enter_stamps(self, first: int, stop: int) -> None:
        self._stamps = range(self._stamps.start if self._stamps else first, stop)

    def enter_detections(self, detections: Detections | None, sifted_bits: int) -> None:
        """A sifted file does not say how many there were. Its bases must have agreed half of the time."""
        self._detections, self._sifted_bits = detections, sifted_bits
        self._total = 2 * sifted_bits if detections is None else detections.total
        if self._declared.excess_dark_probability and self._total > MAX_CLICKING_SHARE * len(self._stamps):
            raise BlockAborted(
                f"excess_dark_probability is for each pulse, and over {MAX_CLICKING_SHARE:.0%} of these clicked, so "
                "the records seem to number only the clicks; give each record its true pulse number"
            )
        if detections is not None:
            own = self.findings[self._party]
            if detections.multi_clicks:
                own.multi_clicks = detections.multi_clicks
            own.both_arms = any(detections.cross_clicks)
            if self._has_biased_splitter(self._party):
                own.cross_clicks.extend(detections.cross_clicks)

    def enter_source(self, source: AliceSource) -> None:
        self.ratio_percent = source.percent_by_pulse_number()
        found = Findings(
            source_percent=source.source_percent(), timing_leak=source.timing_leak(self.terms.timing_epsilon)
        )
        self.findings[Party.ALICE].MergeFrom(found)

    def enter_bits(self, alices: tuple[Bits, ...], bobs: tuple[Bits, ...]) -> None:
        """Of each basis. A noisy detector shows only in Bob's, before they are corrected."""
        # Excess dark counts in a share d of the detections lower the ratio by up to 2d, which Δ has paid for.
        allowed = math.ceil(100 * 2 * self._dark_share)
        percents = [*map(percent_in_string, alices), *(percent_in_string(bits) + allowed for bits in bobs)]
        self.ratio_percent = min(self.ratio_percent, *percents)

    def tell(self) -> Findings:
        """After the bits are entered. Bob has heard Alice by then."""
        own = self.findings[self._party]
        own.ones_percent = self.ratio_percent
        return own

    def hear(self, findings: Findings) -> None:
        self.findings[self._peer] = findings
        self.ratio_percent = min(self.ratio_percent, findings.ones_percent)
        is_alices, cross = self._peer is Party.ALICE, findings.cross_clicks
        fits = (
            findings.multi_clicks <= self._total
            and len(cross) == (2 if self._has_biased_splitter(self._peer) else 0)
            and all(count <= most for count, most in zip(cross, self._by_basis(self._party), strict=False))
            and max(findings.source_percent, findings.ones_percent) <= 100
            and findings.HasField("timing_leak") == (is_alices and self.terms.records == "time-tags")
            and 0 <= findings.timing_leak <= 1
        )
        if not fits:
            raise PeerFault("the peer's findings do not fit the block")

    @property
    def source_percent(self) -> int | None:
        alices = self.findings[Party.ALICE]
        return alices.source_percent if alices.HasField("source_percent") else None

    @property
    def source_ratio(self) -> float:
        """As declared, or as found before loss if that is less."""
        declared, percent = self._declared.source_ratio or 1, self.source_percent
        return percent / 100 if percent is not None and percent < _percent(declared) else declared

    @property
    def timing_leak(self) -> float:
        return self.findings[Party.ALICE].timing_leak

    @property
    def timing_bits(self) -> int:
        """All of it may concern the basis that is kept."""
        return math.ceil(self.timing_leak * self._sifted_bits)

    @property
    def published_bits(self) -> int:
        """The most that all this tells Eve of the bits. The timing leak is bounded from probes, which make no key."""
        # `unequal_errors`; whether Bob's percentage is lower; and whether each side had multiple and cross clicks.
        flags = 2 if self._detections is None else 6
        percents = len({each.ones_percent for each in self.findings.values()})
        if self.source_percent is not None:
            percents += 1
        counts = sum(each.HasField("multi_clicks") + len(each.cross_clicks) for each in self.findings.values())
        return flags + PERCENT_BITS * percents + math.ceil(counts * math.log2(self._total + 1))

    @property
    def favours_z(self) -> bool:
        """Whether Alice chose Z more often than X, beyond chance."""
        return self._x_share(Party.ALICE) < 0.5 - self._margin

    def declared(self) -> Hardware:
        """The lab's word, with this block's counts."""
        multi_clicks = None
        if self._detections is not None:
            multi_clicks = min(self._total, sum(each.multi_clicks for each in self.findings.values()))
        hardware = self._declared.hardware(self._total, multi_clicks, len(self._stamps))
        shares = {side: self._declared_share(side) for side in Party}
        splitters = tuple(self._splitter(side, share) for side, share in shares.items() if share not in (None, 0.5))
        return replace(hardware, splitters=splitters)

    def seen(self) -> Hardware:
        """The same, made worse wherever the block contradicts it."""
        hardware = self.declared()
        source_ratio = self.source_ratio
        if self.ratio_percent < _percent(hardware.receiver_ratio * source_ratio):
            # The sifted bits cannot tell the detectors from the source, and a biased source costs more.
            source_ratio = self.ratio_percent / 100 / hardware.receiver_ratio
        splitters = tuple(
            self._splitter(side, self._declared_share(side) if self._bases_fit(side) else None)
            for side in Party
            if self._has_biased_splitter(side)
        )
        alice_x = self._x_share(Party.ALICE)
        return replace(
            hardware,
            source_ratio=source_ratio,
            detectors=4 if any(each.both_arms for each in self.findings.values()) else hardware.detectors,
            splitters=splitters,
            alice_x=max(hardware.alice_x, alice_x - self._margin),
            alice_z=max(hardware.alice_z, 1 - alice_x - self._margin),
        )

    def is_passive(self, side: Party) -> bool:
        """Whether a beam splitter is known to choose its bases."""
        return self._detections is not None and (self.findings[side].both_arms or bool(self._declared_share(side)))

    def _declared_share(self, side: Party) -> float | None:
        has_detectors = side is Party.BOB or self.terms.security.source == "entangled"
        return self._declared.splitter_x_share if has_detectors else None

    def _has_biased_splitter(self, side: Party) -> bool:
        return self.is_passive(side) and (self._declared_share(side) not in (None, 0.5) or not self._bases_fit(side))

    def _bases_fit(self, side: Party) -> bool:
        """Whether its bases fit the declared splitter, or else an even one, and the declared efficiency ratio."""
        q_x, r = self._declared_share(side) or 0.5, self._declared.efficiency_ratio or 1
        margin = self._margin
        if q_x != 0.5:  # Dark counts and clicks in both arms do not follow the splitter.
            margin += self._dark_share + sum(self.findings[side].cross_clicks) / self._total
        least, most = r * q_x / (r * q_x + 1 - q_x), q_x / (q_x + r * (1 - q_x))
        return least - margin <= self._x_share(side) <= most + margin

    def _splitter(self, side: Party, x_share: float | None) -> Splitter:
        detections = self._by_basis(side.peer)
        unrecorded = self._declared.hardware(self._total).unrecorded
        cross_x, cross_z = (count + unrecorded for count in self.findings[side].cross_clicks or (0, 0))
        return Splitter(x_share, cross_x, cross_z, *detections)

    def _by_basis(self, side: Party) -> tuple[int, int]:
        """The detections in which it announced X, and Z."""
        if self._detections is None:
            return self._total // 2, self._total // 2
        in_x = self._detections.own_x if side is self._party else self._detections.peer_x
        return in_x, self._total - in_x

    def _x_share(self, side: Party) -> float:
        return self._by_basis(side)[0] / self._total

    @property
    def _dark_share(self) -> float:
        """Of the detections: about the most that the declared Δ adds in four detectors."""
        return 4 * (self._declared.excess_dark_probability or 0) * len(self._stamps) / self._total

    @property
    def _margin(self) -> float:
        return SHARE_MARGIN / math.sqrt(self._total)


def _percent(ratio: float) -> int:
    """Rounded down, as a test's result is. The small term keeps 0.29 from becoming 28."""
    return math.floor(100 * ratio + 1e-9)
