"""Bob's steps for one block, in the paper's order. alice/machine.py is their mirror.

Any step may raise BlockAborted, and any `receive` raises it when Alice has. The session then closes the block's books.
When a block begins, and how large it is, is settled before these steps, in common/protocol/session.py.
"""

import math

from bob import errors
from common.errors import BlockAborted, PeerFault
from common.kernels.bits import Bits
from common.kernels.sifting import encode_stamps
from common.link.channel import AbortedByPeer
from common.pool.state import Pending, Purpose
from common.protocol import commit
from common.protocol.block import VERIFICATIONS, Block, InputEnded, pieces
from common.protocol.costs import BATCH_CLICKS
from common.protocol.monitor import INPUT_STEP
from common.protocol.sifted import Sifted, peer_bits
from common.reconcile import reconciler
from common.security.counts import Counts, KeyLength
from common.sources.interface import BobSource, Records
from common.wire import link_pb2 as wire


async def distill(source: BobSource, block: Block) -> None:
    records = await key_sift(block, source)
    sifted = await basis_sift(block, records)
    await disclose_probes(block, records, sifted)
    await block.wait_for_turn()
    strategy = await hear_bases_chosen(block, sifted)
    bits, counts = await reconcile_and_verify(block, sifted, strategy)
    length = await estimate(block, counts)
    key = await amplify(block, bits, length.key_bits)
    await commit_key(block, key, length)


async def key_sift(block: Block, source: BobSource) -> Records:
    """He names the pulses that clicked, a batch at a time, until Alice says that the block is full."""
    parts: list[Records] = []
    clicks, full = 0, False
    source.begin_block()
    while not full:
        found = block.report.detections
        wanted = math.ceil((block.extent.detections - found) * (clicks + 1) / (found + 1))
        batch = await source.read(block.pool.state.next_stamp, max(1, min(wanted, BATCH_CLICKS)), block.extent.p_x)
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
        block.report.detections += len(records)
        full = matched.full or batch.final
        if not full and block.report.detections >= block.extent.detections:
            raise PeerFault("the peer lets the block grow past its size")
        block.step(INPUT_STEP, block.report.detections / block.extent.detections)
    if not parts:
        raise InputEnded
    if not block.report.detections:
        raise await block.channel.peers_abort()
    await source.check_block()
    return await block.compute(Records.join, parts)


async def basis_sift(block: Block, records: Records) -> Sifted:
    block.step("basis sift")
    return await block.swap_bases(records)


async def disclose_probes(block: Block, records: Records, sifted: Sifted) -> None:
    """With time tags, the pairs whose bases differ show Alice what his times tell of his detectors."""
    if block.terms.records == "time-tags" and sifted.differ is not None:
        bits = (await block.compute(records.where, sifted.differ)).bits
        for piece in pieces(len(bits)):
            await block.send(wire.Probes(bits=bits[piece].to_bytes()))


async def hear_bases_chosen(block: Block, sifted: Sifted) -> wire.Strategy:
    """If Alice keeps neither basis, he only counts the errors, so that she can say what a key would need."""
    strategy = await block.receive(wire.Strategy)
    if not (strategy.keep_x or strategy.keep_z):
        block.report.disclosed_bits = block.report.sifted_bits
        verdict, _ = await block.compute(errors.count, block, sifted, strategy, Bits.zeros(0))
        await block.send(verdict)
        raise await block.channel.peers_abort()
    return strategy


async def reconcile_and_verify(block: Block, sifted: Sifted, strategy: wire.Strategy) -> tuple[Bits, Counts]:
    """Corrects his string until it hashes to the same as hers. What he changed is then the exact error pattern."""
    task = block.task(sifted, strategy)
    bob = await block.compute(lambda: reconciler.for_bob(task, sifted.string(strategy.keep_x, strategy.keep_z)))
    try:
        for attempt in range(VERIFICATIONS):
            if attempt:
                await block.compute(bob.resume)
            while not bob.done:
                block.step_reconciling(task)
                await answer_parities(block, bob)
            block.step("verify")
            bits = await block.compute(bob.corrected)
            verification = await block.receive(wire.Verification)
            alices_hash = await block.decrypt(verification.hash, Purpose.VERIFICATION)
            if await block.hash(bits) == alices_hash:
                verdict, counts = await block.compute(errors.count, block, sifted, strategy, bits)
                block.evidence.hear(verification.findings)
                verdict.findings.CopyFrom(block.evidence.tell())
                await block.send(verdict)
                return bits, counts
            await block.send(wire.Verdict(equal=False))
        raise await block.channel.peers_abort()
    except AbortedByPeer as abort:
        if not abort.specimens:
            raise
        raise await block.compute(errors.explain, sifted, abort) from None


async def answer_parities(block: Block, bob: reconciler.Bob) -> None:
    parities = await block.decrypt((await block.receive(wire.Parities)).parities, Purpose.PARITIES)
    block.account.enter_parities(len(parities))
    answer = bob.reply(parities) if bob.replies_at_once else await block.compute(bob.reply, parities)
    block.account.enter_answer(answer)
    await block.send(wire.Answer(answer=answer))
    await block.compute(bob.advance)
    block.report.reconciliation = bob.method


async def estimate(block: Block, counts: Counts) -> KeyLength:
    """He works out l for himself, from the errors that he counted."""
    return await block.compute(block.account.key_length, counts)


async def amplify(block: Block, bits: Bits, key_bits: int) -> Bits:
    parts = []
    for piece in pieces(len(bits) + key_bits - 1):
        seed = await block.receive(wire.Seed)
        if seed.key_bits != key_bits:
            raise BlockAborted(f"the two sides disagree on the key length: {seed.key_bits:,} and {key_bits:,} bits")
        parts.append(peer_bits(seed.seed, piece.stop - piece.start, "seed bits"))
    return await block.amplify(bits, await block.compute(Bits.join, parts), key_bits)


async def commit_key(block: Block, key: Bits, length: KeyLength) -> None:
    block.step("commit")
    report = block.account.closing_report(length)
    deposit = await block.receive(wire.Deposit)
    if await block.hash(key) != await block.decrypt(deposit.hash, Purpose.VERIFICATION):
        raise BlockAborted("the two keys differ although their inputs were equal: one of the hosts computes wrongly")
    await commit.accept(block.pool, block.channel, key, deposit, Pending(block=report.block), report)
