"""The fibre model of Lim et al.: what Bob detects, and how much of it is wrong."""

import math

from qkdpost.common.site.inputs import Fibre


def transmittance(fibre: Fibre) -> float:
    """η, the chance that a photon of Alice's is detected."""
    return fibre.detector_efficiency * 10 ** (-(fibre.distance_km * fibre.attenuation_db_per_km + fibre.loss_db) / 10)


def laser_arrival(fibre: Fibre, intensity: float) -> float:
    """The chance that light of a laser pulse is detected."""
    return -math.expm1(-transmittance(fibre) * intensity)


def detections_and_errors(fibre: Fibre, arrival: float, disturbance: float = 0.0) -> tuple[float, float]:
    """Both for one pulse, whose light is detected with probability `arrival`. Errors are as if the bases agree.

    `disturbance` is the part of the light that has lost its bit on the way. The model counts an afterpulse with the
    pulse that caused it, and so the detections can exceed 1 on a line without loss.
    """
    clicks = arrival + 2 * fibre.dark_count_probability * (1 - arrival)
    afterpulses = fibre.afterpulse_probability * clicks
    wrong = fibre.misalignment + disturbance * (0.5 - fibre.misalignment)
    return clicks + afterpulses, fibre.dark_count_probability + wrong * arrival + afterpulses / 2
