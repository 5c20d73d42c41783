"""S-Fifteen's timestamp cards: one 64-bit word an event, in binary or in hexadecimal."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats.channels import IGNORED, map_note, numbered_detectors
from qkdpost.common.formats.lines import hexadecimal_lines
from qkdpost.common.formats.origin import Origin, whole_records
from qkdpost.common.formats.recording import MASKS, Reading, Recording
from qkdpost.common.records.chunks import Chunk, TimeTags
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

TIME_SHIFT = 10
DUMMY = 16
SELF_TEST = 32  # under `readevents7 -b`; without it, two cards set this bit in 38% and 49% of their clicks
SPARE_BITS = 0x3C0  # those cards set some of these too
MIN_JUDGED_CLICKS = 256
MAX_SELF_TEST_SHARE = 0.25
CYCLE_TICKS, PHASES = 2048, 16  # one of those cards sets the bit in half of each 8 ns
WRAP_TICKS = 2**54  # the clock starts again after 19.5 hours
WRAP_PS = WRAP_TICKS * 125 // 32  # a tick is 1/256 ns, or 125/32 ps
INPUTS = (1, 2, 4, 8)
DEFAULT_INPUTS = (1, 4, 2, 8)  # Z0, Z1, X0 and X1 in the maker's BB84 set-up, where H and + are bit 1

Words = NDArray[np.uint64]


def swap_halves(words: Words) -> Words:
    return words << np.uint64(32) | words >> np.uint64(32)


def mask_table(detectors: dict[int, str]) -> NDArray[np.uint8]:
    """Our mask of detectors for each value of a word's low five bits."""
    patterns = np.arange(2 * DUMMY)
    table = np.zeros(patterns.size, np.uint8)
    for number, detector in detectors.items():
        table[(patterns & number != 0) & (patterns < DUMMY)] |= MASKS[detector]
    return table


def open_s_fifteen(format: Format, origin: Origin, layout: Layout) -> Recording:
    detectors = numbered_detectors(layout, DEFAULT_INPUTS, origin.name)
    if set(detectors) != set(INPUTS):
        raise InputError(
            f'{origin.name}: the layout must map the detectors 1, 2, 4 and 8, the bits of the mask; any can be "ignore"'
        )
    table = mask_table(detectors)

    def read(reading: Reading) -> Iterator[Chunk]:
        latest_ps, wraps, self_test = None, 0, False if reading.unfiltered else layout.self_test
        for words in _words(origin, format):
            patterns = words.astype(np.uint8) & np.uint8(2 * DUMMY - 1)
            times = ((words >> np.uint64(TIME_SHIFT)) * np.uint64(125) >> np.uint64(5)).view(np.int64)
            before, latest_ps = times[0] if latest_ps is None else latest_ps, times[-1]
            if max(before, times.max()) - min(before, times.min()) > WRAP_PS // 2:
                turns = wraps - np.rint(np.diff(times, prepend=before) / WRAP_PS).astype(np.int64).cumsum()
                times, wraps = times + turns * WRAP_PS, int(turns[-1])
            elif wraps:
                times = times + wraps * WRAP_PS
            if wraps >= 2**63 // WRAP_PS - 1:
                raise InputError(f"{origin.name}: the clock wraps round too often; is this the right format?")
            if self_test is None and _bit_may_mean_otherwise(words, origin.name, reading):
                self_test = False
            if self_test is not False:
                tests = words.astype(np.uint8) & np.uint8(SELF_TEST | DUMMY) == SELF_TEST
                if count := int(np.count_nonzero(tests)):
                    reading.skipped["self-test events"] += count
                    times, patterns = times[~tests], patterns[~tests]
            masks = table.take(patterns)
            if reading.inspecting:
                counts = np.bincount(patterns, minlength=DUMMY)[:DUMMY]
                reading.channels.update({str(mask): int(count) for mask, count in enumerate(counts) if count})
            if not masks.all():
                clicks, dummies = masks != 0, np.count_nonzero(patterns >= DUMMY)
                times, masks = times[clicks], masks[clicks]
                reading.skipped.update({"dummies": dummies, IGNORED: clicks.size - masks.size - dummies})
            yield TimeTags(times, masks)

    return Recording(origin.name, format, "time-tags", read, notes=[map_note(detectors, layout)])


def _bit_may_mean_otherwise(words: Words, name: str, reading: Reading) -> bool:
    """Whether bit 5 is too common for a self-test. Unless it then follows the card's clock, the user must decide."""
    low = words.astype(np.uint16)
    if not (low & SPARE_BITS).any():
        return False
    clicks = low & DUMMY == 0
    has_bit = low[clicks] & SELF_TEST != 0
    if has_bit.size < MIN_JUDGED_CLICKS or has_bit.mean() < MAX_SELF_TEST_SHARE:
        return False
    phases = (words[clicks] >> np.uint64(TIME_SHIFT)) % CYCLE_TICKS // (CYCLE_TICKS // PHASES)
    with_bit, without = (set(np.unique(phases[which]).tolist()) for which in (has_bit, ~has_bit))
    if min(len(with_bit - without), len(without - with_bit)) < PHASES // 3:
        reading.ask(
            f"{name}: bit 5",
            f"is set in {has_bit.mean():.0%} of the clicks, and marks self-test events only if the card ran with -b; "
            "say whether it did, with --map self_test=true or self_test=false, or with self_test in the layout",
        )
    return True


def _words(origin: Origin, format: Format) -> Iterator[Words]:
    if format in ("s15-a1", "s15-a1x"):
        for data in whole_records(origin.blocks(), origin.name, 8):
            words = np.frombuffer(data, "<u8")
            yield swap_halves(words) if format == "s15-a1x" else words
        return
    rest = b""
    for data in hexadecimal_lines(origin, 16 if format == "s15-a2" else 8):
        data = rest + data
        rest = data[len(data) - len(data) % 8 :]
        if (words := np.frombuffer(data, ">u8", len(data) // 8).astype(np.uint64)).size:
            yield swap_halves(words) if format == "s15-a0" else words
    if rest:
        raise InputError(f"{origin.name} is cut off: its last event has only the first of its two lines")
