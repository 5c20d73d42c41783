"""How long the authentication tags are, and how likely a forgery or a wrong verification is."""

from dataclasses import dataclass

from qkdpost.common.security.budget import MIN_TAG_BITS, Budget, epsilon_of, forgery_probability, zeta_of
from qkdpost.common.security.counts import KeyLength

DEGREES = (128, 192)  # k, of the hash's register. A tag is the first t bits of the hash.
MAX_HASHED_BITS = 2**30  # m: above the longest message that is accepted, and the longest string that is verified
MAX_BLOCK_TAGS = 2**14  # above those of a block with the most batches and round trips


def degree_for(tag_bits: int) -> int:
    return min(degree for degree in DEGREES if degree >= tag_bits)


def truncated_forgery_probability(m: int, k: int, t: int) -> float:
    """For one tag. Unless the secret polynomial divides the difference of two messages, which has a probability of
    m 2^(1-k) at most, their hashes differ by a uniform non-zero vector. 2^(k-t) vectors begin with any given t bits.
    """
    return m * 2.0 ** (1 - k) + (1 << k - t) / ((1 << k) - 1)


@dataclass(frozen=True)
class ShortTags:
    """`strict`. A message's length is paid for by the register and not by the pad, and a forgery adds to ζ as it is."""

    bits: int
    allowed: float
    """The probability of forgery that a block may have."""

    @classmethod
    def within(cls, budget: Budget) -> "ShortTags":
        bits = MIN_TAG_BITS
        while cls(bits, 0).forgery(MAX_BLOCK_TAGS, 0) > budget.tags_zeta:
            bits += 8
        return cls(bits, budget.tags_zeta)

    def forgery(self, tags: int, hashed_bits: int) -> float:
        return tags * truncated_forgery_probability(MAX_HASHED_BITS, degree_for(self.bits), self.bits)

    def zeta(self, forgery: float) -> float:
        return forgery

    def epsilon_and_zeta(self, lengths: list[KeyLength], forgery: float, more_zeta: float) -> tuple[float, float]:
        zeta = max(each.zeta for each in lengths) + forgery + more_zeta
        return epsilon_of(zeta), zeta


@dataclass(frozen=True)
class PapersTags:
    """`published`. The bound is that of a register no longer than the tag, and a forgery joins ε under the root."""

    bits: int
    allowed: float

    @classmethod
    def within(cls, budget: Budget, hashed_bits: int) -> "PapersTags":
        """For a block that hashes so many bits in all."""
        return cls(budget.tag_bits(hashed_bits), budget.tags)

    def forgery(self, tags: int, hashed_bits: int) -> float:
        return forgery_probability(hashed_bits, self.bits)

    def zeta(self, forgery: float) -> float:
        return zeta_of(forgery)

    def epsilon_and_zeta(self, lengths: list[KeyLength], forgery: float, more_zeta: float) -> tuple[float, float]:
        shortest = min(lengths, key=lambda each: each.key_bits)
        return shortest.epsilon + forgery, max(each.zeta_with(forgery) for each in lengths) + more_zeta


Tags = ShortTags | PapersTags
