"""Bob's count of the errors, and what he makes of them."""

from common.errors import BlockAborted, PeerFault
from common.kernels.bits import Bits
from common.link.channel import AbortedByPeer
from common.protocol.block import Block
from common.protocol.sifted import Sifted, peer_bits
from common.security.counts import Counts
from common.sources.checks import diagnose, errors_are_unequal
from common.wire.link_pb2 import Strategy, Verdict


def count(block: Block, sifted: Sifted, strategy: Strategy, corrected: Bits) -> tuple[Verdict, Counts]:
    """He now has all of Alice's sifted bits: the kept ones by reconciliation, and the others disclosed."""
    n_x, n_z = len(sifted.x.bits), len(sifted.z.bits)
    disclosed = peer_bits(strategy.disclosed, n_x + n_z - len(corrected), "disclosed bits")
    alices = Bits.join([corrected, disclosed] if strategy.keep_x else [disclosed, corrected])
    wrong = alices ^ sifted.string(True, True)
    errors_x, errors_z = sifted.x.count(wrong[:n_x]), sifted.z.count(wrong[n_x:])
    counts = sifted.counts(errors_x, errors_z, strategy.keep_x, strategy.keep_z)
    block.evidence.enter_bits(alices[:n_x], alices[n_x:])
    block.evidence.enter_bobs_bits(sifted.x.bits, sifted.z.bits)

    ones, on_ones = alices.count(), (alices & wrong).count()
    on_zeros = counts.errors_x + counts.errors_z - on_ones
    unequal = errors_are_unequal(on_zeros, len(alices) - ones, on_ones, ones)
    block.account.enter_errors(counts, unequal)
    return Verdict(equal=True, errors_x=errors_x, errors_z=errors_z, unequal_errors=unequal), counts


def explain(sifted: Sifted, abort: AbortedByPeer) -> BlockAborted:
    """Compares the bits that Alice disclosed of a lost block: parities cannot tell an inverted basis."""
    if len(abort.specimens) != len(sifted.by_name):
        raise PeerFault("the peer's specimens do not fit the block")
    samples = {}
    for (name, basis), data in zip(sifted.by_name.items(), abort.specimens, strict=True):
        own = basis.specimen
        samples[name] = len(own), (own ^ peer_bits(data, len(own), "specimens")).count()
    if not (cause := diagnose(samples)):
        return BlockAborted(str(abort), abort.error_rate)
    weighted = sum(len(sifted.by_name[name].bits) * errors / bits for name, (bits, errors) in samples.items() if bits)
    return BlockAborted(f"{abort}; {cause}", weighted / (len(sifted.x.bits) + len(sifted.z.bits)))
