"""The secrets that are reused, and so lie outside the lanes. Each serves one purpose, and all are replaced together."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from qkdpost.common.kernels.bits import Bits
from qkdpost.common.kernels.tag import HashKey
from qkdpost.common.security.tags import DEGREES, degree_for

# The tag length follows the settings, and a hash key must never tag messages at two lengths: a tag that was withheld
# could forge a shorter one. So every generation has a key for each length that the link may ever use.
TAG_LENGTHS = range(48, 193, 8)
NOTICE_BYTES = 16
NOTICES_KEPT = 4096

# Names of the store's records.
CURRENT, PENDING, NOTICES, OLD_KEY_IDS = "secrets", "pending_secrets", "notices", "old_key_ids"


_PARTS = (
    {"admission": 256, "key_ids": 256}
    | {f"messages/{tag_bits}": 2 * degree_for(tag_bits) for tag_bits in TAG_LENGTHS}
    | {f"verification/{degree}": 2 * degree for degree in DEGREES}
)
"""How the bits of a generation are cut up. This is part of the store's format."""
SECRET_BITS = sum(_PARTS.values())


@dataclass(frozen=True)
class Generation:
    """One set of secrets. Number 0 is that of format 1, whose registers are as long as their tags."""

    number: int
    parts: Mapping[str, bytes] = field(repr=False)

    @classmethod
    def cut_from(cls, number: int, data: bytes) -> "Generation":
        edges = pairwise(accumulate((bits // 8 for bits in _PARTS.values()), initial=0))
        return cls(number, {name: data[start:stop] for name, (start, stop) in zip(_PARTS, edges, strict=True)})

    @property
    def admission(self) -> bytes:
        return self.parts["admission"]

    @property
    def key_ids(self) -> bytes:
        return self.parts["key_ids"]

    @property
    def notice(self) -> bytes:
        """All that is kept of `admission`: enough to prove to an old copy that it is old, and not to be admitted."""
        return hmac.digest(self.admission, b"notice", "sha256")[:NOTICE_BYTES]

    def mask_key(self, session_id: bytes) -> bytes:
        return hmac.digest(self.admission, b"mask" + session_id, "sha256")

    def message_hash_key(self, tag_bits: int) -> HashKey:
        return HashKey(Bits.from_bytes(self.parts[f"messages/{tag_bits}"]), tag_bits)

    def verification_hash_key(self, tag_bits: int) -> HashKey:
        """These hashes travel inside authenticated messages, so one key can serve several lengths."""
        degree = degree_for(tag_bits) if self.number else tag_bits
        return HashKey(Bits.from_bytes(self.parts[f"verification/{degree}"]), tag_bits)


class Secrets:
    """What a site holds: the generation in use, the next while its commit is pending, and remains of earlier ones."""

    def __init__(self, records: Mapping[str, bytes], number: int) -> None:
        self.records = records
        self.current = Generation.cut_from(number, records[CURRENT]) if number else Generation(0, records)
        self.newest = Generation.cut_from(number + 1, records[PENDING]) if PENDING in records else self.current

    def notice(self, number: int) -> bytes | None:
        """Of the current generation or an earlier one, unless that is too long ago."""
        notices = self._notices()
        start = len(notices) - NOTICE_BYTES * (self.current.number - number + 1)
        return notices[start : start + NOTICE_BYTES] if start >= 0 else None

    def key_id_secrets(self) -> dict[int, bytes]:
        """By generation, the newest first."""
        secrets = self._old_key_ids() | {each.number: each.key_ids for each in (self.current, self.newest)}
        return dict(sorted(secrets.items(), reverse=True))

    def records_after_replacement(self) -> dict[str, bytes]:
        old = self._old_key_ids() | {self.current.number: self.current.key_ids}
        return {CURRENT: self.records[PENDING], NOTICES: self._notices()[-NOTICE_BYTES * NOTICES_KEPT :]} | {
            f"{OLD_KEY_IDS}/{number}": secret for number, secret in old.items()
        }

    def _notices(self) -> bytes:
        return self.records.get(NOTICES, b"") + self.current.notice

    def _old_key_ids(self) -> dict[int, bytes]:
        names = [name for name in self.records if name.startswith(OLD_KEY_IDS)]
        return {int(name.rpartition("/")[2]): self.records[name] for name in names}
