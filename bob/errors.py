"""Bob's count of the errors, and what he makes of them."""

from qkdpost.common.errors import BlockAborted, PeerFault
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.link.channel import AbortedByPeer
from qkdpost.common.protocol.sifted import Sifted, peer_bits
from qkdpost.common.records.checks import diagnose, errors_are_unequal
from qkdpost.common.wire.link_pb2 import Strategy, Verdict


def alices_bits(sifted: Sifted, strategy: Strategy, corrected: Bits) -> tuple[Bits, Bits]:
    """In X and in Z."""
    n_x, n_z = len(sifted.x.bits), len(sifted.z.bits)
    disclosed = peer_bits(strategy.disclosed, n_x + n_z - len(corrected), "disclosed bits")
    alices = Bits.join([corrected, disclosed] if strategy.keep_x else [disclosed, corrected])
    return alices[:n_x], alices[n_x:]


def count(sifted: Sifted, alices_x: Bits, alices_z: Bits) -> Verdict:
    wrong_x, wrong_z = alices_x ^ sifted.x.bits, alices_z ^ sifted.z.bits
    errors_x, errors_z = sifted.x.count(wrong_x), sifted.z.count(wrong_z)
    ones, on_ones = alices_x.count() + alices_z.count(), (alices_x & wrong_x).count() + (alices_z & wrong_z).count()
    zeros, on_zeros = len(alices_x) + len(alices_z) - ones, sum(errors_x + errors_z) - on_ones
    unequal = errors_are_unequal(on_zeros, zeros, on_ones, ones)
    return Verdict(equal=True, errors_x=errors_x, errors_z=errors_z, unequal_errors=unequal)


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
