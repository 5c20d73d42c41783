"""One side's sifted bits, with X and Z apart. Where the bases were not recorded, all count as X."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from qkdpost.common.errors import PeerFault
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records.chunks import Records
from qkdpost.common.security.counts import Counts

SPECIMEN_BITS = 400  # of each basis: enough to tell 4% errors from 25%, 50% and 100%


@dataclass(frozen=True)
class Basis:
    bits: Bits
    intensities: tuple[Bits, ...] = ()

    def count(self, flags: Bits) -> list[int]:
        """The ones of `flags`: in all, or on a decoy link for each intensity."""
        return [(flags & mask).count() for mask in self.intensities] or [flags.count()]

    @property
    def sizes(self) -> list[int]:
        return [mask.count() for mask in self.intensities] or [len(self.bits)]

    @property
    def specimen(self) -> Bits:
        """Some bits from all along the string."""
        step = max(1, len(self.bits) // SPECIMEN_BITS)
        return Bits.from_array(self.bits.to_array()[::step][:SPECIMEN_BITS])


@dataclass(frozen=True)
class Detections:
    """The counts of a block before its bases are compared."""

    total: int
    own_x: int
    peer_x: int
    multi_clicks: int
    """Those in which several of this side's detectors fired."""
    cross_clicks: tuple[int, int]
    """Those in which they were of both bases, while the peer's basis was X, and Z."""

    @staticmethod
    def of(records: Records, own_in_z: Bits, peer_in_z: Bits) -> Detections:
        total, cross = len(records), (0, 0)
        if records.both_arms is not None:
            cross = (records.both_arms & ~peer_in_z).count(), (records.both_arms & peer_in_z).count()
        multi_clicks = 0 if records.several is None else records.several.count()
        return Detections(total, total - own_in_z.count(), total - peer_in_z.count(), multi_clicks, cross)


@dataclass(frozen=True)
class Sifted:
    x: Basis
    z: Basis
    detections: Detections | None  # None where the bases were not recorded
    differ: Bits | None = None  # for each detection, whether the two bases differ

    @staticmethod
    def of(records: Records, peer_in_z: Bits | None) -> Sifted:
        if records.in_z is None or peer_in_z is None:
            return Sifted(Basis(records.bits), Basis(Bits.zeros(0)), None)
        plain = Records(records.bits, None, records.intensities)
        x, z = plain.where(~(records.in_z | peer_in_z)), plain.where(records.in_z & peer_in_z)
        detections = Detections.of(records, records.in_z, peer_in_z)
        return Sifted(Basis(x.bits, x.intensities), Basis(z.bits, z.intensities), detections, records.in_z ^ peer_in_z)

    @property
    def has_bases(self) -> bool:
        return self.detections is not None

    @property
    def by_name(self) -> dict[str, Basis]:
        return {"X": self.x, "Z": self.z} if self.has_bases else {"": self.x}

    def parts(self, with_x: bool, with_z: bool) -> list[Bits]:
        return [basis.bits for basis, wanted in ((self.x, with_x), (self.z, with_z)) if wanted]

    def string(self, with_x: bool, with_z: bool) -> Bits:
        return Bits.join(self.parts(with_x, with_z))

    def counts(self, errors_x: Sequence[int], errors_z: Sequence[int], keep_x: bool, keep_z: bool) -> Counts:
        try:
            rows = list(zip(self.x.sizes, self.z.sizes, errors_x, errors_z, strict=True))
            each = tuple(Counts(*row) for row in rows)
        except ValueError:
            raise PeerFault("the peer's error counts do not fit the block") from None
        n_x, n_z, all_x, all_z = map(sum, zip(*rows, strict=True))
        return Counts(n_x, n_z, all_x, all_z, keep_x, keep_z, intensities=each if self.x.intensities else ())


def peer_bits(data: bytes, length: int, what: str) -> Bits:
    """A string of bits from a message, which must have the length that this side expects."""
    try:
        return Bits.from_bytes(data, length)
    except ValueError:
        raise PeerFault(f"the peer's {what} have the wrong length") from None
