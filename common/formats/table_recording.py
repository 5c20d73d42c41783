"""From a table to a recording: each column is used, or named as left out."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from textwrap import wrap

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import Block
from qkdpost.common.formats.flags import Flag, kept_cells, named_flag, without_flagged
from qkdpost.common.formats.hints import BASIS, INTENSITY, NameHints
from qkdpost.common.formats.recording import NO_CLICK, Reading, Recording, inverted_masks
from qkdpost.common.formats.roles import HOW_TO_MAP, assign_roles, column_index, squeezed
from qkdpost.common.formats.table import OtherArray, PartyColumns, Table
from qkdpost.common.formats.unused import FlaggedErrors, UnusedColumn, array_hint
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import Format

NOTE_CHARACTERS = 400  # the status cuts a note off at twice that
MIN_FILLER_ROWS = 32  # so many random bits are all alike once in 2e9
_ABOUT_COLUMN = (
    "is not read, but {reason}; say what it is with --map, or in the layout: basis={title} or intensity={title} if it "
    "is one, keep={title}:CELL to keep only the rows with that cell, or ignore={title} if it does not bear on the key"
)
_ABOUT_ARRAY = (
    "is not read, but it may be {reason}; save it as plain numbers or strings with a value for each row, or if it "
    "does not bear on the key, say so with --map ignore={title}, or with ignore in the layout"
)
_ABOUT_FLAG = (
    "leaves out the rows in which the two sides' bits differ, which would hide an eavesdropper; read all rows with "
    "--map ignore={title}, or with ignore in the layout"
)


def open_table(
    table: Table, format: Format, layout: Layout, notes: Sequence[str] = (), caveats: Sequence[str] = ()
) -> Recording:
    reader = _TableReader(table, layout)
    notes = [*notes, *dict.fromkeys(note for side in reader.sides.values() for note in side.notes)]
    if not table.names and reader.has_both_parties and not layout.columns:
        notes.append("there is no header, so Alice is taken to come first")
    notes += [f"column {table.title(flag.index)} marks {flag.what}" for flag in reader.flags]
    left_out = [table.title(index) for index in range(len(table.samples)) if index not in reader.used]
    left_out += [printable(name, 40) for name in table.unread]
    roles = sorted(reader.roles.items(), key=itemgetter(1))
    return Recording(
        table.name,
        format,
        reader.first.kind,
        reader.read,
        parties=tuple(party for party in reader.sides if party),
        numbered="pulse" in reader.first.roles,
        has_intensities="intensity" in reader.first.roles,
        columns={role: table.title(index) for role, index in roles if index in reader.used},
        flag_columns=tuple(table.title(flag.index) for flag in reader.flags),
        notes=notes,
        caveats=[*caveats, *(f"ignored columns: {line}" for line in wrap(", ".join(left_out), NOTE_CHARACTERS))],
    )


class _TableReader:
    """Sorts the columns into those with a role, flags, and the unused ones."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._table, self._invert_bob = table, layout.invert_bob
        self.flags = [
            kept_cells(self._index(int(name) if name.isdecimal() else name), kept) for name, kept in layout.keep.items()
        ]
        # One layout may serve both sides' files, so a name to ignore need not be there.
        ignored = {squeezed(column) for column in layout.ignore if isinstance(column, str)}
        excluded = {index for index, name in enumerate(table.names) if squeezed(name) in ignored}
        excluded |= {self._index(column) for column in layout.ignore if isinstance(column, int)}
        excluded |= {flag.index for flag in self.flags}

        self.roles = assign_roles(table.names, table.samples, layout, table.name, excluded)
        named: list[Party | None] = [party for party in Party if {f"{party}_bit", f"{party}_state"} & self.roles.keys()]
        self.sides = {party: PartyColumns(table, _own_roles(self.roles, party), layout) for party in named or [None]}
        self.first, *others = self.sides.values()
        self.has_both_parties = bool(others)
        if any(side.kind != self.first.kind for side in others):
            raise InputError(f"{table.name} gives the bases of one party only; {HOW_TO_MAP}")
        if others and self.first.kind == "time-tags":
            raise InputError(f"{table.name} has one time for both parties; each needs a file of its own time tags")
        self.used = {index for side in self.sides.values() for index in side.roles.values()}

        self._rows = table.lengths[self.first.value_index] if table.lengths else 0
        self._arrays = {name: array for name, array in table.unread.items() if squeezed(name) not in ignored}
        self._unused: list[int] = []
        for index in sorted(set(range(len(table.samples))) - self.used - excluded):
            title, sample = table.title(index), table.samples[index]
            if table.lengths and table.lengths[index] != self._rows:
                self._arrays[title] = OtherArray((table.lengths[index],), [sample])
            elif flag := named_flag(index, title, sample):
                self.flags.append(flag)
            elif not NameHints(title).is_eves:
                self._unused.append(index)
        self.flags.sort(key=lambda flag: flag.what != NO_CLICK)  # a row counts once, whatever the columns' order
        self.used |= {flag.index for flag in self.flags}

    def _index(self, column: str | int) -> int:
        return column_index(column, self._table.names, len(self._table.samples), self._table.name)

    def read(self, reading: Reading) -> Iterator[Chunk]:
        side = self.sides.get(reading.party, self.first)
        if reading.unfiltered:
            return side.read(self._table.blocks(self.used), False, reading)
        # Alice's pulses were sent whether Bob saw them or not, and her checks count them all.
        clicks = []
        if reading.party is Party.ALICE and side.kind == "pulses":
            clicks = [flag for flag in self.flags if flag.is_bobs_click and not self._marks_own_filler(flag)]
        own_flags = [flag for flag in self.flags if flag not in clicks]
        blocks = (without_flagged(block, own_flags, reading.skipped) for block in self._checked_blocks(reading))
        return side.read(blocks, bool(self.flags), reading, [] if self.has_both_parties else clicks)

    def _marks_own_filler(self, flag: Flag) -> bool:
        """Whether its rows in one side's file all hold one value. The clicks are then that side's own."""
        if self.has_both_parties:
            return False
        rows = zip(self._table.samples[flag.index], self._table.samples[self.first.value_index], strict=False)
        values = [value for answer, value in rows if flag.leaves_out(answer)]
        return len(set(values)) == 1 and (values[0] in vocabulary.NOTHING or len(values) >= MIN_FILLER_ROWS)

    def _checked_blocks(self, reading: Reading) -> Iterator[Block]:
        table, both = self._table, self.has_both_parties
        known = [] if self.first.kind == "sifted" else [BASIS]
        if "intensity" in self.first.roles:
            known.append(INTENSITY)

        def ask(what: str, title: str, question: str, reason: str = "") -> None:
            reading.ask(f"{table.name}: {what} '{title}'", question.format(title=title, reason=reason))

        for title, array in self._arrays.items():
            if (what := array_hint(title, array, self._rows)) and what not in known and not NameHints(title).is_eves:
                ask("array", printable(title, 40), _ABOUT_ARRAY, what)
        flagged = {flag: FlaggedErrors() for flag in self.flags if both}
        unused = {index: UnusedColumn(table.title(index), table.samples[index], known, both) for index in self._unused}
        for whole in table.blocks(self.used.union(unused)):
            if flagged:
                cases = self._cases(whole)
                for flag, errors in flagged.items():
                    errors.add(flag.rows_left_out(whole), cases)
                    if errors.hides_errors():
                        ask("column", table.title(flag.index), _ABOUT_FLAG)
            if unused and (block := without_flagged(whole, self.flags, Counter())).rows.size:
                cases = self._cases(block)
                for index, column in unused.items():
                    column.add(block.column(index), cases)
                    if reason := column.reason_to_ask():
                        ask("column", table.title(index), _ABOUT_COLUMN, reason)
            yield whole

    def _cases(self, block: Block) -> NDArray[np.intp]:
        """What the used columns say of each row, as unused.py numbers it. Sifted bits count as X."""
        cases = np.zeros(block.rows.size, np.intp)
        for party, side in self.sides.items():
            try:
                masks = side.masks(block, Reading(None, inspecting=True))
            except InputError:  # the party whose cell is wrong reports it, unless its row is flagged
                return np.zeros_like(cases)
            if self._invert_bob and party is Party.BOB:
                masks = inverted_masks(masks, self._invert_bob)
            cases = 16 * cases + (masks & vocabulary.IN_X if side.kind == "sifted" else masks)
        if "intensity" in self.first.roles:
            with suppress(InputError):  # Bob's layout need not name the intensities
                cases += 256 * self.first.levels(block).astype(np.intp)
        return cases


def _own_roles(roles: Mapping[str, int], party: Party | None) -> dict[str, int]:
    shared = {role: index for role, index in roles.items() if "_" not in role}
    return shared | {role.split("_")[1]: index for role, index in roles.items() if role.startswith(f"{party}_")}
