"""Bob's steps for one block, in the paper's order. alice/machine.py is their mirror.

Any step may raise BlockAborted, and any `receive` raises it when Alice has. The scheduler then closes the block.
When a block begins, and how large it is, is settled before these steps, in common/protocol/scheduler.py.
"""

import math

from qkdpost.bob import errors
from qkdpost.common.errors import BlockAborted, PeerFault
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.sifting import encode_stamps
from qkdpost.common.link.channel import AbortedByPeer
from qkdpost.common.planning.costs import BATCH_CLICKS
from qkdpost.common.protocol.block import VERIFICATIONS, Block, InputEnded, pieces
from qkdpost.common.protocol.sifted import Sifted, peer_bits
from qkdpost.common.reconcile import reconciler
from qkdpost.common.records.chunks import Records
from qkdpost.common.records.source import BobSource
from qkdpost.common.security.counts import Counts, KeyLength
from qkdpost.common.wire import link_pb2 as wire


async def distill(source: BobSource, block: Block) -> None:
    records = await key_sift(block, source)
    sifted = await basis_sift(block, records)
    await disclose_probes(block, records, sifted)
    await block.wait_for_turn()  # until the earlier blocks are closed
    strategy = await hear_bases_chosen(block, sifted)
    bits, counts = await reconcile_and_verify(block, sifted, strategy)
    length = await estimate(block, counts)
    key = await amplify(block, bits, length.key_bits)
    await block.accept_key(key, length)


async def key_sift(block: Block, source: BobSource) -> Records:
    """He names the pulses that clicked, a batch at a time, until Alice says that the block is full."""
    parts: list[Records] = []
    clicks, full = 0, False
    source.begin_block()
    while not full:
        found = block.detections
        wanted = math.ceil((block.size - found) * (clicks + 1) / (found + 1))
        batch = await source.read(block.next_stamp, max(1, min(wanted, BATCH_CLICKS)), block.p_x)
        block.is_last = batch.final
        stamps = await block.compute(encode_stamps, batch.stamps)
        if len(batch.stamps):
            await source.erase(await block.claim(batch.stamps))
        await block.send(wire.Clicks(stamps=stamps, final=batch.final, timing=batch.timing))
        if not len(batch.stamps):
            break
        matched = await block.receive(wire.Matched, patient=True)
        kept, records = ~Bits.zeros(len(batch.stamps)), batch.records
        if matched.HasField("kept"):
            kept = peer_bits(matched.kept, len(batch.stamps), "matches")
            records = await block.compute(records.where, kept)
        await source.hear(batch, kept, matched.timing)
        parts.append(records)
        clicks += len(batch.stamps)
        block.add_detections(len(records))
        full = matched.full or batch.final
        if not full and block.detections >= block.size:
            raise PeerFault("the peer lets the block grow past its size")
    if not parts:
        raise InputEnded
    if not block.detections:
        raise await block.peers_abort()
    await source.check_block()
    return await block.compute(Records.join, parts)


async def basis_sift(block: Block, records: Records) -> Sifted:
    block.step("basis sift")
    return await block.swap_bases(records)


async def disclose_probes(block: Block, records: Records, sifted: Sifted) -> None:
    """With time tags, the pairs whose bases differ show Alice what his times tell of his detectors."""
    if block.has_time_tags and sifted.differ is not None:
        bits = (await block.compute(records.where, sifted.differ)).bits
        for piece in pieces(len(bits)):
            await block.send(wire.Probes(bits=bits[piece].to_bytes()))


async def hear_bases_chosen(block: Block, sifted: Sifted) -> wire.Strategy:
    """If Alice keeps neither basis, he only counts the errors, so that she can say what a key would need."""
    strategy = await block.receive(wire.Strategy)
    if not (strategy.keep_x or strategy.keep_z):
        verdict, _ = await count_errors(block, sifted, strategy, Bits.zeros(0))
        await block.send(verdict)
        raise await block.peers_abort()
    return strategy


async def reconcile_and_verify(block: Block, sifted: Sifted, strategy: wire.Strategy) -> tuple[Bits, Counts]:
    """Corrects his string until it hashes to the same as hers. What he changed is then the exact error pattern."""
    task = block.reconciliation_task(sifted, strategy)
    bob = await block.compute(lambda: reconciler.BobReconciler(task, sifted.string(strategy.keep_x, strategy.keep_z)))
    try:
        for attempt in range(VERIFICATIONS):
            if attempt:
                await block.compute(bob.resume)
            while not bob.done:
                await answer_parities(block, bob)
                block.end_round(task, bob.method)
            block.step("verify")
            bits = await block.compute(bob.corrected)
            verification = await block.receive(wire.Verification)
            if await block.has_hash(bits, verification.hash):
                verdict, counts = await count_errors(block, sifted, strategy, bits)
                block.hear_findings(verification.findings)
                verdict.findings.CopyFrom(block.tell_findings())
                await block.send(verdict)
                return bits, counts
            await block.send(wire.Verdict(equal=False))
        raise await block.peers_abort()
    except AbortedByPeer as abort:
        if not abort.specimens:
            raise
        raise await block.compute(errors.explain, sifted, abort) from None


async def answer_parities(block: Block, bob: reconciler.BobReconciler) -> None:
    parities = await block.decrypt_parities((await block.receive(wire.Parities)).parities)
    answer = bob.reply(parities) if bob.replies_at_once else await block.compute(bob.reply, parities)
    block.enter_answer(answer)
    await block.send(wire.Answer(answer=answer))
    await block.compute(bob.advance)


async def count_errors(
    block: Block, sifted: Sifted, strategy: wire.Strategy, bits: Bits
) -> tuple[wire.Verdict, Counts]:
    """He now has all of Alice's sifted bits: the kept ones by reconciliation, and the others disclosed."""
    alices_x, alices_z = await block.compute(errors.alices_bits, sifted, strategy, bits)
    await block.examine_bits((alices_x, alices_z), (sifted.x.bits, sifted.z.bits))
    verdict = await block.compute(errors.count, sifted, alices_x, alices_z)
    return verdict, block.enter_errors(sifted, strategy, verdict)


async def estimate(block: Block, counts: Counts) -> KeyLength:
    """He works out l for himself, from the errors that he counted."""
    return await block.key_length(counts)


async def amplify(block: Block, bits: Bits, key_bits: int) -> Bits:
    parts = []
    for piece in pieces(len(bits) + key_bits - 1):
        seed = await block.receive(wire.Seed)
        if seed.key_bits != key_bits:
            raise BlockAborted(f"the two sides disagree on the key length: {seed.key_bits:,} and {key_bits:,} bits")
        parts.append(peer_bits(seed.seed, piece.stop - piece.start, "seed bits"))
    return await block.amplify(bits, await block.compute(Bits.join, parts), key_bits)
