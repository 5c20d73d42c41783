"""The counts that an average block shows behind Bob's receiver. docs/planning.md has the model."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from qkdpost.common.errors import InputError
from qkdpost.common.planning.experiment import Experiment
from qkdpost.common.planning.fibre import detections_and_errors, laser_arrival, transmittance
from qkdpost.common.planning.search import MAX_DETECTIONS
from qkdpost.common.security.counts import Counts
from qkdpost.common.security.photons import Laser

# A line with fewer detections a pulse is not worth a plan, and its figures would underflow.
MIN_TRANSMITTANCE = 1e-30
# The binomial tails count in 63 bits. At 1 GHz these pulses take 30 years.
MAX_PULSES = 1e18


class _Arm(NamedTuple):
    """The two detectors of one basis, for each pulse in which they are lit."""

    detections: float
    errors: float
    """As if Alice chose that basis."""
    doubles_same: float
    """Both fire while Alice chose that basis."""
    doubles_other: float


class _Pulse(NamedTuple):
    """What a pulse of one intensity gives. Each arm's figures are divided by the chance that Bob chooses it."""

    detections: float
    x: _Arm
    z: _Arm
    cross: float = 0


@dataclass(frozen=True)
class ExpectedCounts:
    counts: Counts
    detections_per_pulse: float
    qber: float
    """Of the bits that are kept."""
    cross_x: int
    cross_z: int


class ClickModel:
    """Bob switches his basis with Alice's bias, unless the experiment gives him a passive splitter."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._fibre = experiment.fibre
        self._q_x = experiment.splitter_x_share
        self.transmittance = transmittance(self._fibre)
        if self.transmittance < MIN_TRANSMITTANCE:
            raise InputError("the line loses more than 300 dB, so no light arrives; check the distance and the losses")

    def alice_bias(self, bias: float, basis: str) -> float:
        """The p_x with which the sifted bits favour `basis` as if both sides chose it with the chance `bias`."""
        p_x = bias if basis == "X" else 1 - bias
        if self._q_x is not None:
            x, z = p_x**2 / self._q_x, (1 - p_x) ** 2 / (1 - self._q_x)
            p_x = x / (x + z)
        return p_x

    def longest_block(self, detections_per_pulse: float) -> int:
        """The most detections for which a key length can be worked out."""
        if not self._experiment.excess_dark_probability:
            return MAX_DETECTIONS
        return min(MAX_DETECTIONS, math.floor(MAX_PULSES / 2 * detections_per_pulse))

    def expected(self, detections: int, p_x: float, laser: Laser | None = None, kept: str = "XZ") -> ExpectedCounts:
        """Single photons keep the bases in `kept`, and a laser its key basis."""
        shares = laser.probabilities if laser else (1.0,)
        pulses = [self._pulse(mu) for mu in laser.intensities] if laser else [self._pulse(None)]
        by_intensity = list(zip(shares, pulses, strict=True))
        rate = sum(p * each.detections for p, each in by_intensity)
        sent, q_x = detections / rate, p_x if self._q_x is None else self._q_x
        if sent > MAX_PULSES and self._experiment.excess_dark_probability:
            raise InputError(f"a block would take more than {MAX_PULSES:g} pulses; check the distance and the losses")

        x, z = sent * (p_x * q_x), sent * ((1 - p_x) * (1 - q_x))
        parts = [
            Counts(
                round(x * (p * each.x.detections)),
                round(z * (p * each.z.detections)),
                round(x * (p * min(each.x.errors, each.x.detections))),
                round(z * (p * min(each.z.errors, each.z.detections))),
            )
            for p, each in by_intensity
        ]
        cross = sent * sum(p * each.cross for p, each in by_intensity)
        doubles = sent * sum(
            p * q_x * _doubles(each.x, p_x) + p * (1 - q_x) * _doubles(each.z, 1 - p_x) for p, each in by_intensity
        )
        cross_x, cross_z = round(p_x * cross), round((1 - p_x) * cross)
        multi_clicks = min(detections, cross_x + cross_z + round(doubles))
        declared = self._experiment.model_copy(update={"alice_p_x": p_x})  # The plan takes its bias as declared.
        hardware = declared.hardware(detections, multi_clicks, round(sent), (cross_x, cross_z))
        if laser:
            counts = Counts.by_intensity(parts, keep_x=self._experiment.key_basis != "Z", hardware=hardware)
        else:
            counts = replace(parts[0], keep_x="X" in kept, keep_z="Z" in kept, hardware=hardware)
        qber_x = _qber([(p, each.x) for p, each in by_intensity])
        qber_z = _qber([(p, each.z) for p, each in by_intensity])
        z_share = counts.n_z / max(counts.kept_bits, 1) if counts.keep_z else 0
        return ExpectedCounts(counts, rate, qber_x + (qber_z - qber_x) * z_share, cross_x, cross_z)

    def _pulse(self, intensity: float | None) -> _Pulse:
        """An intensity of None is one photon."""
        if self._q_x is None:
            arm = self._arm(intensity, 1)
            return _Pulse(arm.detections, arm, arm)
        q_x, q_z = self._q_x, 1 - self._q_x
        x, z = self._arm(intensity, q_x), self._arm(intensity, q_z)
        cross = self._both_fire(intensity, q_x, q_z, 2 * self._fibre.dark_count_probability)
        return _Pulse(
            x.detections + z.detections - cross, self._sifted(x, q_x, cross), self._sifted(z, q_z, cross), cross
        )

    def _sifted(self, arm: _Arm, share: float, cross: float) -> _Arm:
        """Coins give a cross click its basis and its bit. A measured error rate includes theirs."""
        alone = 1 - cross / arm.detections if cross else 1
        wrong = 0.5 if self._experiment.qber is None else self._experiment.qber
        detections, errors = arm.detections * alone + cross / 2, arm.errors * alone + wrong * cross / 2
        return _Arm(detections / share, errors / share, arm.doubles_same / share, arm.doubles_other / share)

    def _arm(self, intensity: float | None, share: float) -> _Arm:
        dark, wrong = self._fibre.dark_count_probability, share * self._fibre.misalignment
        return _Arm(
            *detections_and_errors(self._fibre, self._arrival(intensity, share)),
            self._both_fire(intensity, share - wrong, wrong, dark),
            self._both_fire(intensity, share / 2, share / 2, dark),
        )

    def _arrival(self, intensity: float | None, share: float) -> float:
        return self.transmittance * share if intensity is None else laser_arrival(self._fibre, intensity * share)

    def _both_fire(self, intensity: float | None, share: float, other_share: float, dark: float) -> float:
        """Of two detectors, or two arms, that get these shares of the light and each have this dark count."""
        a, b = self._arrival(intensity, share), self._arrival(intensity, other_share)
        both_lit = 0 if intensity is None else a * b
        return both_lit + (a + b - 2 * both_lit) * dark + (1 - a - b + both_lit) * dark**2


def _doubles(arm: _Arm, same_basis: float) -> float:
    return same_basis * arm.doubles_same + (1 - same_basis) * arm.doubles_other


def _qber(arms: list[tuple[float, _Arm]]) -> float:
    """From each intensity's probability and its clicks in one arm."""
    return min(sum(p * arm.errors for p, arm in arms) / sum(p * arm.detections for p, arm in arms), 0.5)
