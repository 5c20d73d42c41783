"""The average block of each kind of source, at the best settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from qkdpost.common.errors import InputError
from qkdpost.common.planning import paper_optimum
from qkdpost.common.planning.experiment import INTENSITY_COUNTS, Experiment
from qkdpost.common.planning.fibre import detections_and_errors
from qkdpost.common.planning.forecast import best_bias, detections_needed, forecast
from qkdpost.common.planning.planned_costs import Bill, Tariff
from qkdpost.common.planning.receiver import Expected, Receiver
from qkdpost.common.planning.search import climb, least_detections, peak_bias
from qkdpost.common.security.analysis import Analysis, PerBasis
from qkdpost.common.security.budget import Budget
from qkdpost.common.security.counts import Bound, Counts, entropy
from qkdpost.common.security.decoy import Decoy
from qkdpost.common.security.photons import Laser

# The weakest of three intensities: no modulator closes fully. It is the figure of Lim et al.
VACUUM_INTENSITY = 2e-4

_BIAS_TOLERANCE = 0.02
_SETTINGS_TOLERANCE = 0.002
# The search for a laser's settings starts from the best of these: two for short blocks, and one for long ones.
_STARTS = ((0.05, 0.8, 0.4, 0.8, 0.7), (0.0, 0.6, 0.4, 0.9, 0.8), (0.3, 0.85, 0.3, 0.6, 0.5))
# Poor hardware gets a second search: unequal detectors need dim pulses, and wide ranges a weak decoy.
_IMPERFECT_STARTS = ((0.1, 0.45, 0.5, 0.9, 0.8), (0.1, 0.7, 0.0, 0.9, 0.8), (0.1, 0.5, 0.0, 0.9, 0.8))


@dataclass(frozen=True)
class Block:
    p_x: float
    n_x: int
    n_z: int
    kept_bits: int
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


class SinglePhotons:
    """As the daemons run it: `forecast` chooses the bias and the bases to keep."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._rate, errors = detections_and_errors(experiment.fibre, Receiver(experiment).transmittance)
        self._qber = min(errors / self._rate, 0.5) if experiment.qber is None else experiment.qber
        self._analysis = PerBasis(Budget(experiment.target_epsilon), experiment.bound)
        self._tariff = Tariff(experiment)

    def block(self, detections: int) -> Block:
        p_x, qber = self._experiment.fixed_p_x, self._qber
        if p_x is None:
            p_x, _ = best_bias(self._analysis, detections, qber, self._tariff.total_bits)
        n_x, n_z = round(detections * p_x**2), round(detections * (1 - p_x) ** 2)
        ahead = forecast(self._analysis, n_x, n_z, qber, self._tariff.total_bits)
        counts = Counts(n_x, n_z, round(n_x * qber), round(n_z * qber), ahead.keep_x, ahead.keep_z)
        length = self._analysis.key_length(counts)
        theta_z, theta_x = (_theta(rate, qber) for rate in (length.phase_error_rate_x, length.phase_error_rate_z))
        bill = self._tariff.bill(counts.kept_bits, qber)
        return Block(p_x, n_x, n_z, counts.kept_bits, qber, theta_x, theta_z, length.key_bits, bill, self._rate)

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        return detections_needed(self._analysis, self._qber, self._tariff.total_bits, p_x)

    def asymptotic_fraction(self, block: Block) -> float:
        return 1 - (1 + (self._experiment.efficiency or 1)) * entropy(self._qber)


class PaperSinglePhotons(SinglePhotons):
    """As the paper runs it: an efficiency f, four tags, and the best split of ε between the bases."""

    def block(self, detections: int) -> Block:
        asked = self._experiment
        assert asked.efficiency
        best = paper_optimum.plan(
            detections, self._qber, asked.target_epsilon, asked.efficiency, asked.bound, asked.fixed_p_x
        )
        bill = Bill(best.parity_bits, best.k_3 - best.t_oe)
        thetas = best.theta_x, best.theta_z
        kept_bits = best.n_x * best.keep_x + best.n_z * best.keep_z
        return Block(best.p_x, best.n_x, best.n_z, kept_bits, self._qber, *thetas, best.key_bits, bill, self._rate)

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        asked = self._experiment
        assert asked.efficiency
        return _papers_shortest(self._qber, asked.target_epsilon, asked.efficiency, asked.bound, p_x)


@lru_cache(16)  # It takes most of a plan's time, and a sweep over block sizes asks it again and again.
def _papers_shortest(qber: float, epsilon: float, efficiency: float, bound: Bound, p_x: float | None) -> int | None:
    return least_detections(lambda size: paper_optimum.plan(size, qber, epsilon, efficiency, bound, p_x).net_bits > 0)


class ImperfectSinglePhotons:
    """The bases may differ in their light and their errors, and what the hardware costs depends on the bias."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._receiver = Receiver(experiment)
        self._analysis = PerBasis(Budget(experiment.target_epsilon), experiment.bound)
        self._tariff = Tariff(experiment)

    def block(self, detections: int) -> Block:
        return self._best(detections, self._experiment.fixed_p_x)

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        longest = self._receiver.longest_block(like.detections_per_pulse)
        return least_detections(lambda detections: self._best(min(detections, longest), p_x).net_bits > 0)

    def asymptotic_fraction(self, block: Block) -> float:
        longest = self._receiver.longest_block(block.detections_per_pulse)
        return _at_the_limit(self._experiment, self._best(longest, None), longest)

    def _best(self, detections: int, p_x: float | None) -> Block:
        if p_x is not None:
            return max((self._at(detections, p_x, kept) for kept in ("XZ", "X", "Z")), key=_net_if_secret)
        brighter = "Z" if (self._experiment.splitter_x_share or 1) < 0.5 else "X"

        def best_for(kept: str) -> Block:
            def at(bias: float) -> Block:
                return self._at(detections, self._receiver.alice_bias(bias, brighter), kept)

            return at(peak_bias(lambda bias: _net_if_secret(at(bias)), detections, _BIAS_TOLERANCE))

        return max(best_for("XZ"), best_for(brighter), key=_net_if_secret)

    def _at(self, detections: int, p_x: float, kept: str) -> Block:
        expected = self._receiver.expected(detections, p_x)
        counts = replace(expected.counts, keep_x="X" in kept, keep_z="Z" in kept)
        return _block(p_x, replace(expected, counts=counts), self._analysis, self._tariff)


class WeakPulses:
    """A laser with decoys. The best settings are those with the most net key for each pulse sent."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._receiver = Receiver(experiment)
        self._budget = Budget(experiment.target_epsilon)
        self._tariff = Tariff(experiment)

    def block(self, detections: int) -> Block:
        def merit(point: Sequence[float]) -> float:
            try:
                settings = self._settings(point)
            except InputError:  # The ranges of these intensities overlap.
                return -math.inf
            return _merit(self._at(detections, *settings))

        groups = [_STARTS] if self._experiment.is_ideal else [_STARTS, _IMPERFECT_STARTS]
        peaks = [climb(merit, max(starts, key=merit), _SETTINGS_TOLERANCE) for starts in groups]
        return self._at(detections, *self._settings(max(peaks, key=merit)))

    def shortest(self, like: Block, p_x: float | None) -> int | None:
        longest = self._receiver.longest_block(like.detections_per_pulse)
        return least_detections(lambda detections: self._best(min(detections, longest), p_x, like).net_bits > 0)

    def asymptotic_fraction(self, block: Block) -> float:
        """If the decoys told the true numbers of empty pulses and single photons."""
        assert block.laser
        if not self._experiment.is_as_in_the_papers:
            longest = self._receiver.longest_block(block.detections_per_pulse)
            return _at_the_limit(self._experiment, self._best(longest, None, block), longest)
        fibre = self._experiment.fibre
        vacuum, _ = detections_and_errors(fibre, 0)
        single, errors = detections_and_errors(fibre, self._receiver.transmittance)
        secret = block.laser.tau(0) * vacuum + block.laser.tau(1) * single * (1 - entropy(errors / single))
        return secret / block.detections_per_pulse - (self._experiment.efficiency or 1) * entropy(block.qber)

    def _best(self, detections: int, p_x: float | None, like: Block) -> Block:
        """With the laser of another block."""
        laser = like.laser
        assert laser

        def at(bias: float) -> Block:
            return self._at(detections, self._alice_bias(bias), laser)

        if p_x is not None:
            return self._at(detections, p_x, laser)
        return at(peak_bias(lambda bias: _merit(at(bias)), detections, _BIAS_TOLERANCE))

    def _alice_bias(self, bias: float) -> float:
        return self._receiver.alice_bias(bias, self._experiment.key_basis or "X")

    def _settings(self, point: Sequence[float]) -> tuple[float, Laser]:
        """From the unit cube to every allowed bias and laser, in few enough digits to type into the settings."""
        asked, count = self._experiment, INTENSITY_COUNTS[self._experiment.source]
        bias, signal, decoy, *shares = point
        mu_1 = round(0.01 ** (1 - signal), 4)
        mu_2 = round(mu_1 * (0.04 + 0.9 * decoy**1.5), 4)
        odds = [1.0, *(10 ** (6 * share - 4) / 5 for share in shares[: count - 1])]
        decoys = [round(each / sum(odds), 6) for each in odds[1:]]
        laser = asked.laser(
            asked.intensities or (mu_1, mu_2, VACUUM_INTENSITY)[:count],
            asked.intensity_probabilities or (round(1 - sum(decoys), 6), *decoys),
        )
        return round(self._alice_bias(1 - 0.001**bias / 2), 5) if asked.fixed_p_x is None else asked.fixed_p_x, laser

    def _at(self, detections: int, p_x: float, laser: Laser) -> Block:
        analysis = Decoy(self._budget, self._experiment.bound, laser)
        return replace(
            _block(p_x, self._receiver.expected(detections, p_x, laser), analysis, self._tariff), laser=laser
        )


def _block(p_x: float, expected: Expected, analysis: Analysis, tariff: Tariff) -> Block:
    counts, qber = expected.counts, expected.qber
    length = analysis.key_length(counts)
    theta_z, theta_x = (_theta(rate, qber) for rate in (length.phase_error_rate_x, length.phase_error_rate_z))
    bill = tariff.bill(counts.kept_bits, qber)
    return Block(
        p_x,
        counts.n_x,
        counts.n_z,
        counts.kept_bits,
        qber,
        theta_x,
        theta_z,
        length.key_bits,
        bill,
        expected.detections_per_pulse,
    )


def _at_the_limit(experiment: Experiment, longest: Block, detections: int) -> float:
    """Imperfections have no short formula for an endless block, so the longest that can be planned stands in."""
    parity_bits = (experiment.efficiency or 1) * longest.kept_bits * entropy(longest.qber)
    return (longest.secret_bits - parity_bits) / max(detections, 1)


def _net_if_secret(block: Block) -> float:
    """Where l is held at 0, the cost alone would lead a search astray."""
    return block.net_bits if block.secret_bits else -math.inf


def _theta(phase_error_rate: float | None, qber: float) -> float:
    return 0.0 if phase_error_rate is None else phase_error_rate - qber


def _merit(block: Block) -> float:
    """Net key for each pulse. A loss counts for each single photon: else the best would be to send no light."""
    assert block.laser
    if block.net_bits > 0:
        return block.net_bits * block.detections_per_pulse
    if not block.secret_bits:
        return -math.inf
    return block.net_bits * block.detections_per_pulse / (block.kept_bits * block.laser.tau(1))
