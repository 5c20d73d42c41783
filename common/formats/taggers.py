"""The binary records of qutools' quTAG and of Swabian's raw stream."""

from collections.abc import Iterator

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.formats.channels import MAX_CHANNEL, ChannelMap
from qkdpost.common.formats.origin import Origin, whole_records
from qkdpost.common.formats.recording import Reading, Recording
from qkdpost.common.records.chunks import Chunk
from qkdpost.common.site.layout import Layout

QUTAG_MAGIC = bytes.fromhex("87B391FA")
QUTAG_HEADER_BYTES = 40
QUTAG_RECORD = np.dtype([("time", "<i8"), ("channel", "<u2")])
FIRST_MARKER = 100

SWABIAN_RECORD = np.dtype([("type", "u1"), ("spare", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")])
_TAG, _ERROR, _OVERFLOW_BEGIN, _OVERFLOW_END, _MISSED = range(5)


def open_qutag(origin: Origin, layout: Layout) -> Recording:
    if not origin.head.startswith(QUTAG_MAGIC):
        raise InputError(f"{origin.name} does not start as a quTAG's binary file does; its text files are csv")
    channel_map = ChannelMap(layout, 0, origin.name)

    def read(reading: Reading) -> Iterator[Chunk]:
        for data in whole_records(origin.blocks(), origin.name, QUTAG_RECORD.itemsize, QUTAG_HEADER_BYTES):
            records = np.frombuffer(data, QUTAG_RECORD)
            times, channels = records["time"], records["channel"].copy()
            if channels.max() >= FIRST_MARKER:
                clicks = channels < FIRST_MARKER
                reading.skipped["markers"] += clicks.size - int(np.count_nonzero(clicks))
                times, channels = times[clicks], channels[clicks]
            yield channel_map.tags(times, channels, reading)

    return Recording(origin.name, "qutag", "time-tags", read, notes=[channel_map.note])


def open_swabian(origin: Origin, layout: Layout) -> Recording:
    channel_map = ChannelMap(layout, 1, origin.name)

    def read(reading: Reading) -> Iterator[Chunk]:
        done = 0
        for data in whole_records(origin.blocks(), origin.name, SWABIAN_RECORD.itemsize):
            records = np.frombuffer(data, SWABIAN_RECORD)
            types, times, channels = records["type"].copy(), records["time"], records["channel"].copy()
            out_of_range = (channels > MAX_CHANNEL) | (channels < -MAX_CHANNEL)
            if (faults := (types == _ERROR) | (types > _MISSED) | (out_of_range & (types == _TAG))).any():
                index = int(faults.argmax())
                cause = "the tagger reports an error" if types[index] == _ERROR else "this is no Swabian record"
                raise InputError(f"{origin.name}, record {done + index + 1:,}: {cause}; later times are in doubt")
            done += records.size
            if types.any():
                reading.skipped["overflows"] += int(np.count_nonzero(types == _OVERFLOW_BEGIN))
                reading.skipped["events that the tagger missed"] += int(records["missed"][types == _MISSED].sum())
                times, channels = times[types == _TAG], channels[types == _TAG]
            yield channel_map.tags(times, channels, reading)

    return Recording(origin.name, "swabian", "time-tags", read, notes=[channel_map.note])
