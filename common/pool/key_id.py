"""A key ID describes its key, so the other site can find the matching key without a message.

The 122 free bits of a version 8 UUID hold the size, the offset in the taker's share, the taker's run (runs.py), and two
keyed checks. The long one binds all that to the two clients. The short one covers all the rest of the ID, and so tells
a key that is meant for someone else from an ID that was altered or made up. To get a key, a guess must pass both.

    bits:  16           32      4        8       4     2        12    36       14
           bytes - 1    offset  version  offset  run   variant  run   clients  issued

Under the secrets of format 1 there is no run, and the long check has those bits too.
"""

import hmac
import re
from hashlib import blake2s
from struct import Struct
from typing import NamedTuple

from qkdpost.common.errors import InputError, KeyNotFound, NotPermitted
from qkdpost.common.pool.state import Lane

OFFSET_MASK, CLIENTS_MASK, ISSUED_MASK = 2**40 - 1, 2**52 - 1, 2**14 - 1
RUN_SHIFT = 36  # the run is the highest bits of `clients`
VERSION, VARIANT = 8, 2
MAX_KEY_BITS = 8 * 2**16
NOT_FOUND = "the key ID is unknown here, or its key was already fetched or has expired"
UUID = re.compile(r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
HALVES, CHECKED = Struct(">QQ"), Struct(">QQQ")


class BitRange(NamedTuple):
    """Bits `start` to `stop` of a share. Both are multiples of 8."""

    start: int
    stop: int


class KeyIds:
    """The IDs of the keys that `taker` takes from `share` for `fetcher`."""

    def __init__(self, secret: bytes, share: Lane, taker: str, fetcher: str, has_runs: bool) -> None:
        self._taker, self._fetcher, self._has_runs = taker, fetcher, has_runs
        self._clients = blake2s(f"clients {share} {len(taker)} {taker}{fetcher}".encode(), key=secret, digest_size=8)
        self._issued = blake2s(f"issued {share}".encode(), key=secret, digest_size=8)

    def encode(self, bit_range: BitRange, run: int) -> str:
        start, stop = bit_range
        size, offset = (stop - start) // 8 - 1, start // 8 & OFFSET_MASK
        clients = self._clients_field(bit_range, run)
        issued = _mac(self._issued, bit_range, clients) & ISSUED_MASK
        high = size << 48 | (offset >> 8) << 16 | VERSION << 12 | (offset & 0xFF) << 4 | clients >> 48
        low = VARIANT << 62 | (clients & 2**48 - 1) << 14 | issued
        digits = HALVES.pack(high, low).hex()
        return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"

    def decode(self, key_id: str, head: int) -> tuple[BitRange, int | None]:
        """The key's bits and run. `head` is where the share's key begins: the ID has only the offset's low bits."""
        if not UUID.fullmatch(key_id):
            raise InputError("a key ID is a UUID, such as 001f0000-0000-8000-8123-0123456789ab")
        high, low = HALVES.unpack(bytes.fromhex(key_id.replace("-", "")))
        size, offset = high >> 48, (high >> 16 & 2**32 - 1) << 8 | high >> 4 & 0xFF
        clients, issued = (high & 0xF) << 48 | low >> 14 & 2**48 - 1, low & ISSUED_MASK
        start = 8 * (head // 8 + (offset - head // 8 & OFFSET_MASK))
        bit_range = BitRange(start, start + 8 * (size + 1))
        is_ours = high >> 12 & 0xF == VERSION and low >> 62 == VARIANT
        if not is_ours or issued != _mac(self._issued, bit_range, clients) & ISSUED_MASK:
            raise KeyNotFound(NOT_FOUND)
        run = clients >> RUN_SHIFT
        if not hmac.compare_digest(clients.to_bytes(8), self._clients_field(bit_range, run).to_bytes(8)):
            raise NotPermitted(f"this key was not taken by {self._taker!r} for {self._fetcher!r}")
        return bit_range, run if self._has_runs else None

    def _clients_field(self, bit_range: BitRange, run: int) -> int:
        if not self._has_runs:
            return _mac(self._clients, bit_range, 0) & CLIENTS_MASK
        return run << RUN_SHIFT | _mac(self._clients, bit_range, run) % (1 << RUN_SHIFT)


def _mac(keyed: blake2s, bit_range: BitRange, more: int) -> int:
    mac = keyed.copy()
    mac.update(CHECKED.pack(bit_range.start, bit_range.stop, more))
    return int.from_bytes(mac.digest())
