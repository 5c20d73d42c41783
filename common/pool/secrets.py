"""The pre-shared secrets that are reused, and so lie outside the lanes. Each serves one purpose."""

import os

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.tag import HashKey

# The tag length follows the settings, and keys of different lengths must be independent. So a link is made with a
# hash key for every length that it may ever use.
TAG_LENGTHS = range(48, 193, 8)
HMAC_KEY_BYTES = 32


class Secrets:
    def __init__(self, records: dict[str, bytes]) -> None:
        self._records = records
        self.admission, self.key_ids = records["admission"], records["key_ids"]

    @staticmethod
    def draw() -> dict[str, bytes]:
        records = {name: os.urandom(HMAC_KEY_BYTES) for name in ("admission", "key_ids")}
        for name in ("messages", "verification"):
            records |= {f"{name}/{k}": HashKey.draw_secret(k).to_bytes() for k in TAG_LENGTHS}
        return records

    def message_hash_key(self, tag_bits: int) -> HashKey:
        return HashKey(Bits.from_bytes(self._records[f"messages/{tag_bits}"]))

    def verification_hash_key(self, tag_bits: int) -> HashKey:
        return HashKey(Bits.from_bytes(self._records[f"verification/{tag_bits}"]))
