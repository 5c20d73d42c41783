"""The ideal receiver within a real one. docs/imperfections.md has the proof, in the same symbols.

Imagine that photons and dark counts are erased at random until all detectors are equal. The detections that are left
obey the proofs for ideal hardware. Eve gets all others, and here they are counted.
"""

import math

from qkdpost.common.security.binomial import least_successes, most_successes, most_trials
from qkdpost.common.security.counts import Counts, entropy
from qkdpost.common.security.hardware import Hardware, IdealBasis, IdealReceiver, Splitter
from qkdpost.common.security.photons import shortfall
from qkdpost.common.security.sampling import strict_phase_errors

# Published of each changed detection: the real and the ideal basis and bit, and Alice's bit.
_BITS_PER_CHANGE = 5


def estimate_count(hardware: Hardware) -> int:
    """How many one-sided bounds `ideal_receiver` rests on."""
    count = 0
    if hardware.ratio < 1:
        count += 3  # A, d_X and d_Z
    if hardware.dark > 0:
        count += 3  # A, D_X and D_Z
    for splitter in hardware.splitters:
        count += 2  # B_X and B_Z
        if splitter.x_share is None:
            count += 4  # q_X and q_Z, and the dark counts among the clicks that show them
        if not hardware.dark_is_whole:
            count += 1  # the dark counts of the weaker arm
    return count


def ideal_receiver(
    counts: Counts, singles: tuple[int, int], errors: tuple[int, int], tau_1: float, epsilon: float
) -> IdealReceiver:
    """From at least `singles` single-photon bits with at most `errors`, in X and in Z.

    A pulse holds one photon with probability `tau_1` at most. Each estimate fails with probability `epsilon`.
    """
    hardware = counts.hardware
    if hardware.is_ideal:
        return IdealReceiver(IdealBasis(0, 0, singles[0]), IdealBasis(0, 0, singles[1]), 0, 0)
    detections, g = max(hardware.detections + hardware.unrecorded, 1), hardware.detectors
    changed = hardware.unrecorded + most_successes(hardware.multi_clicks, 1 - hardware.ratio**g, epsilon)
    changed += most_successes(detections, g * hardware.dark, epsilon)
    published_bits = detections * entropy(changed / detections) + _BITS_PER_CHANGE * changed
    published_bits += 3 * math.log2(detections + 1)  # W, c_X and c_Z
    x = _in_x(counts, singles[0], errors[0], tau_1, changed, epsilon)
    z = _in_x(counts.swapped(), singles[1], errors[1], tau_1, changed, epsilon)
    return IdealReceiver(x, z, changed, published_bits)


def ideal_phase_error_rate(key: IdealBasis, sample: IdealBasis, errors: int, changed: int, epsilon: float) -> float:
    """P_b / d_b, up to 1/2, from the `errors` of the other basis. A changed detection counts as one more."""
    if not key.bits or errors + changed >= sample.bits:
        return 0.5
    return min(0.5, strict_phase_errors(sample.bits, errors + changed, key.bits, epsilon) / key.bits)


def _in_x(counts: Counts, singles: int, errors: int, tau_1: float, changed: int, epsilon: float) -> IdealBasis:
    hardware, pulses = counts.hardware, counts.hardware.pulses
    # The smaller ε covers every M at which the block could have ended.
    excess = hardware.detectors * hardware.dark * hardware.alice_x * tau_1
    dark = most_successes(pulses, excess, epsilon / max(1, pulses * (pulses + 1)))
    if not hardware.dark_is_whole and any(_x_is_weaker(counts, each) for each in hardware.splitters):
        # Equal dark counts are in excess in the arm with less light. Half of them are errors, which bounds them.
        dark += most_trials(errors, 0.5, epsilon, singles)

    several = 0
    for splitter in hardware.splitters:
        q_x = _most_x_share(counts, splitter, epsilon)
        crossing = 2 * (1 - q_x) / (2 - q_x)
        if not hardware.dark_is_whole:  # A dark count beside a photon lies in the other arm half of the time.
            crossing = min(crossing, 0.5)
        several += most_trials(splitter.cross_x, crossing, epsilon, singles)

    surviving = least_successes(max(0, singles - dark), hardware.ratio, epsilon)
    return IdealBasis(dark, several, max(0, surviving - changed - several))


def _x_is_weaker(counts: Counts, splitter: Splitter) -> bool:
    if splitter.x_share is not None:
        return splitter.x_share < 0.5
    return counts.n_x * splitter.detections_z < counts.n_z * splitter.detections_x


def _most_x_share(counts: Counts, splitter: Splitter, epsilon: float) -> float:
    """Whatever light Eve sends, it fires the Z arm alone with probability q_Z / r at most."""
    if splitter.x_share is not None:
        return splitter.x_share
    dark = most_trials(counts.errors_z, 0.5, epsilon, counts.n_z)
    only_z = max(0, counts.n_z - splitter.cross_z - dark)
    least = only_z - shortfall(only_z, splitter.detections_z, -math.log(epsilon))
    return 1 - counts.hardware.ratio * least / max(splitter.detections_z, 1)
