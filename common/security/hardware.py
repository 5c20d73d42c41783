"""How far the source and the receiver were from ideal in one block. docs/imperfections.md defines each figure."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Splitter:
    """A passive beam splitter that favours one basis, and the clicks behind it, by the basis of the *other* side."""

    x_share: float | None
    """q_X. None if it is not known, and the block's own counts must bound it."""
    cross_x: int
    """c_X: detections in which both arms fired."""
    cross_z: int
    detections_x: int = 0
    """All detections. Only needed where `x_share` is None."""
    detections_z: int = 0

    def swapped(self) -> Splitter:
        x_share = None if self.x_share is None else 1 - self.x_share
        return Splitter(x_share, self.cross_z, self.cross_x, self.detections_z, self.detections_x)


@dataclass(frozen=True)
class Hardware:
    """The defaults are ideal."""

    receiver_ratio: float = 1
    """The least efficiency of a detector over the greatest."""
    source_ratio: float = 1
    """How often Alice sends the rarer bit, over how often the other."""
    dark: float = 0
    """Δ: the most that a detector's dark count probability exceeds the least."""
    dark_is_whole: bool = False
    """Δ is the whole of the greatest dark count probability, so the ideal receiver has no dark counts."""
    detectors: int = 4
    """g, on one side."""
    splitters: tuple[Splitter, ...] = ()
    """Bob's, and on an entangled link Alice's. One that is not biased is not listed."""
    alice_x: float = 1
    """a_X: at least the chance that Alice chooses X."""
    alice_z: float = 1
    pulses: int = 0
    """M."""
    detections: int = 0
    """N, before sifting."""
    multi_clicks: int = 0
    """W: those in which several detectors of one side fired."""
    unrecorded: int = 0
    """W': further such detections, which the hardware may have dropped."""

    @property
    def ratio(self) -> float:
        """r."""
        return self.receiver_ratio * self.source_ratio

    @property
    def is_ideal(self) -> bool:
        return self.ratio == 1 and not (self.dark or self.splitters or self.unrecorded)

    def swapped(self) -> Hardware:
        """With the names X and Z exchanged."""
        splitters = tuple(each.swapped() for each in self.splitters)
        return replace(self, splitters=splitters, alice_x=self.alice_z, alice_z=self.alice_x)


IDEAL = Hardware()


@dataclass(frozen=True)
class IdealBasis:
    dark: int
    """D_b: at most so many single-photon bits came with an excess dark count."""
    several: int
    """B_b: at most so many bits came from several photons behind a biased splitter."""
    bits: int
    """d_b: at least so many are the ideal receiver's too."""


@dataclass(frozen=True)
class IdealReceiver:
    x: IdealBasis
    z: IdealBasis
    changed: int
    """A: in at most so many of its detections, the real receiver gave another basis or bit."""
    published_bits: float
    """C: what it costs to tell Eve of those."""
