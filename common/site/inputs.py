"""The kinds of `[input]`, and the settings of clock recovery."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from qkdpost.common.site.layout import Layout
from qkdpost.common.site.names import RecordKind
from qkdpost.common.site.section import Count, Number, Section, SitePath

HARDWARE_CLIENT = "hardware"  # `init` makes its certificate


class Simulation(Section):
    kind: str
    seed: Count = Field(1, ge=0, lt=2**63, description="The same seed gives the same detections.")
    p_x: Number | None = Field(
        None, ge=0, le=1, description="The chance of choosing X. By default the best for each block."
    )
    intercept_fraction: Number = Field(0, ge=0, le=1, description="The part of the photons that Eve measures.")
    detections_per_second: Number | None = Field(None, gt=0, description="By default, as fast as they are used.")


class SimulatedInput(Simulation):
    """A simulated link. Both sides need the same values. Its key is not secret."""

    kind: Literal["simulated"] = Field(description="Where the detections come from.")
    transmittance: Number = Field(1e-3, ge=1e-7, le=1, description="The chance that a photon is detected.")
    error_rate_x: Number = Field(0.04, ge=0, le=1, description="The chance that a photon in X gives the wrong bit.")
    error_rate_z: Number = Field(0.04, ge=0, le=1, description="The same in Z.")
    dark_count_probability: Number = Field(0, ge=0, le=0.1, description="For each of the four detectors, in a pulse.")
    double_click_probability: Number = Field(
        0, ge=0, le=1, description="The chance that a photon fires both detectors of its basis."
    )


class Fibre(Section):
    """A line and its detectors, for the simulated laser and the planner. The defaults are those of Lim et al."""

    distance_km: Number = Field(0, ge=0, le=1000, description="The length of the fibre.")
    attenuation_db_per_km: Number = Field(0.2, ge=0, le=10, description="Its loss.")
    loss_db: Number = Field(0, ge=0, le=200, description="Loss besides the fibre's, or that of a free-space link.")
    detector_efficiency: Number = Field(0.1, gt=0, le=1, description="The chance that a photon at Bob is detected.")
    dark_count_probability: Number = Field(6e-7, ge=0, le=0.1, description="For each of two detectors, in a pulse.")
    afterpulse_probability: Number = Field(0.04, ge=0, le=1, description="Detections with a random bit, a click.")
    misalignment: Number = Field(0.005, ge=0, le=0.5, description="The chance that light gives the wrong bit.")


class SimulatedLaser(Fibre, Simulation):
    """A simulated attenuated laser, at the intensities of [security]. Its key is not secret."""

    kind: Literal["simulated-laser"] = Field(description="Where the detections come from.")
    splitting_fraction: Number = Field(
        0, ge=0, le=1, description="The part of the pulses that Eve passes on only if she can keep a photon of them."
    )


class HardwareInput(Section):
    kind: str
    simulated: bool = Field(False, description="As `qkdpost init` set it: whether the records are made up.")
    replaces: SitePath | None = Field(
        None,
        description="The site or the state folder of the link that this one replaces. What that link took is left out. "
        "It may be removed once this daemon has started.",
    )


class FileInput(HardwareInput):
    """One recorded file, which is left as it is."""

    kind: Literal["file"] = Field(description="Where the detections come from.")
    path: SitePath = Field(description="This side's records, or a table with those of both.")
    remember: bool = Field(
        True,
        description="Leave out what earlier links took, heed `replaces`, and list what this link takes. `distill` "
        "turns it off; keys from the same records are not independent.",
    )
    layout: Layout = Layout()


class LiveInput(HardwareInput):
    records: RecordKind = Field(
        "pulses",
        description="The same on both sides: `pulses` for Alice's pulses and Bob's clicks by number, `time-tags` for "
        "two independent taggers, or `sifted` for sifted bits.",
    )
    spool_bytes: Count = Field(
        2**30, ge=2**24, le=2**40, description="How much may wait on disk. Beyond this, the sender is slowed."
    )
    patience_seconds: Number = Field(
        600, ge=0, le=10**7, description="Alice only: how long she waits for the rest of the pulses that Bob has named."
    )


class GrpcInput(LiveInput):
    """A script hands over the records with `qkdpost.Sender`, at the address of [service]."""

    kind: Literal["grpc"] = Field(
        description="Or `folder`, `pipe` or `file`, each with a `path`: see docs/hardware.md."
    )
    client: str = Field(
        HARDWARE_CLIENT, min_length=1, description="The only client that may send them. Its certificate is in clients/."
    )


class FolderInput(LiveInput):
    """Files that appear in a folder, in the order of their names."""

    kind: Literal["folder"] = Field(description="Where the detections come from.")
    path: SitePath = Field(Path("incoming"), description="The folder. Whoever can read or write it can know the key.")
    pattern: str = Field("*", pattern=r"^[^/]*[^/.][^/]*$", description='Which files are read, such as "*.csv".')
    settle_seconds: Number = Field(2, ge=0, le=86_400, description="A file must stay as it is for so long.")
    continued: bool = Field(
        False, description="Files without pulse numbers go on from one another. By default each is a run of its own."
    )
    delete: bool = Field(False, description="Erase each file once its records are safely in the spool.")
    layout: Layout = Layout()


class PipeInput(LiveInput):
    """What a program writes to a pipe."""

    kind: Literal["pipe"] = Field(description="Where the detections come from.")
    path: SitePath | None = Field(None, description="A named pipe, made if it is missing. By default standard input.")
    layout: Layout = Layout()


class TimeTagSettings(Section):
    """For input that is time tags. The link finds the clocks' offset and the detectors' delays by itself."""

    max_frequency_ppm: Number = Field(
        20, ge=0.1, le=200, description="Alice only: how much faster or slower Bob's clock may run than hers."
    )
    window_ps: Count | None = Field(
        None,
        ge=200,
        le=200_000,
        description="Alice only: the full width of the coincidence window. By default the one that gives most key.",
    )
    dead_time_ns: Number | None = Field(
        None,
        ge=0,
        le=100_000,
        description="A click this soon after another is left out. The dead time that the clicks show counts if longer.",
    )
    resolution_ps: Count | None = Field(
        None, ge=1, le=20_000, description="The tagger's time step. The step that the clicks show counts if longer."
    )
    jitter_ps: Number | None = Field(
        None,
        ge=0,
        le=25_000,
        description="Alice only: the least standard deviation of the times of any detector, on either side. It sets "
        "what the key pays for the times. By default each is assumed to have 40% of the coincidence peak's variance.",
    )
