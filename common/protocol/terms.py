"""The terms of a link: what follows from the settings, and must be the same on both sides."""

from collections.abc import Mapping
from typing import Literal

from qkdpost.common.errors import InputError, printable
from qkdpost.common.planning.costs import Costs, tags_for
from qkdpost.common.pool.state import KeyTerms
from qkdpost.common.reconcile.interface import Method
from qkdpost.common.security.analysis import Analysis, MixedBases, PerBasis
from qkdpost.common.security.budget import Budget, zeta_of
from qkdpost.common.security.decoy import Decoy
from qkdpost.common.security.tags import Tags
from qkdpost.common.site.names import RecordKind
from qkdpost.common.site.settings import Security, Settings

DECLARED = {"source", "intensities", "intensity_probabilities", "bound", "alpha"}


class Terms:
    def __init__(self, settings: Settings, records: RecordKind) -> None:
        security = settings.security
        if security.source is None and not settings.simulated:
            raise InputError(
                'set security.source to what the light source is: "single-photon", "entangled", or "decoy" for an '
                "attenuated laser. The key length is secure only for the right one, so there is no default"
            )
        self.records = records
        self.detections = settings.blocks.detections
        self.budget = Budget(security.target_epsilon)
        self.tags = tags_for(self.budget, security.bound, self.detections, records == "time-tags")
        self.tag_bits = self.tags.bits
        self.encrypts_parities = security.parities == "encrypted"
        self.intensities = security.intensities
        self.method: Method | Literal["auto"] = settings.blocks.reconciliation
        self.secrets_lifetime_seconds = settings.pool.secrets_lifetime_seconds  # Alice's decides
        self.security = security
        self.timing_epsilon, budget = 0.0, self.budget
        if records == "time-tags":
            self.timing_epsilon, budget = self.budget.timing, self.budget.beside_timing
        _check_imperfections(security, records)
        self.analysis: Analysis
        if security.source == "decoy":
            if records != "pulses":
                raise InputError(f"a decoy link needs records by pulse, with intensities; the input is {records}")
            laser = security.imperfections.laser(self.intensities, security.intensity_probabilities)
            self.analysis = Decoy(budget, security.bound, laser)
            self.method = "ldpc" if self.method == "auto" else self.method
        elif records == "sifted":
            self.analysis = MixedBases(budget, security.bound, security.alpha)
        else:
            self.analysis = PerBasis(budget, security.bound)

        self.costs = Costs(self.tag_bits, self.method)
        self.assumptions = self.analysis.assumptions
        if security.bound == "published":
            self.assumptions += " The bound is the published one, which can fail more often than it claims."

        self.of_key: KeyTerms = (
            {"zeta": zeta_of(self.budget.epsilon)}
            | security.model_dump(mode="json", include=DECLARED)
            | security.imperfections.model_dump(mode="json")
        )
        agreed = security.model_dump(exclude={"zeta", "imperfections"}) | {"epsilon": self.budget.epsilon}
        agreed |= {f"imperfections.{name}": value for name, value in security.imperfections}
        self.stated = {f"security.{name}": str(value) for name, value in agreed.items()} | {
            "blocks.detections": str(self.detections),
            "the kind of records": records,
            "the tag length": str(self.tag_bits),
            "simulated": str(settings.simulated),
        }

    def tags_under(self, generation: int) -> Tags:
        """The hash keys of format 1 fit the paper's tags only. They commit the next generation, and no block."""
        if generation:
            return self.tags
        return tags_for(self.budget, "published", self.detections, self.records == "time-tags")

    def disagreement(self, peer: Mapping[str, str]) -> str:
        differences = [
            f"{name} is {self.stated.get(name)} on one side and {peer.get(name)} on the other"
            for name in sorted({*self.stated, *peer})
            if self.stated.get(name) != peer.get(name)
        ]
        return printable(f"the settings of the two sides differ: {'; '.join(differences)}") if differences else ""


def _check_imperfections(security: Security, records: RecordKind) -> None:
    declared = security.imperfections
    if declared.excess_dark_probability and (records != "pulses" or security.source == "entangled"):
        raise InputError(
            "excess_dark_probability needs a source of numbered pulses. For entangled pairs, time tags or sifted bits, "
            "leave it out, and declare an efficiency_ratio that is at most the least dark count rate over the greatest"
        )
    for name, share in (("splitter_x_share", declared.splitter_x_share), ("alice_p_x", declared.alice_p_x)):
        if records == "sifted" and share not in (None, 0.5):
            raise InputError(
                "sifted bits without their bases give key only if both bases were chosen equally often, and "
                f"{name} is {share:g}; use the records that have the bases"
            )
