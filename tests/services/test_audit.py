"""The audit log's files."""

import os
import shutil

import pytest

from qkdpost.common.errors import KeyRefused
from qkdpost.common.kernels.bits import Bits
from qkdpost.common.pool import changes
from qkdpost.common.pool.changes import PreSharedKey
from qkdpost.common.pool.pool import create_pools, open_pool
from qkdpost.common.pool.state import Lane
from qkdpost.common.services.access import Caller
from qkdpost.common.services.audit import FIELDS, AuditLog, read_audit_log
from qkdpost.common.services.key_delivery import KeyDelivery
from qkdpost.common.site.settings import Service
from tests.support.daemons import ALICE

MAX_BYTES = 20_000


def write(folder, numbers):
    audit = AuditLog(folder, MAX_BYTES)
    for number in numbers:
        audit.write(**dict.fromkeys(FIELDS - {"time", "bits"}, "x"), bits=number)
    audit.close()


def read(folder, damage=None):
    return [entry["bits"] for entry in read_audit_log(folder, lambda path, line: damage.append(line))]


def test_rotation_keeps_the_newest_within_the_bound_across_restarts(tmp_path):
    assert read(tmp_path) == []
    for first in range(0, 1000, 50):
        write(tmp_path, range(first, first + 50))
        size = sum(path.stat().st_size for path in (tmp_path / "audit").iterdir())
        assert size <= MAX_BYTES
    assert size > 0.8 * MAX_BYTES
    kept = read(tmp_path)
    assert kept == list(range(1000 - len(kept), 1000))


def test_a_torn_line_costs_no_other(tmp_path):
    write(tmp_path, [1, 2])
    (file,) = (tmp_path / "audit").iterdir()
    os.truncate(file, file.stat().st_size - 9)
    write(tmp_path, [3])
    assert (read(tmp_path, damage := []), damage) == ([1, 3], [2])


async def test_no_key_is_spent_while_the_log_cannot_be_written(tmp_path):
    create_pools({ALICE: tmp_path / "state"}, 2**15, True)
    pool = open_pool(tmp_path / "state", ALICE, True)
    await pool.apply(changes.apply, PreSharedKey(Bits.random(256)), {Lane.ALICE_SHARE: 256})
    audit, caller = AuditLog(pool.folder, MAX_BYTES), Caller("a", "1", 0, ())
    delivery = KeyDelivery(pool, Service(address="127.0.0.1:1", peer_sae_id="b"), audit)
    shutil.rmtree(pool.folder / "audit")
    (pool.folder / "audit").touch()
    with pytest.raises(KeyRefused, match="audit log"):
        await delivery.take(caller, "b", 256, 1, "etsi")
    (pool.folder / "audit").unlink()
    assert len(await delivery.take(caller, "b", 256, 1, "etsi")) == 1
    assert read(pool.folder) == [256]
    audit.close()
    await pool.close()
