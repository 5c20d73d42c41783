"""What makes a quick schedule quick. No state machine, tag, pad, transaction or SQL statement is left out."""

from contextlib import contextmanager
from enum import Enum
from operator import attrgetter
from types import SimpleNamespace

from qkdpost.alice import strategy
from qkdpost.common.link import admission
from qkdpost.common.planning import costs
from qkdpost.common.pool import file_format, secrets, store
from qkdpost.common.pool.database import Database
from qkdpost.common.protocol import block, evidence
from qkdpost.common.reconcile import sample
from qkdpost.common.security.analysis import PerBasis
from qkdpost.common.simulation.single_photons import SimulatedAlice, SimulatedBob

CHUNK_BYTES = 500
MOST_RESULTS = 4096  # of one function


def remembered(owner, name, key=lambda *arguments: arguments):
    """A pure function that keeps its results. `key` gives all that a result depends on."""
    function, results = getattr(owner, name), {}

    def recall(*arguments):
        if (asked := key(*arguments)) not in results:
            if len(results) == MOST_RESULTS:
                del results[next(iter(results))]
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


def keep_journal_in_memory(database, after_crash=False):
    """A crash here comes before or after a commit, and so never needs the journal."""
    if after_crash:
        database.sql.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF")


QUICK = [
    (Enum, "value", property(attrgetter("_value_"))),  # the same in C; saving a state asks for it thirty times
    (admission, "PROBES", 1),
    *((module, "CHUNK_BYTES", CHUNK_BYTES) for module in (file_format, store)),
    *((module, "CHUNK_BITS", 8 * CHUNK_BYTES) for module in (file_format, store)),
    (Database, "overwrite_journal", keep_journal_in_memory),
    (strategy, "os", SimpleNamespace(urandom=bytes)),  # the same public shuffle in every block
    remembered(sample, "_parities", lambda bits, sets, seed: (value(bits), tuple(sets), seed)),
    remembered(SimulatedBob, "batch", lambda bob, *rest: (bob._link, *rest)),
    remembered(SimulatedAlice, "records", lambda alice, pulses, p_x: (alice._link, pulses.tobytes(), p_x)),
    remembered(block, "check_bits", lambda bases: tuple(map(value, bases.values()))),
    remembered(evidence, "percent_in_string", value),
    remembered(strategy, "_forecast", forecast_inputs),
    remembered(secrets, "HashKey", lambda secret, tag_bits: (value(secret), tag_bits)),
    remembered(PerBasis, "key_length"),
    remembered(costs, "expected_cost"),
]
SNAPSHOTS = [(store, "folder_identity", lambda _: "the same")]


@contextmanager
def replaced(attributes):
    """As `mock.patch.object` for each (owner, name, value), in a fraction of its time."""
    before = [(owner, name, vars(owner)[name]) for owner, name, _ in attributes]
    try:
        for each in attributes:
            setattr(*each)
        yield
    finally:
        for each in before:
            setattr(*each)
