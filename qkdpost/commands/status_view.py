"""The dashboard's view, for a terminal. Words from the daemon are made printable: they quote files and the peer."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from qkdpost.client import Client
from qkdpost.commands.options import out
from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE
from qkdpost.common.errors import Unreachable, printable
from qkdpost.common.reports import BlockReport, Severity, Status

POLL_SECONDS = 0.5
TREND_BLOCKS = 40
BAR_CELLS = 16
SPARKS = "▁▂▃▄▅▆▇█"
TABLE_HEAD_LINES = 3
# The sign says it as well as the colour.
SYMBOLS: dict[Severity, tuple[str, str]] = {
    "ok": ("✓", "bold green"),
    "warning": ("!", "bold yellow"),
    "error": ("✗", "bold red"),
}


def overview(status: Status, reports: Sequence[BlockReport]) -> Group:
    symbol, style = SYMBOLS[status.severity]
    head: list[RenderableType] = [Text(f"{symbol} {status.party.title()}: {status.headline}", style)]
    if status.reason:
        head.append(Text(printable(status.reason)))
    if status.simulated:
        head.append(Text("This link is simulated, so its key is not secret.", "bold magenta"))
    head += [Text(f"! {printable(warning)}", "yellow") for warning in status.warnings]

    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column()
    for name, words in _rows(status, reports):
        table.add_row(name, Text(printable(words)))
    return Group(*head, "", table)


def _screen(status: Status, reports: Sequence[BlockReport], console: Console) -> Group:
    """The overview, and as many blocks as fit under it."""
    top = overview(status, reports)
    room = console.height - len(console.render_lines(top)) - TABLE_HEAD_LINES
    return Group(top, "", block_table(reports[-room:][::-1], wrap=False)) if reports and room > 0 else top


def _no_answer(error: Unreachable, last_heard: float | None) -> Group:
    since = f" since {time.strftime('%X', time.localtime(last_heard))}" if last_heard else ""
    symbol, style = SYMBOLS["error"]
    return Group(Text(f"{symbol} No answer from the daemon{since}. Still trying.", style), Text(printable(str(error))))


def _log_line(status: Status) -> str:
    return printable(
        f"{status.headline}; {status.available_bits:,} bits for clients; {status.blocks_committed:,} blocks gave key, "
        f"{status.blocks_aborted:,} aborted" + (f"; {status.reason}" if status.reason else "")
    )


def _follow(client: Client) -> Iterator[Status | Unreachable]:
    """For ever, whether the daemon is there or not."""
    while True:
        try:
            yield client.status()
        except Unreachable as error:
            yield error
        time.sleep(POLL_SECONDS)


def watch_on_screen(client: Client) -> None:
    reports: list[BlockReport] = []
    closed_blocks, last_heard = None, None
    console = Console(markup=False, highlight=False, emoji=False)  # `out` would cut long lines off
    with Live(console=console, screen=True, auto_refresh=False) as live:
        for now in _follow(client):
            if isinstance(now, Unreachable):
                closed_blocks = None
                live.update(_no_answer(now, last_heard), refresh=True)
                continue
            last_heard = time.time()
            if closed_blocks != now.blocks_committed + now.blocks_aborted:
                with suppress(Unreachable):
                    reports = client.blocks(TREND_BLOCKS)
                    closed_blocks = now.blocks_committed + now.blocks_aborted
            live.update(_screen(now, reports, console), refresh=True)


def watch_in_lines(client: Client, as_json: bool) -> None:
    last = None
    for now in _follow(client):
        if isinstance(now, Unreachable):  # told once, although gRPC's words for it vary
            facts = {"state": "unreachable", "severity": "error", "reason": str(now)}
            text = json.dumps(facts, separators=(",", ":")) if as_json else str(now)
            news = "unreachable"
        else:
            text = news = now.model_dump_json() if as_json else _log_line(now)
        if news != last:
            out.print(text if as_json else f"{time.strftime('%X')}  {text}")
        last = news


def block_table(reports: Sequence[BlockReport], wrap: bool = True) -> RenderableType:
    if not reports:
        return "No block has ended yet."
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, expand=True)
    for name in ("block", "ended", "detections", "errors", "net bits"):
        table.add_column(name, justify="right", no_wrap=True)
    table.add_column("outcome", no_wrap=not wrap, ratio=1)
    for report in reports:
        key = "key (simulated)" if report.simulated else "key"
        outcome = key if report.outcome == "key" else f"aborted: {report.reason}"
        table.add_row(
            str(report.block),
            time.strftime("%X", time.localtime(report.finished_at)),
            f"{report.detections:,}",
            _percent(report.error_rate),
            f"{report.net_bits - report.lost_bits:,}",
            Text(printable("; ".join([outcome, *report.warnings])), "" if report.outcome == "key" else "red"),
        )
    return table


def _rows(status: Status, reports: Sequence[BlockReport]) -> list[tuple[str, str]]:
    rows = [("step", f"{_bar(status.progress, 1)}  {status.step}" if status.step else "no block is open")]
    if status.net_bits_per_second is not None:
        keeps_aborting = status.severity == "error" and status.aborts_in_a_row > 0
        now = "" if status.state == "running" and not keeps_aborting else "none now; "
        rows.append(("net key rate", f"{now}{status.net_bits_per_second:,.0f} bit/s over the last ten blocks"))
    if reports:
        last = reports[-1]
        apart = "" if last.errors_x is None else f" (X {_percent(last.error_rate_x)}, Z {_percent(last.error_rate_z)})"
        trend = _sparkline([report.error_rate for report in reports])
        rows += [("error rate", f"{_percent(last.error_rate)}{apart}"), ("  by block", trend)]
    rows += [
        (
            "for clients",
            f"{_bar(status.available_bits, status.capacity_bits)}  {status.available_bits:,} of "
            f"{status.capacity_bits:,} bits",
        ),
        ("  takeable here", f"{status.takeable_bits:,} bits"),
        (
            "authentication",
            f"{_bar(status.authentication_bits, status.authentication_peak_bits)}  {status.authentication_bits:,} "
            f"bits; the floor is {status.floor_bits:,}",
        ),
        ("whole reserve", f"{status.reserve_bits:,} bits"),
        (
            "blocks",
            f"{status.blocks_committed:,} gave key, {status.blocks_aborted:,} aborted; "
            f"{status.failed_tags:,} failed tags",
        ),
        ("security", f"ε = {status.epsilon:.3g} and ζ = {status.zeta:.3g} a block; ζ = {status.zeta_sum:.3g} in all"),
    ]
    if status.weaker_bits:
        rows.append(("  weaker key", f"{status.weaker_bits:,} bits, with ζ up to {status.pool_zeta:.3g}"))
    if status.recommended_p_x is not None:
        seen = "" if status.p_x is None else f"; {status.p_x:.3f} seen"
        rows.append(("bias p_x", f"{status.recommended_p_x:.3f} recommended{seen}"))
    for first in status.certificates[:1]:
        day = time.strftime("%Y-%m-%d", time.gmtime(first.expires_at))
        rows.append(("certificates", f"the first to expire: {first.name} ({first.role.replace('_', ' ')}), on {day}"))
    counters = [f"{name.replace('_', ' ')} {count:,}" for name, count in sorted(status.input.items())]
    rows.append(("input", "; ".join([status.input_kind, *counters])))
    if status.input_trouble and status.input_trouble != status.reason:
        rows.append(("  trouble", status.input_trouble))
    return rows + [("  note", note) for note in status.input_notes]


def _percent(rate: float | None) -> str:
    return "-" if rate is None else f"{rate:.2%}"


def _bar(level: float, top: float) -> str:
    cells = round(BAR_CELLS * min(1, level / top)) if top else 0
    return "█" * cells + "░" * (BAR_CELLS - cells)


def _sparkline(rates: Sequence[float | None]) -> str:
    top = max([MAX_USEFUL_ERROR_RATE, *filter(None, rates)])
    sparks = (" " if rate is None else SPARKS[round((len(SPARKS) - 1) * rate / top)] for rate in rates)
    return f"{''.join(sparks)}  (0 to {top:.0%})"
