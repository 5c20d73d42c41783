"""The shape of the coincidence peak, and the window that leaves the most key."""

import math

import numpy as np
from scipy.special import entr

from qkdpost.common.pairing.timetags.clock import Times

CORE = 4  # deviations each way that count as the peak; as many again on either side show the accidentals
MIN_DEVIATION_PS = 100  # the two dithers alone are wider
MAX_DEVIATION_PS = 25_000  # beyond this, the sides would not fit within the reach of a search
RECONCILIATION_EFFICIENCY = 1.1


def deviation_of(residuals_ps: Times, guess_ps: float) -> float:
    """The standard deviation of a peak at zero on a flat floor of accidentals."""
    distances_ps, deviation_ps = np.abs(residuals_ps).astype(float), guess_ps
    for _ in range(8):
        edge_ps = CORE * deviation_ps
        core_ps = distances_ps[distances_ps <= edge_ps]
        accidentals = np.count_nonzero(distances_ps <= 2 * edge_ps) - len(core_ps)
        pairs, squares = len(core_ps) - accidentals, float(np.square(core_ps).sum()) - accidentals * edge_ps**2 / 3
        found_ps = math.sqrt(squares / pairs) if pairs > 0 and squares > 0 else deviation_ps
        deviation_ps = min(max(found_ps, deviation_ps / 2, MIN_DEVIATION_PS), 2 * deviation_ps, MAX_DEVIATION_PS)
    return deviation_ps


def pairs_in(residuals_ps: Times, deviation_ps: float) -> int:
    """How many are not accidentals."""
    distances = np.abs(residuals_ps) / (CORE * deviation_ps)
    return int(2 * np.count_nonzero(distances <= 1) - np.count_nonzero(distances <= 2))


def accidental_share(residuals_ps: Times, deviation_ps: float, window_ps: int) -> float:
    """Of the pairs within the window. Some always count as true."""
    distances_ps, edge_ps = np.abs(residuals_ps), CORE * deviation_ps
    sides = np.count_nonzero((distances_ps > edge_ps) & (distances_ps <= 2 * edge_ps))
    accidentals = sides * window_ps / 2 / edge_ps
    return float(accidentals / max(np.count_nonzero(2 * distances_ps <= window_ps), accidentals + 1))


def best_window_ps(residuals_ps: Times, deviation_ps: float, error_rate: float) -> int:
    """The full width that makes n (1 - (1 + f) H(e)) largest. Half of the accidentals that it admits are errors."""
    distances_ps = np.sort(np.abs(residuals_ps))
    core, both = np.searchsorted(distances_ps, [CORE * deviation_ps, 2 * CORE * deviation_ps])
    halves = np.linspace(1, CORE, 31)
    kept = np.maximum(np.searchsorted(distances_ps, halves * deviation_ps), 1)
    accidental_share = np.minimum((both - core) * halves / CORE / kept, 1)
    errors = error_rate + (0.5 - error_rate) * accidental_share
    entropy_bits = (entr(errors) + entr(1 - errors)) / math.log(2)
    key_bits = kept * (1 - (1 + RECONCILIATION_EFFICIENCY) * entropy_bits)
    return round(2 * deviation_ps * float(halves[key_bits.argmax()]))
