"""What makes a quick schedule quick. No state machine, tag, pad, transaction or SQL statement is left out."""

from contextlib import contextmanager
from types import SimpleNamespace

from qkdpost.alice import strategy
from qkdpost.common.link import admission
from qkdpost.common.planning import costs
from qkdpost.common.pool import file_format, store
from qkdpost.common.pool.state import RESERVE
from qkdpost.common.protocol import block, evidence
from qkdpost.common.reconcile import sample
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.simulation.single_photons import SimulatedAlice, SimulatedBob

CHUNK_BYTES = 1000
STATES_THAT_MADE_KEY = set()
"""A run that has recovered from its last fault into one of these is audited there, without one more block."""


def state_of(world):
    """What the next block rests on, but for the values of the bits. The auditor compares those."""
    states = [process.pool.state for process in world.processes.values()]
    lanes = [(state.lanes[lane].next_unused, state.lanes[lane].stored) for state in states for lane in RESERVE]
    rest = [(state.next_stamp, state.deposits, state.pending, state.unconfirmed) for state in states]
    return hash(repr((world.schedule.settings, lanes, rest)))


def remembered(owner, name, key=lambda *arguments: arguments):
    """A pure function that keeps its results. `key` gives all that a result depends on."""
    function, results = getattr(owner, name), {}

    def recall(*arguments):
        if (asked := key(*arguments)) not in results:
            results[asked] = function(*arguments)
        return results[asked]

    return owner, name, recall


def value(bits):
    return len(bits), bits.to_bytes()


def forecast_inputs(now, sifted, costs):
    seen = now.evidence
    return (
        (now.terms.analysis, now.expected_error_rate, strategy.key_basis(now), costs),
        (len(sifted.x.bits), len(sifted.z.bits), *sifted.x.sizes, *sifted.z.sizes),
        (seen.declared(), seen.seen(), seen.timing_bits),
    )


CHANGES = [
    (admission, "PROBES", 1),
    *((module, "CHUNK_BYTES", CHUNK_BYTES) for module in (file_format, store)),
    *((module, "CHUNK_BITS", 8 * CHUNK_BYTES) for module in (file_format, store)),
    (strategy, "os", SimpleNamespace(urandom=bytes)),  # the same public shuffle in every block
    remembered(sample, "_parities", lambda bits, sets, seed: (value(bits), tuple(sets), seed)),
    remembered(SimulatedBob, "batch", lambda bob, *rest: (bob._link, *rest)),
    remembered(SimulatedAlice, "records", lambda alice, pulses, p_x: (alice._link, pulses.tobytes(), p_x)),
    remembered(block, "check_bits", lambda bases: tuple(map(value, bases.values()))),
    remembered(evidence, "percent_in_string", value),
    remembered(strategy, "_forecast", forecast_inputs),
    remembered(PerBasis, "key_length"),
    remembered(costs, "expected_cost"),
]


@contextmanager
def taken():
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in CHANGES]
    try:
        for change in CHANGES:
            setattr(*change)
        yield
    finally:
        for change in before:
            setattr(*change)
