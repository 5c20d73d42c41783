"""A daemon's status, as every service shows it."""

import resource
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from qkdpost.common.errors import printable
from qkdpost.common.kernels import cpu
from qkdpost.common.pool import key_terms, spans
from qkdpost.common.pool.policy import FLOOR_TAGS
from qkdpost.common.pool.state import SHARE, TAGS, KeyTerms, PoolState
from qkdpost.common.protocol.node import Node
from qkdpost.common.protocol.scheduler import PATIENCE
from qkdpost.common.reports import BlockReport, LinkState, Severity, Status
from qkdpost.common.security.budget import zeta_of
from qkdpost.common.services.certificate_watch import CertificateWatch

VERSION = metadata.version("qkdpost")
RATE_BLOCKS = 10  # enough to even out blocks that overlap
LOW_AUTHENTICATION = 0.25  # of its peak; a block that gives key restores all of it
UNCONNECTED: tuple[LinkState, ...] = ("connecting", "refused")

HEADLINES: dict[LinkState, tuple[str, Severity]] = {
    "running": ("Making key", "ok"),
    "pool_full": ("Paused: the pool is full", "ok"),
    "finished": ("Finished", "ok"),
    "waiting_for_input": ("Waiting for detections", "warning"),
    "connecting": ("Not connected to {peer}", "error"),
    "backing_off": ("Blocks are giving no key", "error"),
    "starved": ("Halted: the link needs pre-shared key", "error"),
    "refused": ("Halted: the link needs an operator", "error"),
}


def status_of(node: Node, certificates: CertificateWatch | None = None) -> Status:
    status = _link_status(node)
    return status if certificates is None else with_certificates(status, certificates)


def with_certificates(status: Status, certificates: CertificateWatch) -> Status:
    """Dates count only in a handshake, so the link goes on until its session breaks."""
    status.certificates = certificates.statuses()
    link_fault = certificates.stops("link") if status.state in UNCONNECTED else ""
    if service_fault := certificates.stops("service"):
        status.headline, status.severity = "Clients cannot connect: a certificate is not valid", "error"
    elif link_fault:
        status.headline = "The link cannot connect: a certificate is not valid"
    elif status.severity == "ok" and not certificates.all_valid():
        status.severity = "warning"
    status.reason = service_fault or link_fault or status.reason
    status.warnings += [warning for warning in certificates.warnings() if warning != status.reason]
    return status


def _link_status(node: Node) -> Status:
    state, progress = node.pool.state, node.scheduler.progress()
    link_state, reason = node.state()
    if link_state == "waiting_for_input":
        reason = node.source.trouble() or reason
    elif link_state == "running" and state.aborts_in_a_row:
        blocks = "the last block" if state.aborts_in_a_row == 1 else f"{state.aborts_in_a_row} blocks in a row"
        reason = f"{blocks} gave no key{node.pool.why_no_key()}"
    headline, severity = headline_of(link_state, state.aborts_in_a_row)
    weaker_bits, weaker_warnings = weaker_key(state, node.terms.of_key)
    if weaker_warnings and severity == "ok":
        severity = "warning"
    newest = list(node.pool.reports)[-(RATE_BLOCKS + 1) :]
    tags = min((state.lanes[lane] for lane in TAGS.values()), key=lambda lane: lane.level)
    return Status(
        party=node.party,
        state=link_state,
        headline=headline.format(peer=node.party.peer.title()),
        severity=severity,
        reason=reason,
        warnings=weaker_warnings + node.warnings() + warnings_of(state, newest),
        simulated=state.simulated,
        step=progress.step,
        progress=progress.part,
        net_bits_per_second=net_rate(newest),
        available_bits=state.available_bits,
        takeable_bits=state.lanes[SHARE[node.party]].level,
        capacity_bits=node.settings.pool.capacity_bits,
        reserve_bits=state.reserve_bits,
        authentication_bits=tags.level,
        authentication_peak_bits=tags.peak,
        floor_bits=FLOOR_TAGS * node.terms.tag_bits,
        blocks_committed=state.blocks_committed,
        blocks_aborted=state.blocks_aborted,
        dropped_detections=state.dropped_detections,
        aborts_in_a_row=state.aborts_in_a_row,
        failed_tags=state.failed_tags,
        epsilon=node.terms.budget.epsilon,
        zeta=zeta_of(node.terms.budget.epsilon),
        zeta_sum=state.zeta_sum,
        weaker_bits=weaker_bits,
        pool_zeta=key_terms.largest_zeta(state),
        secrets_generation=state.secrets.generation,
        ledger={str(purpose): bits for purpose, bits in state.ledger.items()},
        link_address=node.settings.link.address,
        version=VERSION,
        instruction_set=cpu.current().name.lower(),
        peak_memory_bytes=peak_memory_bytes(),
        input_kind=node.settings.input.kind if node.settings.input else "",
        input=node.source.counters(),
        input_trouble=node.source.trouble(),
        input_notes=[printable(note) for note in node.source.notes()],
        p_x=state.p_x,
        recommended_p_x=node.scheduler.recommended_p_x,
    )


def headline_of(state: LinkState, aborts_in_a_row: int) -> tuple[str, Severity]:
    """A link whose blocks keep failing runs and backs off by turns. It says the same in both, so no alert flaps."""
    if state in ("running", "waiting_for_input") and aborts_in_a_row > PATIENCE:
        return HEADLINES["backing_off"]
    if state == "running" and aborts_in_a_row:
        return "Trying another block", "warning"
    return HEADLINES[state]


def warnings_of(state: PoolState, reports: Sequence[BlockReport]) -> list[str]:
    warnings = [f"block {report.block}: {warning}" for report in reports[-1:] for warning in report.warnings]
    if state.unconfirmed:
        warnings.append("the pool's folder was moved or copied, so it gives no key until the peer has confirmed it")
    if any(state.lanes[lane].level < LOW_AUTHENTICATION * state.lanes[lane].peak for lane in TAGS.values()):
        warnings.append("the key for authentication is running low; have a `qkdpost top-up` ready")
    return warnings


def weaker_key(state: PoolState, terms: KeyTerms) -> tuple[int, list[str]]:
    """How many of the clients' bits are weaker than the settings promise, and the warning about all such key."""
    if not (made := key_terms.weaker(state, terms)):
        return 0, []
    bits = {lane: spans.total(each) for lane, each in key_terms.weaker_spans(state, terms).items()}
    for_clients, how = sum(bits[lane] for lane in SHARE.values()), key_terms.weakness(made[-1].terms, terms)
    if for_clients:
        return for_clients, [
            f"{for_clients:,} bits for clients were made with {how}, and are still delivered; `qkdpost discard` at "
            "either site erases them at both"
        ]
    if in_reserve := sum(bits.values()):
        return 0, [
            f"{in_reserve:,} bits of the reserve were made with {how}; the link uses them up, and `qkdpost discard` "
            "erases those that it can spare"
        ]
    return 0, []


def net_rate(reports: Sequence[BlockReport]) -> float | None:
    """From the end of the first block to the end of the last. A block's own `seconds` leave out waits, and overlap."""
    if len(reports) < 2 or (seconds := reports[-1].finished_at - reports[0].finished_at) <= 0:
        return None
    return sum(report.net_bits - report.lost_bits for report in reports[1:]) / seconds


def peak_memory_bytes() -> int:
    if sys.platform == "linux":  # where getrusage also counts what the parent held when it started this process
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
