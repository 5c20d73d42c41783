"""A daemon's settings. The descriptions here are the comments of config.toml, and the rows of docs/settings.md."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from qkdpost.common.bb84 import MAX_USEFUL_ERROR_RATE, KeyBasis
from qkdpost.common.link.endpoints import Tls
from qkdpost.common.party import Party
from qkdpost.common.security.budget import MAX_EPSILON, MIN_EPSILON, target_epsilon
from qkdpost.common.site.imperfections import Imperfections
from qkdpost.common.site.inputs import (
    FileInput,
    FolderInput,
    GrpcInput,
    HardwareInput,
    PipeInput,
    SimulatedInput,
    SimulatedLaser,
    Simulation,
    TimeTagSettings,
)
from qkdpost.common.site.section import Address, Count, Number, Section, SitePath

MAX_BLOCK_DETECTIONS = 200_000_000


def _checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]*", name):
        raise ValueError("give a host name alone, such as qkd.example.org, with no port, scheme or wildcard")
    return name


class Security(Section):
    """These must be the same on both sides."""

    source: Literal["single-photon", "entangled", "decoy"] | None = Field(
        None,
        description="What the light source is. A link on hardware must declare it. An attenuated laser is secure only "
        "as `decoy`.",
    )
    intensities: tuple[Number, ...] = Field(
        (), description="For `decoy`: the mean photon numbers, the strongest first. Three, or two for one decoy."
    )
    intensity_probabilities: tuple[Number, ...] = Field((), description="For `decoy`: how often each is sent.")
    zeta: Number | None = Field(
        None, ge=1.5e-20, le=0.86, description="The trace distance ζ of each block's key. The default is 1e-10."
    )
    epsilon: Number | None = Field(
        None, ge=MIN_EPSILON, le=MAX_EPSILON, description="Or its failure probability ε, where ζ = sqrt(ε(2 - ε))."
    )
    bound: Literal["strict", "published"] = Field(
        "strict",
        description="`published` follows the paper as printed, which gives too much key; use it only to compare.",
    )
    parities: Literal["encrypted", "clear"] = Field(
        "encrypted", description="Pay for the parities from the pool, or send them openly and shorten the key."
    )
    alpha: Number = Field(
        1, ge=1, le=10, description="For records without bases: phase errors for each bit error. 1 for BB84."
    )
    key_basis: KeyBasis = Field(
        "auto",
        description="For `decoy`: the basis that makes the key. `auto` is Z in a block where Alice chose Z more often "
        "than X and it has more sifted bits, and else X.",
    )
    source_is_assumed: bool = Field(
        False, description="Reports call `source` assumed, and not declared. `distill` sets this if it is given none."
    )
    imperfections: Imperfections = Imperfections()

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        target_epsilon(self.epsilon, self.zeta)  # raises if both are given
        if self.source == "decoy":
            self.imperfections.laser(self.intensities, self.intensity_probabilities)
        elif self.key_basis != "auto":
            raise ValueError('key_basis belongs to a laser; set source = "decoy", or leave it out')
        elif self.intensities or self.intensity_probabilities:
            raise ValueError('intensities belong to a laser; set source = "decoy", or leave them out')
        self.imperfections.check_fits(self.source == "decoy", self.bound)
        return self

    @property
    def target_epsilon(self) -> float:
        return target_epsilon(self.epsilon, self.zeta)


class Blocks(Section):
    detections: Count = Field(
        10_000_000,
        ge=1,
        le=MAX_BLOCK_DETECTIONS,
        description="The size of a block, the same on both sides. Blocks are smaller while the pool cannot pay for it.",
    )
    expected_error_rate: Number = Field(
        0.04, ge=0, le=MAX_USEFUL_ERROR_RATE, description="A guess, used until a block has shown it."
    )
    reconciliation: Literal["auto", "cascade", "ldpc"] = Field(
        "auto", description="`auto` takes the method that leaves the most key. Alice's setting decides."
    )
    max_backoff_seconds: Number = Field(
        300, ge=0, le=86_400, description="The longest pause after blocks or sessions that fail again and again."
    )
    limit: Count | None = Field(None, ge=1, description="Make no more than this many blocks in one run of the daemon.")


class PoolSettings(Section):
    state_dir: SitePath = Field(
        Path("state"), description="The folder of the key pool. Never restore it from a backup."
    )
    capacity_bits: Count = Field(
        100_000_000, ge=1024, le=2**40, description="No block begins while each site's share holds half of this."
    )
    time_to_live_seconds: Number = Field(
        3600, ge=0.1, le=1e9, description="How long a key taken at the other site can be fetched here, at least."
    )
    secrets_lifetime_seconds: Number = Field(
        86_400,
        ge=0,
        le=1e12,
        description="The hash keys and other secrets are then replaced from distilled key; pre-shared ones in a 24th "
        "of this. Alice's setting decides.",
    )


class TlsSection(Section):
    certificate: SitePath = Field(Path("tls/daemon.crt"), description="The daemon's certificate.")
    private_key: SitePath = Field(Path("tls/daemon.key"), description="Its key.")
    ca: SitePath

    @property
    def files(self) -> Tls:
        return Tls(self.certificate, self.private_key, self.ca)


class Link(TlsSection):
    address: Address = Field(description="Where Alice listens, and Bob dials.")
    tls: bool = Field(True, description="Keeps strangers away. The key's secrecy does not rest on it.")
    ca: SitePath = Field(Path("tls/peer-ca.crt"), description="The authority that signed the peer's certificate.")
    server_name: str | None = Field(
        None, description="Bob only: the name in Alice's certificate, if it is not the host that he dials."
    )


class Service(TlsSection):
    """The key services, gRPC and ETSI GS QKD 014, for this site's programs."""

    address: Address = Field(description="Where gRPC listens.")
    etsi_address: Address | None = Field(None, description="Where ETSI 014 listens. Without it, that is off.")
    ca: SitePath = Field(Path("tls/ca.crt"), description="The authority that signs this site's clients.")
    register_dir: SitePath = Field(Path("tls/register"), description="The issued and the revoked certificates.")
    peer_sae_id: str = Field(min_length=1, description="The client at the other site, where a request names none.")
    clients: tuple[str, ...] = Field((), description="The only SAE IDs that may call. By default any that `ca` signed.")
    peer_clients: tuple[str, ...] = Field(
        (), description="The only SAE IDs of the other site that a request may name. By default any."
    )
    max_connections: Count = Field(256, ge=1, le=10_000, description="Open at once, on each of the two ports.")
    max_calls: Count = Field(256, ge=2, le=100_000, description="Open at once. One client may have half of them.")
    max_requests_per_second: Count = Field(20_000, ge=1, le=10**9, description="From one client.")
    idle_seconds: Number = Field(30, ge=0.1, le=86_400, description="Ends idle connections and unfinished requests.")
    audit_bytes: Count = Field(2**28, ge=2**20, description="The most that the audit log keeps. A key takes 40 to 250.")


class Dashboard(Section):
    """The read-only dashboard, metrics and health route: plain HTTP, with no login. Without this table, none."""

    address: Address = Field(description="Where they listen. Whoever can reach it sees the status, but never key.")
    host_names: tuple[Annotated[str, AfterValidator(_checked_name)], ...] = Field(
        (), description="Names by which a browser or Prometheus may ask, besides IP addresses and localhost."
    )


class Client(TlsSection):
    """How `qkdpost status` and `qkdpost keys` reach this daemon."""

    address: Address = Field(description="The key service.")
    certificate: SitePath = Field(description="A client's certificate.")
    private_key: SitePath = Field(description="Its key.")
    ca: SitePath = Field(Path("tls/ca.crt"), description="The authority that signed the daemon's certificate.")


class Compute(Section):
    instruction_set: Literal["auto", "portable", "pmull", "pclmul", "vpclmul"] = Field(
        "auto", description="For the C kernels. All give the same bits."
    )
    threads: Count | None = Field(
        None, ge=1, le=256, description="For privacy amplification. By default half of the cores, up to 8."
    )


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = Field("info", description="The least that is logged.")
    format: Literal["text", "json"] = Field("text", description="Either goes to standard error.")


class Settings(Section):
    party: Party = Field(description="Whose settings these are.")
    security: Security = Security()
    blocks: Blocks = Blocks()
    input: SimulatedInput | SimulatedLaser | FileInput | GrpcInput | FolderInput | PipeInput | None = Field(
        None, discriminator="kind"
    )
    time_tags: TimeTagSettings = TimeTagSettings()
    pool: PoolSettings = Field(default_factory=dict)  # type: ignore[assignment]  # validated, for its relative path
    link: Link
    service: Service
    dashboard: Dashboard | None = None
    client: Client | None = None
    compute: Compute = Compute()
    log: Log = Log()

    @model_validator(mode="after")
    def _simulates_the_declared_source(self) -> Self:
        laser = isinstance(self.input, SimulatedLaser)
        if isinstance(self.input, Simulation) and laser != (self.security.source == "decoy"):
            raise ValueError('input.kind = "simulated-laser" and security.source = "decoy" go together')
        return self

    @property
    def simulated(self) -> bool:
        return self.input.simulated if isinstance(self.input, HardwareInput) else self.input is not None
