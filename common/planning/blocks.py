"""The average block of each kind of source, at the best settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from common.errors import InputError
from common.planning.bills import Bill, Tariff
from common.planning.experiment import INTENSITY_COUNTS, Experiment
from common.security import planner
from common.security.analysis import PerBasis
from common.security.budget import Budget
from common.security.counts import Bound, Counts, entropy
from common.security.decoy import Decoy
from common.security.outlook import best_bias, detections_needed, outlook
from common.security.photons import Laser
from common.security.search import climb, least_detections, peak_bias
from common.sources.fibre import detections_and_errors, laser_arrival, transmittance

# The weakest of three intensities: no modulator closes fully. It is the figure of Lim et al.
VACUUM_INTENSITY = 2e-4
# A line with fewer detections a pulse is not worth a plan, and its figures would underflow.
MIN_TRANSMITTANCE = 1e-30

_BIAS_TOLERANCE = 0.02
_SETTINGS_TOLERANCE = 0.002
# The search for a laser's settings starts from the best of these: two for short blocks, and one for long ones.
_STARTS = ((0.05, 0.8, 0.4, 0.8, 0.7), (0.0, 0.6, 0.4, 0.9, 0.8), (0.3, 0.85, 0.3, 0.6, 0.5))


@dataclass(frozen=True)
class Block:
    p_x: float
    n_x: int
    n_z: int
    qber: float
    theta_x: float
    theta_z: float
    secret_bits: int
    """l, before anything that reconciliation made public comes off it."""
    bill: Bill
    detections_per_pulse: float
    laser: Laser | None = None

    @property
    def net_bits(self) -> int:
        return self.secret_bits - self.bill.total_bits


def _transmittance(experiment: Experiment) -> float:
    if (eta := transmittance(experiment)) < MIN_TRANSMITTANCE:
        raise InputError("the line loses more than 300 dB, so no light arrives; check the distance and the losses")
    return eta


class SinglePhotons:
    """As the daemons run it: `outlook` chooses the bias and the bases to keep."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._rate, errors = detections_and_errors(experiment.fibre, _transmittance(experiment))
        self._qber = min(errors / self._rate, 0.5) if experiment.qber is None else experiment.qber
        self._analysis = PerBasis(Budget(experiment.target_epsilon), experiment.bound)
        self._tariff = Tariff(experiment)

    def block(self, detections: int) -> Block:
        p_x, qber = self._experiment.p_x, self._qber
        if p_x is None:
            p_x, _ = best_bias(self._analysis, detections, qber, self._tariff.total_bits)
        n_x, n_z = round(detections * p_x**2), round(detections * (1 - p_x) ** 2)
        ahead = outlook(self._analysis, n_x, n_z, qber, self._tariff.total_bits)
        counts = Counts(n_x, n_z, round(n_x * qber), round(n_z * qber), ahead.keep_x, ahead.keep_z)
        length = self._analysis.key_length(counts)
        theta_z, theta_x = (_theta(rate, qber) for rate in (length.phase_error_rate_x, length.phase_error_rate_z))
        bill = self._tariff.bill(counts.kept_bits, qber)
        return Block(p_x, n_x, n_z, qber, theta_x, theta_z, length.key_bits, bill, self._rate)

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        return detections_needed(self._analysis, self._qber, self._tariff.total_bits, p_x)

    def asymptotic_fraction(self, block: Block) -> float:
        return 1 - (1 + (self._experiment.efficiency or 1)) * entropy(self._qber)


class PaperSinglePhotons(SinglePhotons):
    """As the paper runs it: an efficiency f, four tags, and the best split of ε between the bases."""

    def block(self, detections: int) -> Block:
        asked = self._experiment
        assert asked.efficiency
        best = planner.plan(detections, self._qber, asked.target_epsilon, asked.efficiency, asked.bound, asked.p_x)
        bill = Bill(best.parity_bits, best.k_3 - best.t_oe)
        thetas = best.theta_x, best.theta_z
        return Block(best.p_x, best.n_x, best.n_z, self._qber, *thetas, best.key_bits, bill, self._rate)

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        asked = self._experiment
        assert asked.efficiency
        return _papers_shortest(self._qber, asked.target_epsilon, asked.efficiency, asked.bound, p_x)


@lru_cache(16)  # It takes most of a plan's time, and a sweep over block sizes asks it again and again.
def _papers_shortest(qber: float, epsilon: float, efficiency: float, bound: Bound, p_x: float | None) -> int | None:
    return least_detections(lambda size: planner.plan(size, qber, epsilon, efficiency, bound, p_x).net_bits > 0)


class WeakPulses:
    """A laser with decoys. The best settings are those with the most net key for each pulse sent."""

    def __init__(self, experiment: Experiment) -> None:
        _transmittance(experiment)
        self._experiment = experiment
        self._fibre = experiment.fibre
        self._budget = Budget(experiment.target_epsilon)
        self._tariff = Tariff(experiment)

    def block(self, detections: int) -> Block:
        def merit(point: Sequence[float]) -> float:
            return _merit(self._at(detections, *self._settings(point)))

        return self._at(detections, *self._settings(climb(merit, max(_STARTS, key=merit), _SETTINGS_TOLERANCE)))

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        laser = like.laser
        assert laser

        def pays(detections: int) -> bool:
            def merit(bias: float) -> float:
                return _merit(self._at(detections, bias, laser))

            return merit(peak_bias(merit, detections, _BIAS_TOLERANCE) if p_x is None else p_x) > 0

        return least_detections(pays)

    def asymptotic_fraction(self, block: Block) -> float:
        """If the decoys told the true numbers of empty pulses and single photons."""
        assert block.laser
        vacuum, _ = detections_and_errors(self._fibre, 0)
        single, errors = detections_and_errors(self._fibre, transmittance(self._fibre))
        secret = block.laser.tau(0) * vacuum + block.laser.tau(1) * single * (1 - entropy(errors / single))
        return secret / block.detections_per_pulse - (self._experiment.efficiency or 1) * entropy(block.qber)

    def _settings(self, point: Sequence[float]) -> tuple[float, Laser]:
        """From the unit cube to every allowed bias and laser, in few enough digits to type into the settings."""
        asked, count = self._experiment, INTENSITY_COUNTS[self._experiment.source]
        bias, signal, decoy, *shares = point
        mu_1 = round(0.01 ** (1 - signal), 4)
        mu_2 = round(mu_1 * (0.04 + 0.9 * decoy**1.5), 4)
        odds = [1.0, *(10 ** (6 * share - 4) / 5 for share in shares[: count - 1])]
        decoys = [round(each / sum(odds), 6) for each in odds[1:]]
        laser = Laser(
            asked.intensities or (mu_1, mu_2, VACUUM_INTENSITY)[:count],
            asked.intensity_probabilities or (round(1 - sum(decoys), 6), *decoys),
        )
        return round(1 - 0.001**bias / 2, 5) if asked.p_x is None else asked.p_x, laser

    def _at(self, detections: int, p_x: float, laser: Laser) -> Block:
        rates = [detections_and_errors(self._fibre, laser_arrival(self._fibre, mu)) for mu in laser.intensities]
        clicks, errors = (
            [p * rate for p, rate in zip(laser.probabilities, each, strict=True)] for each in zip(*rates, strict=True)
        )
        x, z = (detections / sum(clicks) * p**2 for p in (p_x, 1 - p_x))
        counts = Counts.by_intensity(
            Counts(round(x * n), round(z * n), round(x * min(m, n)), round(z * min(m, n)))
            for n, m in zip(clicks, errors, strict=True)
        )
        qber = min(sum(errors) / sum(clicks), 0.5)
        length = Decoy(self._budget, self._experiment.bound, laser.intensities, laser.probabilities).key_length(counts)
        theta_z, bill = _theta(length.phase_error_rate_x, qber), self._tariff.bill(counts.n_x, qber)
        return Block(p_x, counts.n_x, counts.n_z, qber, 0.0, theta_z, length.key_bits, bill, sum(clicks), laser)


def _theta(phase_error_rate: float | None, qber: float) -> float:
    return 0.0 if phase_error_rate is None else phase_error_rate - qber


def _merit(block: Block) -> float:
    """Net key for each pulse. A loss counts for each single photon: else the best would be to send no light."""
    assert block.laser
    if block.net_bits > 0:
        return block.net_bits * block.detections_per_pulse
    if not block.secret_bits:
        return -math.inf
    return block.net_bits * block.detections_per_pulse / (block.n_x * block.laser.tau(1))
