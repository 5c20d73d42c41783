"""From a table's cells to records. Text tables and arrays both come here."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import InputError, printable
from qkdpost.common.formats import vocabulary
from qkdpost.common.formats.cells import Block, Column, label
from qkdpost.common.formats.channels import IGNORED
from qkdpost.common.formats.flags import Flag
from qkdpost.common.formats.recording import DETECTORS, MASKS, NO_CLICK, SENT_ONLY, Reading
from qkdpost.common.formats.roles import DETECTOR_ROLES, HOW_TO_MAP, TIME_UNITS, is_channel, says_in_z, time_unit
from qkdpost.common.formats.taggers import FIRST_MARKER
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.party import Party
from qkdpost.common.records.chunks import Chunk, Dense, Records, Sparse, TimeTags
from qkdpost.common.records.squash import UNDETECTED
from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import RecordKind

SAMPLE_ROWS = 1000
MIN_STATE_ROWS = 200  # so many states with no 2 or 3 among them may well be bits
_OTHER_ROLES = {"sifted": (), "pulses": ("basis", "pulse", "intensity"), "time-tags": ("basis", "time")}

Masks = NDArray[np.uint8]


@dataclass(frozen=True, repr=False)
class OtherArray:
    """One that is saved beside the records, and is no column of theirs."""

    shape: tuple[int, ...]
    samples: Sequence[Sequence[str]] = ()  # as in Table; none if it cannot be read


@dataclass(frozen=True, repr=False)
class Table:
    name: str
    names: Sequence[str]  # empty if there is no header
    samples: Sequence[Sequence[str]]  # the labels of each column's first cells
    blocks: Callable[[Collection[int]], Iterator[Block]]  # is told which columns are wanted
    lengths: Sequence[int] = ()  # of the columns, where they can differ
    unread: Mapping[str, OtherArray] = field(default_factory=dict)

    def title(self, index: int) -> str:
        return printable(self.names[index], 40) if self.names and self.names[index] else str(index + 1)


def _require(good: NDArray[np.bool], column: Column, cause: str) -> None:
    if not good.all():
        raise column.fault(int(good.argmin()), cause)


class PartyColumns:
    """One party's columns."""

    def __init__(self, table: Table, roles: dict[str, int], layout: Layout) -> None:
        self._table, self._layout = table, layout
        self.notes: list[str] = []
        sources: list[str] = [role for role in ("bit", "state") if role in roles]
        sources = sources or [role for role in DETECTOR_ROLES if role in roles]
        if sources not in (["bit"], ["state"], list(DETECTOR_ROLES)):
            raise InputError(
                f"{table.name} needs one column of bits or of states, or a column for each of four detectors; "
                + HOW_TO_MAP
            )
        self._value = sources[0]
        sifted = self._value == "bit" and "basis" not in roles
        if sifted and roles.keys() & {"time", "intensity"}:
            raise InputError(f"{table.name} has bits without their bases; {HOW_TO_MAP}")
        self.kind: RecordKind = "time-tags" if "time" in roles else "sifted" if sifted else "pulses"
        self.roles = {role: roles[role] for role in (*sources, *_OTHER_ROLES[self.kind]) if role in roles}
        self.value_index = roles[self._value]
        self._meanings = self._state_meanings() if self._value == "state" else vocabulary.bits(layout)
        self._unit = layout.time_unit or time_unit(self._name("time"))
        if self.kind == "time-tags":
            self.notes.append(f"times are in {self._unit or 'ps, as nothing says otherwise'}")
        one_is_z = says_in_z(self._name("basis"))
        self._bases = vocabulary.NOTHING | {"-": 0} | vocabulary.bases(layout, one_is_z)
        if "0" in self._seen("basis") and not layout.bases:
            self.notes.append("basis 0 is taken as X, and 1 as Z" if one_is_z else "basis 0 is taken as Z, and 1 as X")
        if "0" in self._seen("intensity") and not layout.intensities:
            self.notes.append("intensity 0 is taken as the strongest")

    def _name(self, role: str) -> str:
        return self._table.names[self.roles[role]] if self._table.names and role in self.roles else ""

    def _seen(self, role: str) -> set[str]:
        return set(self._table.samples[self.roles[role]]) if role in self.roles else set()

    def _state_meanings(self) -> dict[str, int]:
        seen, layout, with_basis = self._seen("state"), self._layout, "basis" in self.roles
        settled = with_basis or self.kind == "time-tags" or layout.columns or layout.detectors
        if not settled and seen == {"0", "1"} and len(self._table.samples[self.roles["state"]]) >= MIN_STATE_ROWS:
            raise InputError(
                f"{self._table.name}: column '{self._name('state')}' starts with only 0 and 1, which could be sifted "
                f"bits or two of four states; {HOW_TO_MAP}"
            )
        channels = is_channel(self._name("state")) or not self._table.names
        first = 1 if "0" not in seen and ("4" in seen or channels) else 0
        self._states_given = partial(vocabulary.states, layout, first, with_basis)
        self._states_met = set(seen)
        meanings = self._states_given(seen)
        names = {mask: name for name, mask in MASKS.items()}
        numbered = any(word.isdigit() for word in seen)
        used = sorted(word for word in meanings if meanings[word] and (word in seen or (numbered and word.isdigit())))
        if pairs := ", ".join(f"{word.upper()} = {names[meanings[word]]}" for word in used):
            self.notes.append(f"states: {pairs}" + ("" if layout.detectors else " (the default)"))
        return meanings

    def read(
        self, blocks: Iterator[Block], flagged: bool, reading: Reading, clicks: Sequence[Flag] = ()
    ) -> Iterator[Chunk]:
        """The blocks of a table that is not `flagged` have all their rows. `clicks` mark Alice's undetected pulses."""
        if self.kind == "sifted":
            return self._sifted(blocks, flagged)
        if self.kind == "time-tags":
            return (self._tags(block, reading) for block in blocks if block.rows.size)
        return self._pulses(blocks, reading, clicks)

    def _sifted(self, blocks: Iterator[Block], flagged: bool) -> Iterator[Chunk]:
        """Bits keep the numbers of their rows, so that those of the other side's file are left out with them."""
        values = {
            word: int(mask == MASKS["1"]) for word, mask in self._meanings.items() if mask in (MASKS["0"], MASKS["1"])
        }
        for block in blocks:
            if not block.rows.size:
                continue
            bits = block.column(self.roles["bit"]).translated(values.get, "where a bit, 0 or 1, should be")
            if flagged:
                yield Sparse(block.rows, np.uint8(DETECTORS["X0"]) << bits, sifted=True)
            else:
                yield Dense(int(block.rows[0]), Records(Bits.from_array(bits), None))

    def _tags(self, block: Block, reading: Reading) -> TimeTags:
        shift = None if self._unit is None else TIME_UNITS[self._unit]
        times = block.column(self.roles["time"]).integers("a time", shift, " of ps, unless the layout has a time_unit")
        masks = self.masks(block, reading)
        if not masks.all():
            reading.skipped[f"markers and {IGNORED}"] += masks.size - int(np.count_nonzero(masks))
            times, masks = times[masks != 0], masks[masks != 0]
        return TimeTags(times, masks)

    def masks(self, block: Block, reading: Reading) -> Masks:
        """The detectors that fired in each row, or the state that was sent."""
        column = block.column(self.value_index)
        if self._value == "bit":
            cause = "where a bit, 0 or 1, should be; the layout's detectors can give it a meaning"
            masks = column.translated(self._meanings.get, cause)
        elif self._value == "state":
            masks = self._states(column, reading)
        else:
            masks = np.zeros(block.rows.size, np.uint8)
            for name, mask in DETECTORS.items():
                fired = block.column(self.roles[name.lower()])
                masks |= fired.translated({"": 0, "0": 0, "1": mask}.get, "where 0 or 1 should be")
        if "basis" not in self.roles:
            if self._value == "state" and set(self._meanings.values()) & {MASKS["0"], MASKS["1"]}:
                raise InputError(f"{self._table.name} has no bases, so the layout's detectors must be X0, X1, Z0 or Z1")
            return masks
        basis_column = block.column(self.roles["basis"])
        cause = "where a basis should be, such as X or Z; the layout's bases can give it a meaning"
        bases = basis_column.translated(self._bases.get, cause)
        _require((bases != 0) | (masks == 0), basis_column, "where a basis should be")
        cause = "which is not in the basis of its row; check the layout's bases and detectors"
        _require((masks & bases != 0) | (masks == 0), column, cause)
        return masks & bases

    def levels(self, block: Block) -> Masks:
        cause = "which is no known intensity; list them in the layout, as with --map intensities=0.5/0.1/0"
        return block.column(self.roles["intensity"]).translated(vocabulary.intensities(self._layout).get, cause)

    def _states(self, column: Column, reading: Reading) -> Masks:
        tags = self.kind == "time-tags"
        codes, labels = column.words
        if len(self._states_met) < SAMPLE_ROWS:
            self._states_met.update(labels.values())
        meanings = self._states_given(self._states_met)
        if "-" in self._states_met and "-" not in meanings and "-" not in labels.values():
            raise InputError(f"{column.place(0)}: the dashes in earlier rows were no states; map '-' in the layout")

        def meaning(word: str) -> int | None:
            if tags and word in vocabulary.NOTHING and word not in map(label, self._layout.detectors):
                return None
            mask = vocabulary.mask_of(word, meanings)
            if mask is None and tags and word.isascii() and word.isdigit() and len(word) < 6:
                if int(word) >= FIRST_MARKER:
                    return 0
                if reading.inspecting:
                    reading.unmapped.add(word)
                    return 0
            return mask

        cause = 'which is no known state or channel; list them all in the layout\'s detectors, as "X0" or "ignore"'
        masks = column.translated(meaning, cause)
        if tags and reading.inspecting:
            counts = np.bincount(codes)
            for code, word in labels.items():
                reading.channels[word] += int(counts[code])
        return masks

    def _pulses(self, blocks: Iterator[Block], reading: Reading, click_flags: Sequence[Flag]) -> Iterator[Chunk]:
        """Rows that follow each other with one pulse number are one double click, also across blocks."""
        numbered, alice = "pulse" in self.roles, reading.party is Party.ALICE
        with_levels = "intensity" in self.roles and reading.party is not Party.BOB
        held_pulse, held_mask = np.empty(0, np.uint64), np.empty(0, np.uint8)
        for block in blocks:
            if not block.rows.size:
                yield Sparse(held_pulse, held_mask)
                held_pulse, held_mask = held_pulse[:0], held_mask[:0]
                continue
            pulses, masks = block.rows, self.masks(block, reading)
            if numbered:
                column = block.column(self.roles["pulse"])
                numbers = column.integers("a pulse number")
                _require(numbers >= 0, column, "but a pulse number cannot be negative")
                pulses = numbers.view(np.uint64)
            if alice:
                column = block.column(self.value_index)
                _require(np.bitwise_count(masks) == 1, column, "where the one state that Alice sent should be")
                same = (pulses[1:] != pulses[:-1]) | (masks[1:] == masks[:-1])
                _require(np.append(True, same), column, "but the row before gives this pulse another state")
            if click_flags:
                undetected = np.any([flag.rows_left_out(block) for flag in click_flags], axis=0)
                masks = np.where(undetected, masks | UNDETECTED, masks)
                reading.skipped[SENT_ONLY] += int(np.count_nonzero(undetected))
            levels = self.levels(block) if with_levels else None
            last_pulse = pulses[-1]
            if not (clicks := masks != 0).all():
                reading.skipped[NO_CLICK] += masks.size - int(np.count_nonzero(clicks))
                pulses, masks, levels = pulses[clicks], masks[clicks], None if levels is None else levels[clicks]
            if numbered and not (alice or with_levels):
                pulses, masks, _ = _merged(np.append(held_pulse, pulses), np.append(held_mask, masks), None)
                done = pulses.size - 1 if last_pulse in pulses[-1:] else pulses.size
                pulses, masks, held_pulse, held_mask = pulses[:done], masks[:done], pulses[done:], masks[done:]
            yield Sparse(*_merged(pulses, masks, levels))
        yield Sparse(held_pulse, held_mask)


def _merged(
    pulses: NDArray[np.uint64], masks: Masks, levels: Masks | None
) -> tuple[NDArray[np.uint64], Masks, Masks | None]:
    fresh = pulses[1:] != pulses[:-1]
    if fresh.all():
        return pulses, masks, levels
    starts = np.flatnonzero(np.append(True, fresh))
    return pulses[starts], np.bitwise_or.reduceat(masks, starts), None if levels is None else levels[starts]
