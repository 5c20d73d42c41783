"""From an experiment to its plan."""

import math

from qkdpost.common.planning.block_size import pre_shared_bits_for
from qkdpost.common.planning.experiment import Experiment, Plan
from qkdpost.common.planning.optimizers import optimizer_for
from qkdpost.common.security.budget import zeta_of

# A first block is this much longer than the shortest, so that chance does not take its net key away.
_START_MARGIN = 2


def plan(experiment: Experiment) -> Plan:
    """The settings that give the most net key a second, and what a block then gives and needs.

    >>> round(plan(Experiment(detections=1e7, qber=0.04, epsilon=1e-7, efficiency=1)).p_x, 2)
    0.96
    """
    optimizer, detections = optimizer_for(experiment), round(experiment.detections)
    block = optimizer.best_block(detections)
    shortest = optimizer.shortest(block, experiment.fixed_p_x)
    if shortest and shortest > detections:  # A link that is set up for longer blocks has longer tags.
        shortest = optimizer_for(experiment.changed(detections=shortest)).shortest(block, experiment.fixed_p_x)
    net_bits = max(0, block.net_bits)
    leaked_bits = block.cost.answer_bits
    if experiment.parities == "clear":
        leaked_bits += block.cost.parity_bits
    pulses = detections / block.detections_per_pulse
    clicks = optimizer.clicks.expected(detections, block.p_x, block.laser)
    seconds = pulses / experiment.pulses_per_second

    pre_shared_bits = least_pre_shared_bits = None
    if net_bits:
        reason = ""
        shortest = min(shortest or detections, detections)
        # Hardware keeps its bias while the blocks grow, so its first block is longer than the shortest.
        first = min(detections, _START_MARGIN * (optimizer.shortest(block, block.p_x) or detections))
        pre_shared_bits, least_pre_shared_bits = (
            pre_shared_bits_for(size if experiment.parities == "encrypted" else 0, block.qber, optimizer.costs.tag_bits)
            for size in (detections, first)
        )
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
        parity_bits=block.cost.parity_bits,
        tag_bits=block.cost.tag_bits,
        net_bits=net_bits,
        asymptotic_bits=max(0, math.floor(detections * optimizer.asymptotic_fraction(block))),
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
