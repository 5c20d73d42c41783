"""From a time tagger's channel numbers to detectors."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats.recording import DETECTORS, MASKS, Reading
from qkdpost.common.records.chunks import TimeTags
from qkdpost.common.site.layout import Layout

MAX_CHANNEL = 2**15 - 1  # and its negative: Swabian gives falling edges negative numbers
IGNORED = "events on ignored channels"
SYNC = "sync"  # the layout's name for a tagger's sync input
SYNC_EVENTS = "events on the sync input"
_UNMAPPED = 255


def numbered_detectors(
    layout: Layout, default_channels: Iterable[int], name: str, sync: int | None = None
) -> dict[int, str]:
    """The layout's map, or else these channels as H, V, D and A. `sync` is the number of the sync input."""
    if not layout.detectors:
        return dict(zip(default_channels, DETECTORS, strict=True))
    try:
        detectors: dict[int, str] = {
            sync if sync is not None and label.casefold() == SYNC else int(label): detector
            for label, detector in layout.detectors.items()
        }
    except ValueError:
        raise InputError(f"{name} has numbered channels, so the layout's detectors must be numbers") from None
    if not set(detectors.values()) <= {*DETECTORS, "ignore"}:
        raise InputError(f"{name} has no bases, so each of the layout's detectors must be X0, X1, Z0, Z1 or ignore")
    if max(map(abs, detectors)) > MAX_CHANNEL:
        raise InputError(f"{name}: the layout has a channel beyond {MAX_CHANNEL}")
    return detectors


def map_note(detectors: Mapping[int, str] | Mapping[str, str], layout: Layout) -> str:
    pairs = ", ".join(f"{channel} = {detector}" for channel, detector in detectors.items())
    return f"channels: {pairs}" + ("" if layout.detectors else " (the default; check it against the cables)")


class ChannelMap:
    """Events on the channel `sync` are left out unless the layout maps it."""

    def __init__(self, layout: Layout, first_channel: int, name: str, sync: int | None = None) -> None:
        detectors = numbered_detectors(layout, range(first_channel, first_channel + 4), name, sync)
        self._name, self._sync = name, sync
        self.note = map_note({self._label(channel): detector for channel, detector in detectors.items()}, layout)
        self._masks = np.full(2**16, _UNMAPPED, np.uint8)
        if sync is not None:
            self._masks[sync] = 0
        for channel, detector in detectors.items():
            self._masks[channel] = MASKS[detector]

    def _label(self, channel: int) -> str:
        return SYNC if channel == self._sync else str(channel)

    def tags(self, times_ps: NDArray[np.int64], channels: NDArray[np.integer], reading: Reading) -> TimeTags:
        """The channels must lie within ±MAX_CHANNEL."""
        masks = self._masks.take(channels)
        if reading.inspecting:
            numbers, counts = np.unique(channels, return_counts=True)
            reading.channels.update(dict(zip(map(self._label, numbers), counts.tolist(), strict=True)))
            reading.unmapped.update(str(number) for number in numbers if self._masks[number] == _UNMAPPED)
        elif masks.max(initial=0) == _UNMAPPED:
            channel = channels[masks.argmax()]
            raise InputError(
                f"{self._name} has events on channel {channel}, which is not among the {self.note}; list every channel "
                f'in the layout\'s detectors, as X0, X1, Z0, Z1 or "ignore"'
            )
        if masks.all() and not reading.unmapped:
            return TimeTags(np.ascontiguousarray(times_ps), masks)
        syncs = 0 if self._sync is None or self._masks[self._sync] else int(np.count_nonzero(channels == self._sync))
        reading.skipped.update({SYNC_EVENTS: syncs, IGNORED: masks.size - int(np.count_nonzero(masks)) - syncs})
        wanted = (masks != 0) & (masks != _UNMAPPED)
        return TimeTags(times_ps[wanted], masks[wanted])
