"""`bench`: what this machine sustains."""

import os
from dataclasses import asdict
from typing import Annotated

import typer

from qkdpost.commands.options import Json, err, out, print_json

STAGES = [("tag", 2**29), ("key sift", 10**7), ("basis sift", 10**7), ("cascade", 10**7), ("ldpc", 10**6)]
BLOCKS = {10**7: 20, 10**8: 4}  # by their size


def bench(
    large: Annotated[bool, typer.Option("--large", help="Also blocks of 1e8.")] = False,
    instruction_set: Annotated[str, typer.Option(help="Force one, such as `portable`.")] = "auto",
    as_json: Json = False,
) -> None:
    """Measure each stage alone, and both daemons end to end, at 4% errors."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from rich import box
    from rich.table import Table

    from qkdpost.bench import end_to_end, stages
    from qkdpost.commands.summary import progress
    from qkdpost.common.kernels import cpu

    cpu.use(instruction_set)
    sizes = list(BLOCKS) if large else [min(BLOCKS)]
    measured, links = [], []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for stage, bits in STAGES + [("amplify", size) for size in sizes]:
            err.print(f"measuring {stage}")
            measured.append(fresh.submit(stages.measure, stage, bits, instruction_set).result())
    for size in sizes:
        with progress(BLOCKS[size]) as show:
            links.append(end_to_end.measure(size, BLOCKS[size], instruction_set, show))

    machine = {"instruction_set": cpu.current().name.lower(), "cores": os.cpu_count()}
    if as_json:
        amplify = next(each for each in measured if each.stage == "amplify")
        document = {
            "sifted_bits_per_second": links[0].sifted_bits_per_second,
            "amplify_bits_per_second": amplify.bits / amplify.seconds,
            **machine,
            "stages": [asdict(each) | {"bits_per_second": each.bits / each.seconds} for each in measured],
            "end_to_end": [asdict(link) for link in links],
        }
        print_json(document)
        return
    table = Table("", box=box.SIMPLE_HEAD, caption="{instruction_set}, {cores} cores".format(**machine))
    for name in ("input bits", "ms", "Mbit/s", "peak MiB"):
        table.add_column(name, justify="right")
    rows = [
        (each.stage, each.bits, each.seconds, each.bits / each.seconds, each.peak_memory_bytes) for each in measured
    ]
    rows += [
        ("both daemons, sifted", x.detections, x.seconds_per_block, x.sifted_bits_per_second, x.peak_memory_bytes)
        for x in links
    ]
    for name, bits, seconds, rate, memory in rows:
        table.add_row(name, f"{bits:,}", f"{seconds * 1e3:,.1f}", f"{rate / 1e6:,.0f}", f"{memory / 2**20:,.0f}")
    out.print(table, soft_wrap=False)
