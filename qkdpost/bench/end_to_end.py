"""Both daemons over gRPC on loopback, with TLS, tags and durable commits, at the default security."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean

from qkdpost.bench.prepared import ERROR_RATE
from qkdpost.common.errors import QkdpostError
from qkdpost.common.party import Party
from qkdpost.common.reports import Status
from qkdpost.common.site.provision import RawSettings
from qkdpost.local_link import ample_pre_shared_bits, run_link


@dataclass(frozen=True)
class LinkMeasurement:
    detections: int  # in a block
    blocks: int
    seconds_per_block: float
    sifted_bits_per_second: float
    net_bits_per_second: float
    f_total: float
    peak_memory_bytes: int  # of the larger daemon


def measure(detections: int, blocks: int, instruction_set: str, show: Callable[[Status], None]) -> LinkMeasurement:
    """From the first block's first detections to the last block's commit."""
    table: RawSettings = {
        "blocks": {"detections": detections, "limit": blocks, "expected_error_rate": ERROR_RATE},
        "input": {"kind": "simulated"},
        "compute": {"instruction_set": instruction_set},
    }
    pre_shared_bits = ample_pre_shared_bits(detections, 1.25 * ERROR_RATE)
    run = run_link(dict.fromkeys(Party, table), pre_shared_bits, show, program="qkdpost.bench.daemon")
    if failures := [block.reason for block in run.blocks if block.outcome != "key"] or run.halt:
        raise QkdpostError(f"a block of the benchmark gave no key: {failures}")
    if run.keys[Party.ALICE] != run.keys[Party.BOB]:
        raise QkdpostError("the benchmark's two keys differ")
    seconds = run.blocks[-1].finished_at - (run.blocks[0].finished_at - run.blocks[0].seconds)
    return LinkMeasurement(
        detections=detections,
        blocks=blocks,
        seconds_per_block=seconds / blocks,
        sifted_bits_per_second=sum(block.sifted_bits for block in run.blocks) / seconds,
        net_bits_per_second=sum(block.net_bits for block in run.blocks) / seconds,
        f_total=fmean(block.f_total or 0 for block in run.blocks),
        peak_memory_bytes=max(status.peak_memory_bytes for status in run.statuses.values()),
    )
