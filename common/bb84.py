"""What settings, forecasts and displays share about BB84. No key length rests on it."""

import math
from typing import Literal

# Of a decoy link. `auto` is the one with more bits.
KeyBasis = Literal["auto", "X", "Z"]

# Past this error rate BB84 gives no key.
MAX_USEFUL_ERROR_RATE = 0.11


def sifted_sizes(detections: int, p_x: float) -> tuple[int, int]:
    """The n_x and n_z to expect if both sides choose X with this chance."""
    return round(detections * p_x**2), round(detections * (1 - p_x) ** 2)


def bias_of(n_x: int, n_z: int) -> float:
    """The p_x of both sides that gives such sifted counts, of which n_x > 0."""
    return 1 / (1 + math.sqrt(n_z / n_x))
