"""Alice's steps for one block, in the paper's order. bob/machine.py is their mirror.

Any step may raise BlockAborted, and any `receive` raises it when Bob has. The scheduler then closes the block.
When a block begins, and how large it is, is settled before these steps, in common/protocol/scheduler.py.
"""

import asyncio

from qkdpost.alice import strategy as strategies
from qkdpost.alice.reasons import why_no_basis_is_kept, why_reconciling_failed
from qkdpost.common.errors import BlockAborted, PeerFault
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.sifting import decode_stamps
from qkdpost.common.planning.costs import BATCH_CLICKS
from qkdpost.common.protocol.block import VERIFICATIONS, Block, InputEnded, pieces
from qkdpost.common.protocol.sifted import Sifted, peer_bits
from qkdpost.common.reconcile import reconciler
from qkdpost.common.reconcile.interface import ReconciliationFailed
from qkdpost.common.records.chunks import Records
from qkdpost.common.records.source import AliceSource
from qkdpost.common.security.counts import Counts, KeyLength
from qkdpost.common.wire import link_pb2 as wire


async def distill(source: AliceSource, block: Block) -> None:
    records = await key_sift(block, source)
    sifted = await basis_sift(block, records)
    await examine_hardware(block, source, sifted)
    await block.wait_for_turn()  # until the earlier blocks are closed
    strategy = await choose_bases(block, sifted)
    bits = await block.compute(sifted.string, strategy.keep_x, strategy.keep_z)
    counts = await reconcile_and_verify(block, sifted, strategy, bits)
    length = await estimate(block, counts)
    key = await amplify(block, bits, length.key_bits)
    await block.offer_key(key, length)


async def key_sift(block: Block, source: AliceSource) -> Records:
    """Bob names the pulses that clicked. Only their number decides where the block ends: no basis is known yet."""
    parts: list[Records] = []
    named, full = 0, False
    source.begin_block()
    while not full:
        clicks = await block.receive(wire.Clicks, patient=True)
        try:
            stamps = await block.compute(decode_stamps, clicks.stamps, BATCH_CLICKS)
        except ValueError as error:
            raise PeerFault(str(error)) from None
        block.is_last = clicks.final
        if not len(stamps):
            if not clicks.final:
                raise PeerFault("the peer sent an empty batch")
            break
        if stamps[0] < block.next_stamp:
            raise PeerFault("the peer names detections that were used before")
        await block.claim(stamps)
        match = await source.match(stamps, clicks.timing, block.p_x)
        parts.append(match.records)
        block.add_detections(len(match.records))
        named += len(stamps)
        full = clicks.final or strategies.is_full(block.conditions(), block.size, block.detections, len(parts), named)
        kept = None if len(match.records) == len(stamps) else match.kept.to_bytes()
        await block.send(wire.Matched(kept=kept, full=full, timing=match.timing))
    if not parts:
        raise InputEnded
    if not block.detections:
        raise BlockAborted("Alice has no record for any of Bob's clicks; check that both count the same pulses")
    await source.check_block()
    return await block.compute(Records.join, parts)


async def basis_sift(block: Block, records: Records) -> Sifted:
    """Bob has committed to his clicks, so now her bases and intensities may leave."""
    block.step("basis sift")
    return await block.swap_bases(records)


async def examine_hardware(block: Block, source: AliceSource, sifted: Sifted) -> None:
    """What her records show of the source, the detectors and Bob's times. The key will pay for it."""
    if block.has_time_tags and sifted.differ is not None:
        parts = [
            peer_bits((await block.receive(wire.Probes)).bits, piece.stop - piece.start, "probes")
            for piece in pieces(sifted.differ.count())
        ]
        await block.compute(source.hear_probes, sifted.differ, Bits.join(parts))
    await block.examine_source(source)
    await block.examine_bits((sifted.x.bits, sifted.z.bits))


async def choose_bases(block: Block, sifted: Sifted) -> wire.Strategy:
    """A basis that would add less than it costs is disclosed, and serves the estimate only."""
    strategy = await asyncio.to_thread(strategies.choose, block.conditions(), sifted)
    await block.send(strategy)
    if not (strategy.keep_x or strategy.keep_z):
        counts = block.enter_errors(sifted, strategy, await block.receive(wire.Verdict))
        raise BlockAborted(await asyncio.to_thread(why_no_basis_is_kept, block.conditions(), counts, block.detections))
    return strategy


async def reconcile_and_verify(block: Block, sifted: Sifted, strategy: wire.Strategy, bits: Bits) -> Counts:
    """Sends parities until Bob's string hashes to the same as hers. He has then counted the errors of each basis."""
    task = block.reconciliation_task(sifted, strategy)
    try:
        alice = await block.compute(reconciler.AliceReconciler, task, bits)
        for attempt in range(VERIFICATIONS):
            if attempt:
                await block.compute(alice.resume)
            parities = await block.compute(next_parities, alice, None)
            while parities is not None:
                parities = await block.compute(next_parities, alice, await send_parities(block, parities))
                block.end_round(task, alice.method)
            block.step("verify")
            await block.send(wire.Verification(hash=await block.encrypted_hash(bits), findings=block.tell_findings()))
            verdict = await block.receive(wire.Verdict)
            if verdict.equal:
                block.hear_findings(verdict.findings)
                return block.enter_errors(sifted, strategy, verdict)
        raise ReconciliationFailed(f"the two strings still differ after {VERIFICATIONS} verifications")
    except ReconciliationFailed as failure:
        # The block is lost, so a few of its bits may show Bob what is wrong with the link.
        specimens = await block.compute(lambda: [basis.specimen.to_bytes() for basis in sifted.by_name.values()])
        reason = why_reconciling_failed(block.conditions(), failure)
        await block.send(wire.Abort(reason=reason, error_rate=failure.error_rate, specimens=specimens))
        raise await block.peers_abort() from None


def next_parities(alice: reconciler.AliceReconciler, answer: bytes | None) -> Bits | None:
    if answer is not None:
        alice.hear(answer)
    return None if alice.done else alice.parities()


async def send_parities(block: Block, parities: Bits) -> bytes:
    """Returns Bob's answer."""
    message = wire.Parities(parities=await block.encrypt_parities(parities))
    clock = asyncio.get_running_loop().time
    sent = clock()
    await block.send(message)
    answer = (await block.receive(wire.Answer)).answer
    block.enter_answer(answer, clock() - sent)
    return answer


async def estimate(block: Block, counts: Counts) -> KeyLength:
    """The errors of each basis bound the phase errors of the other, and `Finite:PAkey` gives l."""
    return await block.key_length(counts)


async def amplify(block: Block, bits: Bits, key_bits: int) -> Bits:
    """The seed is drawn only now, after verification."""
    seed = await block.compute(Bits.random, len(bits) + key_bits - 1)
    for piece in pieces(len(seed)):
        await block.send(wire.Seed(key_bits=key_bits, seed=seed[piece].to_bytes()))
    return await block.amplify(bits, seed, key_bits)
