"""ID Quantique's ID900, which writes one file a channel."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError
from qkdpost.common.formats.channels import ChannelMap
from qkdpost.common.formats.origin import Origin, whole_records
from qkdpost.common.formats.recording import Reading, Recording
from qkdpost.common.records.chunks import Chunk
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

MAX_FILES = 64  # each holds a block in memory
MAX_STEP_BACK_PS = 10**9  # real files step back by nanoseconds; a millisecond is another fault

Times = NDArray[np.int64]


def open_id900(format: Format, origins: Sequence[Origin], layout: Layout) -> Recording:
    name = ", ".join(origin.name for origin in origins)
    channels = [_channel(origin.name) for origin in origins]
    if len(set(channels)) < len(channels):
        raise InputError(f"{name}: two files have the same channel, which is the last number in a file's name")
    channel_map = ChannelMap(layout, 1, name)

    def read(reading: Reading) -> Iterator[Chunk]:
        files = {
            channel: _times(origin, format == "id900-indexed", layout.reference_period_ps)
            for channel, origin in zip(channels, origins, strict=True)
        }
        for times, numbers in _merged(files):
            yield channel_map.tags(times, numbers, reading)

    notes = [f"{origin.name} is channel {channel}" for channel, origin in zip(channels, origins, strict=True)]
    return Recording(name, format, "time-tags", read, notes=[*notes, channel_map.note])


def _channel(name: str) -> int:
    numbers = re.findall(r"[0-9]+", PurePath(name).stem)
    if not numbers or len(numbers[-1]) > 2:
        raise InputError(f"{name}: an ID900 file's name must end in its channel, as in timestamps_C1.bin")
    return int(numbers[-1])


def _times(origin: Origin, indexed: bool, period_ps: int | None) -> Iterator[Times]:
    done, latest = 0, np.zeros((1, 2 if indexed else 1), np.int64)
    for data in whole_records(origin.blocks(), origin.name, latest.nbytes):
        records = np.concatenate([latest, np.frombuffer(data, "<i8").reshape(-1, latest.size)])
        times = records[:, 0]
        faults, cause = (records[1:] < 0).any(axis=1), "the time is beyond 2^63 ps; is this the right format?"
        if indexed and period_ps:
            faults |= records[1:, 1] > (2**63 - 1 - np.maximum(times[1:], 0)) // period_ps
            times = times + records[:, 1] * period_ps
        steps = np.diff(times)
        if not faults.any():
            faults, cause = steps < -MAX_STEP_BACK_PS, "the time jumps back; is this the right format?"
            if indexed and not period_ps and (restarts := (steps < 0) & (np.diff(records[:, 1]) > 0)).any():
                faults = restarts
                cause = "times start again at each reference pulse; set reference_period_ps in the layout"
        if faults.any():
            raise InputError(f"{origin.name}, record {done + int(faults.argmax()) + 1:,}: {cause}")
        done, latest = done + steps.size, records[-1:]
        yield times[1:]


def _merged(files: dict[int, Iterator[Times]]) -> Iterator[tuple[Times, NDArray[np.uint8]]]:
    """In order of time. Each round empties the block that ends first, and takes from the others what is no later."""
    waiting = {channel: np.empty(0, np.int64) for channel in files}
    while True:
        for channel in [channel for channel, times in waiting.items() if not times.size]:
            if (block := next(files[channel], None)) is None:
                del waiting[channel]
            else:
                waiting[channel] = np.sort(block, kind="stable")
        if not waiting:
            return
        end = min(times[-1] for times in waiting.values())
        counts = [int(times.searchsorted(end, "right")) for times in waiting.values()]
        taken = np.concatenate([times[:count] for times, count in zip(waiting.values(), counts, strict=True)])
        order = taken.argsort(kind="stable")
        yield taken[order], np.repeat(np.array(list(waiting), np.uint8), counts)[order]
        waiting = {channel: times[count:] for (channel, times), count in zip(waiting.items(), counts, strict=True)}
