"""What a key length needs to know of a measured block besides its sifted bits, if the hardware is imperfect."""

from dataclasses import asdict, dataclass

from qkdpost.common.errors import InputError
from qkdpost.common.security.counts import checked_count
from qkdpost.common.security.hardware import Hardware
from qkdpost.common.site.imperfections import Imperfections

_MEANINGS = {
    "detections": "N, the detections before sifting",
    "multi_clicks": "W, the detections in which several detectors fired",
    "pulses": "M, the pulses sent",
    "cross_x": "the detections in which both arms fired while Alice chose X",
    "cross_z": "the same while she chose Z",
}


@dataclass(frozen=True)
class UnsiftedCounts:
    """None stands for a count that was not given."""

    detections: int | None
    multi_clicks: int | None
    pulses: int | None
    cross_x: int | None
    cross_z: int | None

    def hardware(self, declared: Imperfections, sifted_bits: int) -> Hardware:
        """Raises InputError if a count that the imperfections need is missing, or if the counts contradict."""
        given = {name: checked_count(name, count) for name, count in asdict(self).items() if count is not None}
        if missing := [f"`{name}` ({_MEANINGS[name]})" for name in _needed(declared) if name not in given]:
            raise InputError(f"with these imperfections the key length also needs {', '.join(missing)}")
        cross = given.get("cross_x", 0), given.get("cross_z", 0)
        if any(cross) and declared.splitter_x_share is None:
            raise InputError("clicks in both arms show a passive splitter; give its `splitter_x_share`")
        detections = given.get("detections", sifted_bits)
        if detections < sifted_bits:
            raise InputError(f"`detections` is {detections:,}, fewer than the {sifted_bits:,} bits sifted from them")
        if given.get("pulses", detections) < detections:
            raise InputError(f"`pulses` is {self.pulses:,}, fewer than the {detections:,} detections")
        multi_clicks = given.get("multi_clicks", sum(cross))
        if multi_clicks < sum(cross):
            raise InputError(f"`multi_clicks` is {multi_clicks:,}, but includes the {sum(cross):,} clicks in both arms")
        if multi_clicks > detections:
            raise InputError(f"{multi_clicks:,} multiple clicks are more than the {detections:,} detections")
        return declared.hardware(detections, multi_clicks, given.get("pulses", 0), cross)


def _needed(declared: Imperfections) -> list[str]:
    hardware = declared.hardware(1)
    needed = [] if hardware.is_ideal else ["detections"]
    if hardware.ratio < 1 and declared.multi_click_share is None:
        needed.append("multi_clicks")
    if hardware.dark:
        needed.append("pulses")
    if hardware.splitters:
        needed += ["cross_x", "cross_z"]
    return needed
