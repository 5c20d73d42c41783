"""Finding a generator that loops. Loss hides its period from the sifted bits, but not from the pulse numbers.

A cheap search suggests periods. Only `_agreement` refuses, and its false alarms are bounded whatever is suggested.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.errors import BlockAborted
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.records._lags import score_into
from qkdpost.common.records.chernoff import surprise_nats
from qkdpost.common.records.chunks import Stamps

Rare = NDArray[np.uint8]  # 1 where a column has its rarer value
Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]

STRETCH_DETECTIONS = 2**21  # are examined together, for a cost that hardly depends on their number
SEARCHED_PERIOD = 2**16  # every period up to this is tried
USUAL_PERIODS = (*(2**n - less for n in range(17, 25) for less in (1, 0)), 10**5, 10**6, 10**7)
"""Beyond it, those of shift registers, and round lengths of a memory."""

SEARCH_PAIRS = 24  # for each period; a wrong one then meets no disagreement with a chance of e^-12
SEARCH_MISMATCH = 0.02  # the share of a loop's records that the search expects to be wrong
SUGGESTION_NATS = 6  # nine pairs that agree, and none that does not
MAX_SUGGESTIONS = 4

TEST_PAIRS = 1024  # a loop needs 200 where the values are equally likely, and 700 where one has 3%
REFUSAL_NATS = math.log(1e20 * 2**30)  # a block has fewer than 2^30 tests to choose from
# Dead time and afterpulses tie a click to its neighbours, and a detector's efficiency may drift. Neither is a loop.
MIN_CLICKS_APART = 32
MIN_PERIOD_PULSES = 8 * MIN_CLICKS_APART  # a shorter period is tested by a multiple
MIN_AGREEMENT = 0.25
MIN_TEST_DETECTIONS = 2**15
MAX_CYCLES = 2**11  # with more, successive detections give enough pairs


class LoopCheck:
    """Is shown all the detections of a block, in order, and then gives its verdict."""

    def __init__(self, found: tuple[int, ...] = ()) -> None:
        self._found = found  # the periods last refused, which a block too short for the search may still show
        self._parts: list[tuple[Stamps, Mapping[str, Bits]]] = []
        self._refusal = ""

    def successor(self) -> LoopCheck:
        """For the next block. It is another object, as the thread of a cancelled call may still work on this one."""
        return LoopCheck(self._found)

    def add(self, pulses: Stamps, columns: Mapping[str, Bits]) -> None:
        if len(pulses) and not self._refusal:
            self._parts.append((pulses, columns))
            if sum(len(each) for each, _ in self._parts) >= STRETCH_DETECTIONS:
                self._examine()

    def check(self) -> None:
        self._examine()
        if self._refusal:
            raise BlockAborted(self._refusal)

    def _examine(self) -> None:
        parts, self._parts = self._parts, []
        if not parts:
            return
        pulses = np.concatenate([each for each, _ in parts]) if len(parts) > 1 else parts[0][0]
        columns = {name: Bits.join(each[name] for _, each in parts) for name in parts[0][1]}
        if loops := find_loops(pulses, columns, (*self._found, *USUAL_PERIODS)):
            self._found = tuple(set(loops.values()))
            findings = " and ".join(f"{name} repeat with a period of {n:,} pulses" for name, n in loops.items())
            self._refusal = (
                f"{findings}, so an eavesdropper can foresee them, whatever the error rate; "
                "drive the hardware with fresh random numbers, and not from a pattern or a shift register"
            )


def find_loops(pulses: Stamps, columns: Mapping[str, Bits], usual: tuple[int, ...] = USUAL_PERIODS) -> dict[str, int]:
    """The period of each column that loops."""
    pulses, loops = np.ascontiguousarray(pulses), {}
    usual_pairs = [(period, _pairs(pulses, period)) for period in usual]
    for name, column in columns.items():
        if not 0 < (ones := column.count()) < len(column):
            continue
        rare = (column if 2 * ones <= len(column) else ~column).to_array()
        for part, period in _suggestions(pulses, rare, min(ones, len(column) - ones) / len(column)):
            if _agreement(rare[part], _pairs(pulses[part], period)):
                loops[name] = _shortest(pulses[part], rare[part], period)
                break
        else:
            if period := next((period for period, pairs in usual_pairs if _agreement(rare, pairs)), 0):
                loops[name] = _shortest(pulses, rare, period)
    return loops


def _suggestions(pulses: Stamps, rare: Rare, share: float) -> Iterator[tuple[slice, int]]:
    """Likely periods, and where to test them. It searches both ends, as a loop may begin or end on the way."""
    weights = math.log(SEARCH_MISMATCH / (1 - share)), math.log((1 - SEARCH_MISMATCH) / share)

    def search(start: int) -> tuple[int, list[int]]:
        scores = np.zeros(SEARCHED_PERIOD + 1, np.float32)  # the log-likelihood ratio of a loop against chance
        budget = SEARCH_PAIRS * SEARCHED_PERIOD
        used = score_into(pulses[start:].data, rare[start:].data, *weights, budget, scores.data)
        likely = np.flatnonzero(scores > SUGGESTION_NATS)
        best = likely[np.argsort(-scores[likely], kind="stable")[:MAX_SUGGESTIONS]]
        # Afterpulses score well at the shortest distances, and must not crowd out a period.
        far = likely[likely > SEARCHED_PERIOD // 2]
        return used, [*best.tolist(), *far[np.argsort(-scores[far])[:1]].tolist()]

    used, periods = search(0)
    tested = max(MIN_TEST_DETECTIONS, 4 << used.bit_length())
    yield from ((slice(tested), period) for period in dict.fromkeys(periods))
    if used < len(pulses):
        yield from ((slice(-tested, None), period) for period in dict.fromkeys(search(len(pulses) - used)[1]))


def _pairs(pulses: Stamps, period: int) -> Pairs:
    """The indices of some detections that lie a multiple of the period apart. None is in two pairs."""
    period *= math.ceil(MIN_PERIOD_PULSES / period)
    numbers = pulses.view(np.int64)
    first, cycles = int(numbers[0]), int(numbers[-1] - numbers[0]) // period + 1
    if cycles > MAX_CYCLES:
        indices = np.arange(min(len(numbers), 2 * TEST_PAIRS + math.isqrt(2 * TEST_PAIRS * period)))
    elif cycles > 1:  # the same short part of every cycle
        per_phase = len(numbers) / period
        width = min(period, math.ceil(2 * TEST_PAIRS * (1 + per_phase) / per_phase**2 * cycles / (cycles - 1)))
        cycle_starts = first + period * np.arange(cycles)
        starts, stops = np.searchsorted(numbers, cycle_starts), np.searchsorted(numbers, cycle_starts + width)
        counts = stops - starts
        indices = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
    else:
        indices = np.arange(0)
    # Sorting phase and index as one number is several times faster than a stable sort.
    offsets = numbers[indices] - first
    keys = np.sort((offsets - offsets // period * period) << 32 | indices)
    later = np.flatnonzero(keys[1:] >> 32 == keys[:-1] >> 32) + 1
    second_of_phase = np.maximum.accumulate(np.where(np.diff(later, prepend=-1) > 1, later, 0))
    later = later[(later - second_of_phase) & 1 == 0]
    later = later[keys[later] - keys[later - 1] >= MIN_CLICKS_APART]
    return keys[later - 1] & 0xFFFFFFFF, keys[later] & 0xFFFFFFFF


def _agreement(rare: Rare, pairs: Pairs) -> float:
    """1 for a perfect loop, and 0 for what chance explains.

    Given how many earlier and how many later records have the rarer value, the pairs in which both do are a
    hypergeometric count if the records are independent, at any bias.
    """
    earlier, later = rare[pairs[0]], rare[pairs[1]]
    trials, rare_later, both = (int(np.count_nonzero(each)) for each in (earlier, later, earlier & later))
    if not trials or rare_later == len(later):
        return 0
    chance = rare_later / len(later)
    agreement = (both / trials - chance) / (1 - chance)
    return agreement if agreement >= MIN_AGREEMENT and surprise_nats(both, trials, chance) > REFUSAL_NATS else 0


def _shortest(pulses: Stamps, rare: Rare, multiple: int) -> int:
    """The least divisor at which the records agree about as well."""
    enough = 0.9 * _agreement(rare, _pairs(pulses, multiple))
    small = [n for n in range(1, math.isqrt(multiple) + 1) if not multiple % n]
    for period in (*small, *(multiple // n for n in reversed(small))):
        times = math.ceil(MIN_PERIOD_PULSES / period)
        # Two successive multiples have no longer period in common.
        multiples = (times * period, (times + 1) * period) if times > 1 else (period,)
        if all(_agreement(rare, _pairs(pulses, each)) >= enough for each in multiples):
            return period
    return multiple
