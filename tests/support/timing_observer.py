"""An observer of a simulated link, against whom the charge for the times is checked. She shares no code with it.

She sees what Bob sends. She also knows when each photon was emitted, how his clock runs, and the true delay, jitter
and tail of each of his detectors at every moment. So her odds on each of his bits are the best that there are.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import exponnorm

from qkdpost.common.pairing.timetags.events import DITHER_STEPS, MIN_STEP_PS
from qkdpost.common.pairing.timetags.messages import TICK_PS, Announcement
from qkdpost.common.records.source import Match
from qkdpost.common.simulation.entangled import Apparatus, SideClicks, counter_ps, delay_ps
from tests.support.time_tag_trial import Exchange, clicks_of

LEAST_TAIL_PS = 1  # the density needs a tail


def learnt_bits(apparatus: Apparatus, clicks: SideClicks, block: Sequence[Exchange]) -> float:
    """The sum over Bob's sifted bits of log2(2 p), where p is the chance that she gives the true value."""
    rows = []
    for each in block:
        if isinstance(match := each.match, Match) and len(match.records):
            his = each.batch.records.where(match.kept)
            assert his.in_z is not None
            assert match.records.in_z is not None
            sifted = his.in_z.to_array() == match.records.in_z.to_array()
            fired = (2 * his.in_z.to_array() + his.bits.to_array())[sifted]
            corrections_ps = np.array(Announcement.from_bytes(each.batch.timing, len(each.batch.stamps)).delays_ps)
            stamps = each.batch.stamps[match.kept.to_array().view(bool)][sifted]
            rows.append((stamps, fired, corrections_ps[fired], corrections_ps[fired ^ 1]))
    stamps, fired, *corrections = map(np.concatenate, zip(*rows, strict=True))
    emitted_ps = clicks.emitted_ps[clicks_of(stamps, clicks)]
    lags_ps = stamps.astype(np.int64) * TICK_PS - counter_ps(apparatus, emitted_ps)

    step_ps = max(apparatus.resolution_ps, MIN_STEP_PS)
    added = (DITHER_STEPS * step_ps) ** 2 + (apparatus.resolution_ps**2 + TICK_PS**2) / 12
    deviations_ps = np.sqrt(np.square(np.broadcast_to(apparatus.jitter_ps, 4)) + added)
    tails_ps = np.maximum(apparatus.tails_ps, LEAST_TAIL_PS)
    # Where her time and the stamps' begin: the one unknown that all detectors share.
    origin_ps = np.mean(lags_ps - delay_ps(apparatus, fired, emitted_ps) + corrections[0] - tails_ps[fired])
    true, other = (
        exponnorm.logpdf(
            lags_ps - origin_ps - delay_ps(apparatus, detectors, emitted_ps) + correction_ps,
            tails_ps[detectors] / deviations_ps[detectors],
            scale=deviations_ps[detectors],
        )
        for detectors, correction_ps in zip((fired, fired ^ 1), corrections, strict=True)
    )
    return float(np.sum(1 - np.logaddexp(0, other - true) / math.log(2)))
