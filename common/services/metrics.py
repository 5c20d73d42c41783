"""The status and the newest blocks as Prometheus metrics. Counters live in the pool, so they outlast a restart."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import get_args

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from qkdpost.common.pool.state import Purpose
from qkdpost.common.reports import BlockReport, LinkState, Severity, Status

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
INCOME = (Purpose.PRE_SHARED, Purpose.DISTILLED)

# These fields of the status are gauges of the same name.
STATUS_GAUGES = (
    "simulated",
    "available_bits",
    "takeable_bits",
    "capacity_bits",
    "reserve_bits",
    "authentication_bits",
    "authentication_peak_bits",
    "floor_bits",
    "aborts_in_a_row",
    "epsilon",
    "zeta",
    "weaker_bits",
    "pool_zeta",
    "secrets_generation",
    "p_x",
    "recommended_p_x",
)
BLOCK_GAUGES = ("seconds", "detections", "sifted_bits", "key_bits", "net_bits", "round_trips")

Values = float | Mapping[str, float | None] | None


def render(status: Status, reports: Sequence[BlockReport]) -> bytes:
    return generate_latest(_Snapshot(status, reports))


@dataclass
class _Snapshot(Collector):
    status: Status
    reports: Sequence[BlockReport]

    def collect(self) -> Iterator[Metric]:
        yield from _link_metrics(self.status)
        yield from _counters(self.status)
        yield _certificate_expiry(self.status)
        if self.reports:
            yield from _block_metrics(self.reports[-1])
        yield from PROCESS_COLLECTOR.collect()


def _link_metrics(status: Status) -> Iterator[Metric]:
    facts = status.model_dump(include={"party", "version", "instruction_set", "input_kind"})
    yield InfoMetricFamily("qkdpost", "Which daemon this is.", facts)
    states = {state: state == status.state for state in get_args(LinkState)}
    yield _gauge("state", "1 for the link's state, 0 for the others.", states, "state")
    severities = {severity: severity == status.severity for severity in get_args(Severity)}
    yield _gauge("severity", "1 for the state's severity, 0 for the others.", severities, "severity")
    yield _gauge("warnings", "How many warnings the status has.", len(status.warnings))
    yield _gauge("input_trouble", "1 while input is missing or refused.", bool(status.input_trouble))
    yield _gauge("input", "What the source has counted since the daemon started.", status.input, "name")
    for name in STATUS_GAUGES:
        yield _gauge(name, Status.model_fields[name].description or "", getattr(status, name))


def _counters(status: Status) -> Iterator[Metric]:
    blocks = {"key": status.blocks_committed, "aborted": status.blocks_aborted}
    yield _counter("blocks", "Blocks, by whether they gave key.", blocks, "outcome")
    yield _counter("dropped_detections", "The detections of aborted blocks.", status.dropped_detections)
    yield _counter("failed_tags", "Messages whose tag did not hold.", status.failed_tags)
    yield _counter("zeta_sum", "The sum of ζ over every block and failed tag of the link.", status.zeta_sum)
    income = {purpose: bits for purpose, bits in status.ledger.items() if purpose in INCOME}
    yield _counter("pool_in_bits", "Bits that came into the pool.", income, "purpose")
    outgo = {purpose: bits for purpose, bits in status.ledger.items() if purpose not in INCOME}
    yield _counter("pool_out_bits", "Bits that left the pool.", outgo, "purpose")


def _certificate_expiry(status: Status) -> Metric:
    family = GaugeMetricFamily(
        "qkdpost_certificate_expiry_timestamp_seconds", "When each certificate expires.", labels=["role", "name"]
    )
    for each in status.certificates:
        family.add_metric([each.role, each.name], each.expires_at)
    return family


def _block_metrics(last: BlockReport) -> Iterator[Metric]:
    for name in BLOCK_GAUGES:
        yield _gauge(f"last_block_{name}", f"`{name}` of the newest block's report.", getattr(last, name))
    yield _gauge("last_block_f_total_ratio", "`f_total` of the newest block's report.", last.f_total)
    rates = {"x": last.error_rate_x, "z": last.error_rate_z, "both": last.error_rate}
    yield _gauge("last_block_error_rate", "The newest block's error rate, where it is known.", rates, "basis")
    yield _gauge("last_block_timestamp_seconds", "When the newest block ended.", last.finished_at)


def _family(
    kind: type[GaugeMetricFamily | CounterMetricFamily], name: str, description: str, values: Values, label: str = ""
) -> Metric:
    """What is not known has no sample: a zero would pass for a measurement."""
    family = kind(f"qkdpost_{name}", description, labels=[label] if label else [])
    for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
        if value is not None:
            family.add_metric([key] if label else [], float(value))
    return family


_gauge, _counter = partial(_family, GaugeMetricFamily), partial(_family, CounterMetricFamily)
