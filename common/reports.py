"""What a daemon says about itself and its blocks, by the names of proto/key_pool.proto. Nothing here is secret."""

from typing import Literal

from pydantic import BaseModel, Field

LinkState = Literal[
    "connecting", "running", "waiting_for_input", "pool_full", "backing_off", "starved", "refused", "finished"
]
Severity = Literal["ok", "warning", "error"]
CertificateRole = Literal["daemon", "link", "authority", "peer", "peer_authority", "client"]


class IntensityCounts(BaseModel):
    intensity: float
    n_x: int
    n_z: int
    errors_x: int | None = None
    errors_z: int | None = None


class Premise(BaseModel):
    """One thing that a block's ζ rests on."""

    item: str
    status: Literal["declared", "tested", "assumed"]
    detail: str
    paid_bits: int = 0


class BlockReport(BaseModel):
    """Where the bits of one block went."""

    block: int = Field(description="Its number, the same on both sides.")
    outcome: Literal["key", "aborted"] = Field("aborted", description="`key` or `aborted`.")
    reason: str = Field("", description="Why there is no key.")
    simulated: bool = Field(False, description="The detections were simulated, so the key is not secret.")
    assumptions: str = Field("", description="What the key length takes for granted.")
    finished_at: float = Field(0, description="Unix time.")
    seconds: float = Field(0, description="From its first detections to its end.")
    detections: int = Field(0, description="Clicks of Bob's for which Alice has a record.")
    sifted_bits: int = Field(0, description="Detections in which the bases agree.")
    n_x: int | None = Field(None, description="Sifted bits in X, where the bases are known.")
    n_z: int | None = Field(None, description="Sifted bits in Z, where the bases are known.")
    disclosed_bits: int = Field(0, description="Sifted bits that served the estimate only.")
    errors: int | None = Field(None, description="Errors in the sifted bits, if the block got far enough to count.")
    errors_x: int | None = Field(None, description="Those in X.")
    errors_z: int | None = Field(None, description="Those in Z.")
    error_rate: float | None = Field(None, description="Counted, or else estimated from a sample of parities.")
    reconciliation: str | None = Field(None, description="`cascade` or `ldpc`.")
    parities_encrypted: bool = Field(False, description="The pool paid for the parities; if not, they came off l.")
    parity_bits: int = Field(0, description="k_ec.")
    round_trips: int = Field(0, description="While reconciling.")
    reconciliation_tag_bits: int = Field(0, description="The tags of those round trips.")
    f_total: float | None = Field(None, description="Those parities and tags over sifted_bits × H(error_rate).")
    tag_bits: int = Field(0, description="All tags in both directions, and the verification tags.")
    key_bits: int = Field(0, description="l, the output of privacy amplification.")
    net_bits: int = Field(0, description="What the pool gained: l, less encrypted parities and tags. 0 if aborted.")
    salvaged_bits: int = Field(0, description="An l too small to repay the block; it went back to the reserve.")
    lost_bits: int = Field(0, description="What an aborted block cost the pool.")
    epsilon: float = Field(0, description="The paper's ε for this ζ. An aborted block is charged the whole target.")
    zeta: float = Field(0, description="The trace distance ζ, with the tags.")
    zeta_sum: float = Field(0, description="The sum of ζ over the life of the link, up to this block.")
    warnings: list[str] = Field([], description="What looks wrong with the hardware, and did not stop the block.")
    intensities: list[IntensityCounts] = Field(
        [], description="On a decoy link: `n_x`, `n_z`, `errors_x` and `errors_z` for each `intensity`."
    )
    rests_on: list[Premise] = Field(
        [],
        description="What ζ rests on: each `item` with its `status` (`declared`, `tested` or `assumed`), a `detail`, "
        "and the `paid_bits` that it took off l.",
    )
    forgery_probability: float = Field(
        0, description="That a message was forged, or that unequal keys passed verification. It is part of ζ."
    )

    @property
    def error_rate_x(self) -> float | None:
        return self.errors_x / self.n_x if self.n_x and self.errors_x is not None else None

    @property
    def error_rate_z(self) -> float | None:
        return self.errors_z / self.n_z if self.n_z and self.errors_z is not None else None


class CertificateStatus(BaseModel):
    role: CertificateRole
    name: str
    expires_at: float


class Status(BaseModel):
    """A daemon and its pool, now."""

    party: str = Field(description="`alice` or `bob`.")
    state: LinkState = Field(description="See the table of states.")
    headline: str = Field(description="The state in plain words.")
    severity: Severity = Field(description="`ok`, `warning` or `error`. See the table of states.")
    reason: str = Field(description="Why the link is not making key.")
    warnings: list[str] = Field(description="What needs a look, and does not stop the link.")
    simulated: bool = Field(description="The pool holds simulated key, which is not secret.")
    step: str = Field(description="The step that the oldest open block is in.")
    progress: float = Field(description="How far that step has come, from 0 to 1.")
    net_bits_per_second: float | None = Field(
        None, description="What the pool gained over the last ten blocks, less what aborted ones cost, by the clock."
    )
    available_bits: int = Field(description="Key that this side holds for clients, in both shares.")
    takeable_bits: int = Field(description="The part of it that clients can take here: this site's share.")
    capacity_bits: int = Field(description="No block begins while both shares hold half of this.")
    reserve_bits: int = Field(description="Key that the link keeps for its own tags and parities.")
    authentication_bits: int = Field(description="The part of the reserve for tags, in the poorer direction.")
    authentication_peak_bits: int = Field(description="The most that this part has held. New key restores it first.")
    floor_bits: int = Field(description="The link halts when `authentication_bits` nears this.")
    blocks_committed: int = Field(description="Blocks that gave key.")
    blocks_aborted: int = Field(description="Blocks that gave none.")
    dropped_detections: int = Field(description="The detections of those blocks.")
    aborts_in_a_row: int = Field(description="Such blocks since the last that gave key, not counting interrupted ones.")
    failed_tags: int = Field(description="Messages whose tag did not hold.")
    epsilon: float = Field(description="The target ε of a block.")
    zeta: float = Field(description="The target ζ of a block.")
    zeta_sum: float = Field(description="The sum of ζ over every block and failed tag of the link.")
    weaker_bits: int = Field(
        0, description="The part of `available_bits` that was made under weaker security settings than the present."
    )
    pool_zeta: float = Field(0, description="The largest target ζ under which key for clients was made; 0 if none.")
    secrets_generation: int = Field(0, description="Grows by one whenever the secrets are replaced.")
    ledger: dict[str, int] = Field(description="Bits that came into the pool, and bits that left it, by purpose.")
    link_address: str = Field(description="Where Alice listens, or Bob dials.")
    version: str = Field(description="Of qkdpost.")
    instruction_set: str = Field(description="What the kernels run on.")
    peak_memory_bytes: int = Field(description="The most resident memory that the daemon has used.")
    input_kind: str = Field(description="The setting `input.kind`.")
    input: dict[str, int] = Field(description="What the source has counted: gaps, repeats and the like.")
    input_trouble: str = Field(description="Why input is missing or was refused.")
    input_notes: list[str] = Field([], description="What of the latest file or stream was left out or guessed.")
    p_x: float | None = Field(None, description="The bias that the last blocks showed.")
    recommended_p_x: float | None = Field(None, description="The best bias for the error rate that the link has seen.")
    certificates: list[CertificateStatus] = Field([], description="Those that it knows of, the first to expire first.")
