"""The code generator: a quasi-cyclic code that grows by rows, the same on every machine for one seed.

This file says how many edges each column gets; c/ldpc/graph.c draws their rows and shifts. Columns are in the order of
their degrees: two, three, medium, heavy. The shares of each were found by random search, with our decoder as the judge.
"""

from hashlib import shake_128
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from qkdpost.common.reconcile import _ldpc
from qkdpost.common.reconcile.portable_math import entropy, log2

FRAME_WORD_BITS = 32  # a lifting is a multiple of this
MEDIUM_DEGREE = 9
HEAVY_DEGREE = 24
# The errors that an extension row covers, when it comes straight after the core.
EXTENSION_ERRORS = 0.56
# A column's edges must lie in different rows, and most columns have three.
LEAST_CORE_ROWS = 4
COVERING_ROWS = 2


class Code:
    """A probe, then a core, then any number of extensions. Each check of a row is one parity bit."""

    def __init__(self, columns: int, lifting: int, seed: bytes) -> None:
        self.columns = columns
        self.lifting = lifting
        self.rows = 0
        self.core_end = 0  # the rows of the probe and the core, once the core is there
        self.edges = np.zeros((0, 3), np.uint32)  # row, column, shift
        self._seed = seed
        self._unprobed = columns
        self._error_rate = 0.0
        self._ends = (0, 0, 0)  # of the light, the medium and the heavy columns
        self._turns = [0.0, 0.0, 0.0]  # how many columns of each kind extension rows have taken

    @property
    def graph(self) -> tuple[bytes, int, int]:
        return self.edges.tobytes(), self.columns, self.lifting

    def row_degrees(self) -> NDArray[np.intp]:
        return np.bincount(self.edges[:, 0])

    def syndromes(self, frames: NDArray[np.uint32], first_row: int) -> NDArray[np.uint32]:
        """One line for each frame, packed."""
        packed = _ldpc.syndromes(self.graph, first_row, np.ascontiguousarray(frames).data)
        return np.frombuffer(packed, np.uint32).reshape(len(frames), -1)

    def add_probe(self, width: float, error_rate: float) -> None:
        """Checks of about `width` bits that do not overlap, so that each is a fresh measure of the error rate.
        They leave out the first columns, so that these are free to have degree two."""
        self._unprobed = int(max(0.12 + 0.75 * entropy(error_rate), 0.28) * self.columns)
        self._grow(np.arange(self.columns) >= self._unprobed, max(1, round((self.columns - self._unprobed) / width)))

    def add_core(self, total_rows: int, error_rate: float) -> None:
        """Completes a code that is good at this error rate."""
        rows = max(LEAST_CORE_ROWS, total_rows - self.rows)
        octaves = min(max(log2(0.25 / error_rate), 1), 8)  # a cleaner link wants more columns of high degree
        heavy = self.columns - round((0.062 + 0.01 * octaves) * self.columns)
        medium = heavy - round(min(0.012 + 0.052 * octaves, 0.38) * self.columns)
        chained = min(int((0.68 + 1.5 * error_rate) * total_rows), rows - 1, self._unprobed, medium)
        degrees = np.repeat([2, 3, MEDIUM_DEGREE, HEAVY_DEGREE], np.diff([0, chained, medium, heavy, self.columns]))
        degrees -= np.bincount(self.edges[:, 1], minlength=self.columns)
        self._grow(np.minimum(degrees, rows), rows, chained)
        self.core_end, self._error_rate, self._ends = self.rows, error_rate, (medium, heavy, self.columns)

    def extend(self, rows: int) -> None:
        """Each row joins a few light columns to many heavy ones. A decoder that is stuck is already fairly sure of the
        latter, so the row tells it much about the former. The further from the core, the more errors there must be, and
        so the narrower the rows."""
        narrowing = self.core_end / (self.rows + rows / 2)
        width = EXTENSION_ERRORS / self._error_rate * narrowing
        light = min(0.025 + 1.05 * sqrt(self._error_rate), 0.5) / sqrt(narrowing)
        degrees = np.zeros(self.columns, np.int64)
        start = 0
        for kind, share in enumerate((light, 0.15, max(0.85 - light, 0.15))):
            size = self._ends[kind] - start
            first = self._turns[kind]
            self._turns[kind] += rows * min(max(share * width, 1.0), size)
            taken = np.arange(int(first), int(self._turns[kind])) % size
            # Counted from the end, so that the columns of degree two come last.
            degrees[start : start + size] = np.bincount(taken, minlength=size)[::-1]
            start += size
        self._grow(np.minimum(degrees, rows), rows)

    def add_covering_rows(self) -> None:
        """Rows that cover every light column. They free a decoder that is trapped with a handful of wrong bits, which
        extension rows would mostly miss."""
        self._grow(np.arange(self.columns) < self._ends[0], COVERING_ROWS)

    def _grow(self, degrees: NDArray[np.int64 | np.bool_], rows: int, chained: int = 0) -> None:
        seed = int.from_bytes(shake_128(b"code" + self.rows.to_bytes(4, "little") + self._seed).digest(8), "little")
        grown = _ldpc.grow(self.graph, degrees.astype(np.uint8).tobytes(), rows, chained, seed)
        edges = np.frombuffer(grown, np.uint32).reshape(-1, 3)
        self.edges = np.concatenate([self.edges, edges[np.argsort(edges[:, 0], kind="stable")]])
        self.rows += rows
