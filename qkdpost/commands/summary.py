"""A run in the terminal: its progress, and then where its bits went."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Group
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from qkdpost.commands.options import err
from qkdpost.common.protocol.monitor import READY_STEP
from qkdpost.common.reports import BlockReport, Premise, Status
from qkdpost.common.security.budget import zeta_of


@contextmanager
def progress(blocks: int) -> Iterator[Callable[[Status], None]]:
    """A bar on a terminal, and elsewhere a line for each step that is seen."""
    columns = SpinnerColumn(), TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("starting both daemons", total=1)

        def show(status: Status) -> None:
            if status.step not in ("", READY_STEP):
                done = status.blocks_committed + status.blocks_aborted
                words = f"block {min(done + 1, blocks)} of {blocks}: {status.step}"
                if not err.is_terminal and words != bar.tasks[0].description:
                    err.print(words)
                bar.update(task, description=words, completed=status.progress)

        yield show


def bit_table(blocks: Sequence[BlockReport]) -> Group:
    good = [block for block in blocks if block.outcome == "key"]
    bad = [block for block in blocks if block.outcome != "key"]

    def total(name: str, among: Sequence[BlockReport] = good) -> int:
        return sum(getattr(block, name) or 0 for block in among)

    title = f"Where the bits went: {len(good)} of {len(blocks)} {'block' if len(blocks) == 1 else 'blocks'} gave key"
    table = Table(box=box.SIMPLE_HEAD, title=title, title_justify="left", title_style="bold")
    table.add_column()
    table.add_column("bits", justify="right", no_wrap=True)
    table.add_column(style="dim")

    def stage(name: str, bits: int, note: str = "") -> None:
        table.add_row(name, f"{bits:,}", note, style="bold")

    def loss(name: str, bits: int, note: str = "") -> None:
        if bits:
            table.add_row(f"  {name}", f"-{bits:,}", note)

    sifted = total("sifted_bits", blocks)
    stage("detections", total("detections", blocks))
    refused = sum(block.detections for block in bad if not block.sifted_bits and block.n_x is None)
    loss("refused before sifting", refused)
    loss("bases differ", total("detections", blocks) - refused - sifted)
    stage("sifted", sifted, _error_note(blocks))
    loss("in aborted blocks", total("sifted_bits", bad))
    loss("disclosed", total("disclosed_bits"), "for the estimate only")
    clear = sum(block.parity_bits for block in good if not block.parities_encrypted)
    reconciled = _reconciliation_note(good)
    loss("parities, in the clear", clear, reconciled)
    loss("privacy amplification", total("sifted_bits") - total("disclosed_bits") - clear - total("key_bits"))
    for item, premises in _by_item(good).items():
        if paid_bits := sum(each.paid_bits for each in premises):
            worst = max(premises, key=lambda each: each.paid_bits)
            table.add_row(f"    {item}", f"({paid_bits:,})", f"{worst.status}: {worst.detail}", style="dim")
    stage("key, l", total("key_bits"))
    loss("parities, encrypted", total("parity_bits") - clear, reconciled)
    loss("tags", total("tag_bits"))
    stage("net key", total("net_bits"), f"in {sum(block.seconds for block in good):.2f} s" if len(good) == 1 else "")
    loss("cost of aborted blocks", total("lost_bits", bad), "paid from the pool")

    lines = []
    if good:
        epsilon, zeta = max(block.epsilon for block in good), max(block.zeta for block in good)
        # Where the proof gives a trace distance, ε is only a part of it.
        bound = f"fails with ε ≤ {epsilon:.3g}, so" if zeta <= 1.001 * zeta_of(epsilon) else "has a trace distance"
        lines.append(f"Each key {bound} ζ ≤ {zeta:.3g}. In all, ζ ≤ {blocks[-1].zeta_sum:.3g}.")
        lines += _unpaid_lines(good)
    if any(block.simulated for block in blocks):
        lines.append("The link was simulated, so its key is not secret.")
    return Group(table, *lines)


def _by_item(blocks: Sequence[BlockReport]) -> dict[str, list[Premise]]:
    by_item: dict[str, list[Premise]] = {}
    for block in blocks:
        for premise in block.rests_on:
            by_item.setdefault(premise.item, []).append(premise)
    return by_item


def _unpaid_lines(good: Sequence[BlockReport]) -> list[str]:
    """What else ζ rests on. The table has the items that cost key."""
    unpaid = [each[-1] for each in _by_item(good).values() if not any(premise.paid_bits for premise in each)]
    lines = []
    for status, title in (("declared", "Declared"), ("tested", "Tested"), ("assumed", "This assumes")):
        if items := [f"{premise.item} ({premise.detail})" for premise in unpaid if premise.status == status]:
            lines.append(f"{title}: {'; '.join(items)}.")
    return lines


def _error_note(blocks: Sequence[BlockReport]) -> str:
    counted = [block for block in blocks if block.errors is not None and block.sifted_bits]
    if not counted:
        return ""
    errors = sum(block.errors or 0 for block in counted)
    return f"{errors:,} errors ({errors / sum(block.sifted_bits for block in counted):.2%})"


def _reconciliation_note(good: Sequence[BlockReport]) -> str:
    methods = ", ".join(sorted({block.reconciliation or "" for block in good}))
    efficiencies = [block.f_total for block in good if block.f_total]
    return methods + (f", f_total = {sum(efficiencies) / len(efficiencies):.3f}" if efficiencies else "")
