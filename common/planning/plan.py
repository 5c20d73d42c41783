"""From an experiment to its plan."""

import math

from qkdpost.common.planning.blocks import ImperfectSinglePhotons, PaperSinglePhotons, SinglePhotons, WeakPulses
from qkdpost.common.planning.experiment import Experiment, Plan
from qkdpost.common.planning.planned_costs import Tariff
from qkdpost.common.planning.receiver import Receiver
from qkdpost.common.security.budget import zeta_of

# The part of the parity lane that a daemon stakes on one block, unless it is short of key.
_USUAL_STAKE = 0.5
# A first block is this much longer than the shortest, so that chance does not take its net key away.
_START_MARGIN = 2


def _model_of(experiment: Experiment) -> SinglePhotons | ImperfectSinglePhotons | WeakPulses:
    if experiment.source != "single-photon":
        return WeakPulses(experiment)
    if not experiment.is_as_in_the_papers:
        return ImperfectSinglePhotons(experiment)
    return PaperSinglePhotons(experiment) if experiment.efficiency else SinglePhotons(experiment)


def plan(experiment: Experiment) -> Plan:
    """The settings that give the most net key a second, and what a block then gives and needs.

    >>> round(plan(Experiment(detections=1e7, qber=0.04, epsilon=1e-7, efficiency=1)).p_x, 2)
    0.96
    """
    model, detections = _model_of(experiment), round(experiment.detections)
    block = model.block(detections)
    shortest = model.shortest(block, experiment.fixed_p_x)
    if shortest and shortest > detections:  # A link that is set up for longer blocks has longer tags.
        shortest = _model_of(experiment.changed(detections=shortest)).shortest(block, experiment.fixed_p_x)
    net_bits = max(0, block.net_bits)
    leaked_bits = block.bill.answer_bits + block.bill.parity_bits * (experiment.parities == "clear")
    pulses = detections / block.detections_per_pulse
    clicks = Receiver(experiment).expected(detections, block.p_x, block.laser)
    seconds = pulses / experiment.pulses_per_second

    pre_shared_bits = least_pre_shared_bits = None
    if net_bits:
        reason = ""
        shortest = min(shortest or detections, detections)
        # Hardware keeps its bias while the blocks grow, so its first block is longer than the shortest.
        first = min(detections, _START_MARGIN * (model.shortest(block, block.p_x) or detections))
        tariff = Tariff(experiment)
        pre_shared_bits = tariff.pre_shared_bits(detections, block.qber, _USUAL_STAKE)
        least_pre_shared_bits = tariff.pre_shared_bits(first, block.qber, _USUAL_STAKE)
    elif shortest is None:
        causes = "settings" if experiment.is_ideal else "imperfections"
        reason = f"with these {causes} and an error rate of {block.qber:.2%}, no block is long enough for a key"
    else:
        reason = f"a block of {detections:,} detections is too short for a key, which needs about {shortest:,}"
    return Plan(
        source=experiment.source,
        detections=detections,
        qber=block.qber,
        p_x=block.p_x,
        intensities=block.laser.intensities if block.laser else (),
        intensity_probabilities=block.laser.probabilities if block.laser else (),
        n_x=block.n_x,
        n_z=block.n_z,
        theta_x=block.theta_x,
        theta_z=block.theta_z,
        key_bits=max(0, block.secret_bits - leaked_bits),
        parity_bits=block.bill.parity_bits,
        tag_bits=block.bill.tag_bits,
        net_bits=net_bits,
        asymptotic_bits=max(0, math.floor(detections * model.asymptotic_fraction(block))),
        bits_per_pulse=net_bits / pulses,
        bits_per_second=net_bits / seconds,
        block_seconds=seconds,
        epsilon=experiment.target_epsilon,
        zeta=zeta_of(experiment.target_epsilon),
        shortest_detections=shortest,
        pre_shared_bits=pre_shared_bits,
        least_pre_shared_bits=least_pre_shared_bits,
        reason=reason,
        pulses=round(pulses),
        multi_clicks=clicks.counts.hardware.multi_clicks,
        cross_x=clicks.cross_x,
        cross_z=clicks.cross_z,
    )
