"""PicoQuant's PTU files in T2 mode. `ptufile` knows the header and the records of each device."""

from collections.abc import Iterator
from io import BytesIO

import numpy as np

from qkdpost.common.errors import InputError
from qkdpost.common.formats.channels import ChannelMap
from qkdpost.common.formats.origin import Origin, whole_records
from qkdpost.common.formats.recording import Reading, Recording
from qkdpost.common.records.chunks import Chunk
from qkdpost.common.site.layout import Layout

PTU_MAGIC = b"PQTTTR\0\0"
MAX_HEADER_BYTES = 2**20  # real ones take a few thousand; this bounds what an absurd length in one can cost
RECORD_BYTES = 4
PICOHARP_T2 = 0x00010203  # its channel 0 is the sync input, and a router's are 1 to 4
SYNC_CODE = 64  # the top seven bits of a sync record of every later device; `ptufile` calls it channel 0


def open_ptu(origin: Origin, layout: Layout) -> Recording:
    try:
        import ptufile
    except ImportError:
        raise InputError(f"{origin.name} is a PTU file; to read it, run `pip install 'qkdpost[ptu]'`") from None
    with origin.open() as file:
        header, size = file.read(MAX_HEADER_BYTES), file.seek(0, 2)
    try:
        ptu = ptufile.PtuFile(BytesIO(header))
        is_t3, tick_ps, offset = ptu.is_t3, ptu.global_resolution * 1e12, ptu.record_offset
        promised = int(ptu.tags.get("TTResult_NumberOfRecords", 0))
        picoharp = ptu.tags["TTResultFormat_TTTRRecType"] == PICOHARP_T2
        ptu.decode_records(np.zeros(1, np.uint32))
    except Exception:  # the library lets many kinds through
        raise InputError(f"{origin.name}: the PTU header is damaged or cut off, or names an unknown device") from None
    if is_t3:
        raise InputError(f"{origin.name} was recorded in T3 mode; record in T2 mode, which gives absolute times")
    if not 0.5 < tick_ps < 1e6 or abs(tick_ps - round(tick_ps)) > 1e-6:
        raise InputError(f"{origin.name}: the header's resolution is not a whole number of picoseconds")
    # A recording that was stopped early leaves the count at 0.
    if promised and promised != (present := (size - offset) // RECORD_BYTES):
        fault = "is cut off, or its header is absurd" if promised > present else "goes on after its records"
        raise InputError(f"{origin.name} {fault}: the header promises {promised:,} records, and {present:,} are there")
    channel_map = ChannelMap(layout, 1 if picoharp else 0, origin.name, sync=0 if picoharp else SYNC_CODE)

    def read(reading: Reading) -> Iterator[Chunk]:
        elapsed_ticks = 0
        mapping = ChannelMap(layout, 0, origin.name) if reading.unfiltered else channel_map
        for data in whole_records(origin.blocks(), origin.name, RECORD_BYTES, offset):
            # The decoder starts each call at time 0. A last record of zeros shows how many overflows it counted.
            records = np.frombuffer(data + bytes(RECORD_BYTES), "<u4").copy()
            decoded = ptu.decode_records(records)
            if (elapsed_ticks + int(decoded["time"].max())) * round(tick_ps) >= 2**63:
                raise InputError(f"{origin.name}: the times run beyond 2^63 ps, so the records are damaged")
            ticks, channels = decoded["time"][:-1].astype(np.int64), decoded["channel"][:-1].copy()
            if not (picoharp or reading.unfiltered):
                channels[records[:-1] >> 25 == SYNC_CODE] = SYNC_CODE
            events, markers = channels >= 0, int(np.count_nonzero(decoded["marker"]))
            overflows = events.size - int(np.count_nonzero(events)) - markers
            reading.skipped.update({"markers": markers, "records of the clock's overflow": overflows})
            yield mapping.tags((ticks[events] + elapsed_ticks) * round(tick_ps), channels[events], reading)
            elapsed_ticks += int(decoded["time"][-1])

    return Recording(origin.name, "ptu", "time-tags", read, notes=[channel_map.note])
