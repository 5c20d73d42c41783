"""From a table to a recording: each column is used, or named as left out."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter
from textwrap import wrap

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import Block
from qkdpost.common.formats.extras import Extra, FlaggedErrors, Watch, ask_about_arrays
from qkdpost.common.formats.flags import Flag, kept_cells, kept_rows, named_flag
from qkdpost.common.formats.hints import BASIS, INTENSITY
from qkdpost.common.formats.recording import NO_CLICK, Reading, Recording, inverted_masks
from qkdpost.common.formats.roles import HOW_TO_MAP, assign_roles, squeezed
from qkdpost.common.formats.table import OtherArray, PartyColumns, Table
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

NOTE_CHARACTERS = 400  # the status cuts a note off at twice that
MIN_FILLER_ROWS = 32


def open_table(
    table: Table, format: Format, layout: Layout, notes: Sequence[str] = (), caveats: Sequence[str] = ()
) -> Recording:
    flags = [
        kept_cells(table.index(int(name) if name.isdecimal() else name), cells) for name, cells in layout.keep.items()
    ]
    # One layout may serve both sides' files, so a name to ignore need not be there.
    ignored = {squeezed(column) for column in layout.ignore if isinstance(column, str)}
    aside = {index for index, name in enumerate(table.names) if squeezed(name) in ignored}
    aside |= {table.index(column) for column in layout.ignore if isinstance(column, int)}
    aside |= {flag.index for flag in flags}
    roles = assign_roles(table.names, table.samples, layout, table.name, aside)
    named = [party for party in Party if {f"{party}_bit", f"{party}_state"} & roles.keys()]
    owners: list[Party | None] = [*named] or [None]
    sides = {party: PartyColumns(table, _own_roles(roles, party), layout) for party in owners}
    first, *others = sides.values()
    if any(side.kind != first.kind for side in others):
        raise InputError(f"{table.name} gives the bases of one party only; {HOW_TO_MAP}")
    if others and first.kind == "time-tags":
        raise InputError(f"{table.name} has one time for both parties; each needs a file of its own time tags")
    used = {index for side in sides.values() for index in side.roles.values()}
    spare = [index for index in range(len(table.samples)) if index not in used | aside]
    beside = [index for index in spare if table.lengths and table.lengths[index] != table.lengths[min(used)]]
    spare = [index for index in spare if index not in beside]
    flags += [flag for index in spare if (flag := named_flag(index, table.title(index), table.samples[index]))]
    flags.sort(key=lambda flag: flag.what != NO_CLICK)  # a row counts once, whatever the order of the columns
    used |= {flag.index for flag in flags}
    arrays = {table.title(index): OtherArray((table.lengths[index],), [table.samples[index]]) for index in beside}
    arrays |= {printable(name, 40): array for name, array in table.unread.items() if squeezed(name) not in ignored}
    known = [what for what, has in ((BASIS, first.kind != "sifted"), (INTENSITY, "intensity" in first.roles)) if has]

    def read(reading: Reading) -> Iterator[Chunk]:
        side = sides.get(reading.party, first)
        if reading.unfiltered:
            return side.read(kept_rows(table.blocks(used), [], reading), False, reading)
        extras = {
            index: Extra(table.title(index), table.samples[index], known, bool(others))
            for index in spare
            if index not in used
        }
        flagged = [FlaggedErrors(flag, table.title(flag.index)) for flag in flags if others]
        watch = Watch(table.name, extras, flagged, partial(_cases, list(sides.values()), layout.invert_bob))
        if arrays:
            ask_about_arrays(table.name, arrays, table.lengths[first.value_index], known, reading)
        # Alice's pulses were sent whether Bob saw them or not, and her checks count them all.
        clicks = []
        if reading.party is Party.ALICE and first.kind == "pulses":
            clicks = [flag for flag in flags if flag.is_bobs_click and (others or not _marks_filler(flag, table, side))]
        own_flags = [flag for flag in flags if flag not in clicks]
        blocks = watch.passing(table.blocks(used | extras.keys()), flags, reading)
        return side.read(kept_rows(blocks, own_flags, reading), bool(flags), reading, [] if others else clicks)

    notes = [*notes, *dict.fromkeys(note for side in sides.values() for note in side.notes)]
    if not table.names and others and not layout.columns:
        notes.append("there is no header, so Alice is taken to come first")
    notes += [f"column {table.title(flag.index)} marks {flag.what}" for flag in flags]
    left_out = [table.title(index) for index in range(len(table.samples)) if index not in used]
    left_out += [printable(name, 40) for name in table.unread]
    return Recording(
        table.name,
        format,
        first.kind,
        read,
        parties=tuple(named),
        numbered="pulse" in first.roles,
        has_intensities="intensity" in first.roles,
        columns={role: table.title(index) for role, index in sorted(roles.items(), key=itemgetter(1)) if index in used},
        flag_columns=tuple(table.title(flag.index) for flag in flags),
        notes=notes,
        caveats=[*caveats, *(f"ignored columns: {line}" for line in wrap(", ".join(left_out), NOTE_CHARACTERS))],
    )


def _own_roles(roles: Mapping[str, int], party: Party | None) -> dict[str, int]:
    shared = {role: index for role, index in roles.items() if "_" not in role}
    return shared | {role.split("_")[1]: index for role, index in roles.items() if role.startswith(f"{party}_")}


def _marks_filler(flag: Flag, table: Table, side: PartyColumns) -> bool:
    """Whether its rows all hold one value. The clicks are then Alice's own, as with entangled pairs."""
    rows = zip(table.samples[flag.index], table.samples[side.value_index], strict=False)
    values = [value for answer, value in rows if flag.leaves_out(answer)]
    return len(set(values)) == 1 and (values[0] in vocabulary.NOTHING or len(values) >= MIN_FILLER_ROWS)


def _cases(sides: Sequence[PartyColumns], invert_bob: str | None, block: Block) -> NDArray[np.intp]:
    """What the used columns say of each row, as `Watch` takes it. Sifted bits count as X."""
    cases = np.zeros(1, np.intp)
    for side in sides:
        masks = side.masks(block, Reading(None, survey=True))
        if invert_bob and side is sides[-1]:
            masks = inverted_masks(masks, invert_bob)
        cases = 16 * cases + (masks & vocabulary.IN_X if side.kind == "sifted" else masks)
    with suppress(InputError):  # Bob's layout need not name the intensities
        if "intensity" in sides[0].roles:
            cases += 256 * sides[0].levels(block).astype(np.intp)
    return cases
