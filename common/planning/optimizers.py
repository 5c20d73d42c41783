"""For each kind of source: the settings that give the most net key, and the average block at those settings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qkdpost.common.bb84 import sifted_sizes
from qkdpost.common.errors import InputError
from qkdpost.common.planning import paper_optimum
from qkdpost.common.planning.clicks import ClickModel
from qkdpost.common.planning.costs import BlockCost, Costs, tags_for
from qkdpost.common.planning.experiment import INTENSITY_COUNTS, Experiment
from qkdpost.common.planning.fibre import detections_and_errors
from qkdpost.common.planning.forecast import Forecaster
from qkdpost.common.planning.search import least_detections, maximize_over_bias, pattern_search
from qkdpost.common.security.analysis import Analysis, PerBasis
from qkdpost.common.security.budget import Budget
from qkdpost.common.security.counts import Counts, entropy
from qkdpost.common.security.decoy import Decoy
from qkdpost.common.security.photons import Laser

# The weakest of three intensities: no modulator closes fully. It is the figure of Lim et al.
VACUUM_INTENSITY = 2e-4

_SETTINGS_TOLERANCE = 0.002
# The search for a laser's settings starts from the best of these: two for short blocks, and one for long ones.
_STARTS = ((0.05, 0.8, 0.4, 0.8, 0.7), (0.0, 0.6, 0.4, 0.9, 0.8), (0.3, 0.85, 0.3, 0.6, 0.5))
# Poor hardware gets a second search: unequal detectors need dim pulses, and wide ranges a weak decoy.
_IMPERFECT_STARTS = ((0.1, 0.45, 0.5, 0.9, 0.8), (0.1, 0.7, 0.0, 0.9, 0.8), (0.1, 0.5, 0.0, 0.9, 0.8))


@dataclass(frozen=True)
class PlannedBlock:
    p_x: float
    n_x: int
    n_z: int
    kept_bits: int
    qber: float
    theta_x: float
    theta_z: float
    secret_bits: int
    """l, before anything that reconciliation made public comes off it."""
    cost: BlockCost
    detections_per_pulse: float
    laser: Laser | None = None

    @property
    def net_bits(self) -> int:
        return self.secret_bits - self.cost.total_bits


class Optimizer(ABC):
    def __init__(self, experiment: Experiment) -> None:
        self.clicks = ClickModel(experiment)
        self._experiment = experiment
        self._budget = Budget(experiment.target_epsilon)
        has_laser, method = experiment.source != "single-photon", experiment.reconciliation
        if has_laser and method == "auto":
            method = "ldpc"
        tag_bits = tags_for(self._budget, experiment.bound, round(experiment.detections)).bits
        self.costs = Costs(tag_bits, method, efficiency=experiment.efficiency, answers_leak=has_laser)

    def best_block(self, detections: int) -> PlannedBlock:
        return self._best(detections, self._experiment.fixed_p_x, None)

    def shortest(self, block: PlannedBlock, p_x: float | None) -> int | None:
        """The fewest detections that give net key with the laser of `block`, at that bias or the best."""
        longest = self.clicks.longest_block(block.detections_per_pulse)
        return least_detections(lambda detections: self._best(min(detections, longest), p_x, block.laser).net_bits > 0)

    def asymptotic_fraction(self, block: PlannedBlock) -> float:
        """Imperfections have no short formula for an endless block, so the longest that can be planned stands in."""
        detections = self.clicks.longest_block(block.detections_per_pulse)
        longest = self._best(detections, None, block.laser)
        parity_bits = (self._experiment.efficiency or 1) * longest.kept_bits * entropy(longest.qber)
        return (longest.secret_bits - parity_bits) / max(detections, 1)

    @abstractmethod
    def _best(self, detections: int, p_x: float | None, laser: Laser | None) -> PlannedBlock:
        """With this laser, at that bias or the best."""

    def _at(self, detections: int, p_x: float, laser: Laser | None = None, kept: str = "XZ") -> PlannedBlock:
        """With the counts of the click model."""
        expected, bound = self.clicks.expected(detections, p_x, laser, kept), self._experiment.bound
        analysis = Decoy(self._budget, bound, laser) if laser else PerBasis(self._budget, bound)
        block = self._planned(analysis, p_x, expected.counts, expected.qber, expected.detections_per_pulse)
        return replace(block, laser=laser)

    def _planned(self, analysis: Analysis, p_x: float, counts: Counts, qber: float, rate: float) -> PlannedBlock:
        """`rate` is the detections for each pulse."""
        length = analysis.key_length(counts)
        thetas = _theta(length.phase_error_rate_z, qber), _theta(length.phase_error_rate_x, qber)
        cost = self.costs.of_block(counts.kept_bits, qber)
        return PlannedBlock(p_x, counts.n_x, counts.n_z, counts.kept_bits, qber, *thetas, length.key_bits, cost, rate)


def optimizer_for(experiment: Experiment) -> Optimizer:
    if experiment.source != "single-photon":
        return _WeakPulses(experiment)
    if not experiment.is_as_in_the_papers:
        return _ImperfectSinglePhotons(experiment)
    return _AsInThePaper(experiment) if experiment.efficiency else _AsInTheDaemons(experiment)


class _IdealSinglePhotons(Optimizer):
    """Both bases have the same light and the same error rate."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        self._rate, errors = detections_and_errors(experiment.fibre, self.clicks.transmittance)
        self._qber = min(errors / self._rate, 0.5) if experiment.qber is None else experiment.qber
        self._forecaster = Forecaster(PerBasis(self._budget, experiment.bound), self.costs)

    def asymptotic_fraction(self, block: PlannedBlock) -> float:
        return 1 - (1 + (self._experiment.efficiency or 1)) * entropy(self._qber)


class _AsInTheDaemons(_IdealSinglePhotons):
    """Their forecasts choose the bias and the bases to keep."""

    def shortest(self, block: PlannedBlock, p_x: float | None) -> int | None:
        return self._forecaster.detections_needed(self._qber, p_x)

    def _best(self, detections: int, p_x: float | None, laser: Laser | None) -> PlannedBlock:
        qber = self._qber
        if p_x is None:
            p_x, _ = self._forecaster.best_bias(detections, qber)
        n_x, n_z = sifted_sizes(detections, p_x)
        choice = self._forecaster.forecast(n_x, n_z, qber)
        counts = Counts(n_x, n_z, round(n_x * qber), round(n_z * qber), choice.keep_x, choice.keep_z)
        return self._planned(self._forecaster.analysis, p_x, counts, qber, self._rate)


class _AsInThePaper(_IdealSinglePhotons):
    """An efficiency f, four tags, and the best split of ε between the bases."""

    def _best(self, detections: int, p_x: float | None, laser: Laser | None) -> PlannedBlock:
        asked, qber = self._experiment, self._qber
        assert asked.efficiency
        best = paper_optimum.optimize(detections, qber, asked.target_epsilon, asked.efficiency, asked.bound, p_x)
        cost = BlockCost(best.parity_bits, best.k_3 - best.t_oe)
        thetas = best.theta_x, best.theta_z
        return PlannedBlock(
            best.p_x, best.n_x, best.n_z, best.kept_bits, qber, *thetas, best.key_bits, cost, self._rate
        )


class _ImperfectSinglePhotons(Optimizer):
    """The bases may differ in their light and their errors, and what the hardware costs depends on the bias."""

    def _best(self, detections: int, p_x: float | None, laser: Laser | None) -> PlannedBlock:
        if p_x is not None:
            return max((self._at(detections, p_x, kept=kept) for kept in ("XZ", "X", "Z")), key=_net_if_secret)
        brighter = "Z" if (self._experiment.splitter_x_share or 1) < 0.5 else "X"

        def best_for(kept: str) -> PlannedBlock:
            def at(bias: float) -> PlannedBlock:
                return self._at(detections, self.clicks.alice_bias(bias, brighter), kept=kept)

            return at(maximize_over_bias(lambda bias: _net_if_secret(at(bias)), detections))

        return max(best_for("XZ"), best_for(brighter), key=_net_if_secret)


class _WeakPulses(Optimizer):
    """A laser with decoys. The best settings are those with the most net key for each pulse sent."""

    def best_block(self, detections: int) -> PlannedBlock:
        def merit(point: Sequence[float]) -> float:
            try:
                settings = self._settings(point)
            except InputError:  # The ranges of these intensities overlap.
                return -math.inf
            return _merit(self._at(detections, *settings))

        groups = [_STARTS] if self._experiment.is_ideal else [_STARTS, _IMPERFECT_STARTS]
        peaks = [pattern_search(merit, max(starts, key=merit), _SETTINGS_TOLERANCE) for starts in groups]
        return self._at(detections, *self._settings(max(peaks, key=merit)))

    def asymptotic_fraction(self, block: PlannedBlock) -> float:
        """If the decoys told the true numbers of empty pulses and single photons."""
        assert block.laser
        if not self._experiment.is_as_in_the_papers:
            return super().asymptotic_fraction(block)
        fibre = self._experiment.fibre
        vacuum, _ = detections_and_errors(fibre, 0)
        single, errors = detections_and_errors(fibre, self.clicks.transmittance)
        secret = block.laser.tau(0) * vacuum + block.laser.tau(1) * single * (1 - entropy(errors / single))
        return secret / block.detections_per_pulse - (self._experiment.efficiency or 1) * entropy(block.qber)

    def _best(self, detections: int, p_x: float | None, laser: Laser | None) -> PlannedBlock:
        assert laser
        if p_x is None:
            bias = maximize_over_bias(lambda p: _merit(self._at(detections, self._alice_bias(p), laser)), detections)
            p_x = self._alice_bias(bias)
        return self._at(detections, p_x, laser)

    def _alice_bias(self, bias: float) -> float:
        return self.clicks.alice_bias(bias, self._experiment.key_basis or "X")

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
        if asked.fixed_p_x is not None:
            return asked.fixed_p_x, laser
        return round(self._alice_bias(1 - 0.001**bias / 2), 5), laser


def _net_if_secret(block: PlannedBlock) -> float:
    """Where l is held at 0, the cost alone would lead a search astray."""
    return block.net_bits if block.secret_bits else -math.inf


def _theta(phase_error_rate: float | None, qber: float) -> float:
    return 0.0 if phase_error_rate is None else phase_error_rate - qber


def _merit(block: PlannedBlock) -> float:
    """Net key for each pulse. A loss counts for each single photon: else the best would be to send no light."""
    assert block.laser
    if block.net_bits > 0:
        return block.net_bits * block.detections_per_pulse
    if not block.secret_bits:
        return -math.inf
    return block.net_bits * block.detections_per_pulse / (block.kept_bits * block.laser.tau(1))
