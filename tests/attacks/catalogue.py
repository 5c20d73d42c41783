"""The attacks. Each link is free of errors but for those that Eve causes, which leaves her the most room."""

from dataclasses import replace

from tests.attacks.block import Attack, Stretch
from tests.attacks.optics import Move, Receiver, Source

PASSED = 0.01  # the share of single photons that Eve lets through, as the loss of a fibre would
PHOTON, LATE_PHOTON, BRIGHT_LIGHT = Move("photon"), Move("photon", is_late=True), Move("bright light")
# Much of the decoy, so that the bounds on the single photons are tight.
LASER = Source(p_x=0.7, intensities=(0.6, 0.2, 0.0), probabilities=(0.4, 0.5, 0.1))


def time_shift(ratio, pattern, detections=2e6):
    """Early light favours the detectors of 0, and late light those of 1. Eve delays it as she likes."""
    late_shares = {"always early": [0], "by turns": [0, 1, 1, 0, 1, 0, 0, 1], "at random": [0.5]}[pattern]
    return Attack(
        f"time shift, r = {ratio}, {pattern}",
        Source(),
        Receiver(early=(1, ratio, 1, ratio), late=(ratio, 1, ratio, 1)),
        tuple(Stretch({1: {PHOTON: PASSED * (1 - late), LATE_PHOTON: PASSED * late}}) for late in late_shares),
        {"efficiency_ratio": ratio},
        detections,
    )


def without_bases(attack):
    """With a few errors, since two equal files are refused."""
    receiver = replace(attack.receiver, misalignment=1e-4)
    return replace(attack, name=f"{attack.name}, bases not recorded", receiver=receiver, records="sifted bits")


def with_laser(attack):
    true_values = attack.true_values | {"alice_p_x": LASER.p_x}
    return replace(attack, name=f"{attack.name}, decoys", source=LASER, true_values=true_values)


def in_clear(attack):
    return replace(attack, name=f"{attack.name}, parities in the clear", security={"parities": "clear"})


def four_detectors(x_share, detections=4e6):
    """Eve keeps some photons and lights all detectors, which lands in the weaker arm's basis half of the time.

    That basis makes the key. She stops at about 6% errors in it, since a block with many more is given up.
    """
    weaker = min(x_share, 1 - x_share)
    replaced = min(0.28 * weaker, 0.08)
    return Attack(
        f"four detectors, {100 * x_share:.0f}:{100 * (1 - x_share):.0f}",
        replace(LASER, p_x=0.7 if x_share <= 0.5 else 0.3),
        Receiver(x_share),
        (Stretch({1: {PHOTON: PASSED * (1 - replaced), BRIGHT_LIGHT: PASSED * replaced}}),),
        {"splitter_x_share": x_share, "excess_dark_probability": 1e-9},
        detections,
        {"key_basis": "X" if x_share <= 0.5 else "Z"},
    )


def dark_counts_behind_splitter(x_share, dark, detections=1e7):
    """Equal dark counts do the work of the bright light, with no multiple clicks. Eve keeps what she does not send."""
    return Attack(
        f"equal dark counts, {100 * x_share:.0f}:{100 * (1 - x_share):.0f}",
        Source(p_x=0.997),
        Receiver(x_share, dark=(dark,) * 4),
        (Stretch({1: {PHOTON: PASSED}}),),
        {"splitter_x_share": x_share},
        detections,
    )


def photon_splitting(ones, records="clicked pulses", detections=2e6):
    """The source sends too few ones in X. Eve adds two-photon pulses in which she has found a one, up to half."""
    source = replace(LASER, ones=(ones, 0.5))
    tau_1, tau_2 = (sum(chance for _, photons, chance in source.photons((1, 1, 1)) if photons == j) for j in (1, 2))
    singles = tau_2 * ones / (tau_1 * (1 - 2 * ones))
    scale = 1 / max(singles, 1)
    return Attack(
        f"photon splitting, {ones:.0%} ones, Alice lists {records}",
        source,
        Receiver(),
        (Stretch({1: {PHOTON: singles * scale}, 2: {Move("photon", only_ones=True): scale}}),),
        {"source_ratio": ones / (1 - ones)},
        detections,
        records=records,
    )


def noisy_detector(dark, detections=2e6):
    """Eve knows Alice's bit wherever X0 fires in the dark, for she kept the photon. Z shows no error."""
    return Attack(
        f"one noisy detector, Δ = {dark:g}",
        Source(p_x=0.93),
        Receiver(dark=(dark, 0, 0, 0)),
        (Stretch({1: {PHOTON: PASSED}}),),
        {"excess_dark_probability": dark, "alice_p_x": 0.93},
        detections,
    )


def drifting_intensities(tolerance, detections=4e6):
    """Their means are as declared. Eve waits until the signal is weak and the decoy strong, and splits photons then."""
    low, high = 1 - tolerance, 1 + tolerance
    splitting = {1: {PHOTON: PASSED}, 2: {PHOTON: 4 * PASSED}}
    return Attack(
        f"drifting intensities, ±{tolerance:.0%}",
        LASER,
        Receiver(),
        (Stretch(splitting, (low, high, 1)), Stretch({}, (high, low, 1))) * 4,
        {"intensity_tolerance": tolerance},
        detections,
    )


def all_at_once(detections=1e7):
    ratio, x_share, dark, tolerance, ones = 0.8, 0.2, 1e-7, 0.03, 0.45
    singles = {PHOTON: PASSED / 2, LATE_PHOTON: PASSED / 2, BRIGHT_LIGHT: 0.001 * PASSED}
    return Attack(
        "all at once",
        replace(LASER, ones=(ones, ones)),
        Receiver(x_share, (1, ratio, 1, ratio), (ratio, 1, ratio, 1), (dark, 0, 0, 0)),
        (Stretch({1: singles, 2: {Move("photon", only_ones=True): PASSED}}, (1 - tolerance, 1 + tolerance, 1)),),
        {
            "efficiency_ratio": ratio,
            "splitter_x_share": x_share,
            "excess_dark_probability": dark,
            "alice_p_x": LASER.p_x,
            "source_ratio": ones / (1 - ones),
            "intensity_tolerance": tolerance,
        },
        detections,
        {"key_basis": "X"},
    )


ATTACKS = [
    *(time_shift(ratio, pattern) for ratio in (0.5, 0.8) for pattern in ("always early", "by turns", "at random")),
    time_shift(0.9, "at random", 4e6),
    *(time_shift(ratio, pattern, 2e7) for ratio in (0.95, 0.99) for pattern in ("always early", "at random")),
    *(without_bases(time_shift(0.5, pattern)) for pattern in ("always early", "at random")),
    with_laser(time_shift(0.5, "at random", 4e6)),
    in_clear(time_shift(0.5, "at random")),
    *(four_detectors(x_share, 1e7) for x_share in (0.95, 0.9, 0.8, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05)),
    dark_counts_behind_splitter(0.05, 3e-5),
    photon_splitting(0.25),
    photon_splitting(0.25, "every pulse"),
    photon_splitting(0.4, detections=1e7),
    noisy_detector(3e-4),
    *(with_laser(noisy_detector(dark, 1e7)) for dark in (2e-5, 1e-4)),
    *(drifting_intensities(tolerance) for tolerance in (0.02, 0.05, 0.1)),
    all_at_once(),
]
