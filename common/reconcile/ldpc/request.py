"""What Bob may say about a part after a round, and its encoding. Every bit of it may count as leaked."""

from dataclasses import dataclass
from enum import IntEnum
from math import frexp, ldexp

from qkdpost.common.reconcile.interface import ReconciliationFailed

WISH_BITS = 2
AMOUNT_BITS = 10
MAX_AMOUNT = (1 << AMOUNT_BITS) - 1
# A rate travels as a float with this many steps to the octave, from 2^-16 to 1.
OCTAVE_STEPS = 64
OCTAVES = (MAX_AMOUNT + 1) // OCTAVE_STEPS


class Action(IntEnum):
    CORE = 0  # for the error rate in `amount`
    START_OVER = 1  # the same
    EXTEND = 2  # by `amount` rows
    EXTEND_AND_COVER = 3


@dataclass(frozen=True)
class Request:
    decoded: tuple[bool, ...]  # for each frame that was open; empty until the core is sent
    action: Action | None = None  # unless all have decoded
    amount: int = 0

    @property
    def error_rate(self) -> float:
        octave, step = divmod(self.amount, OCTAVE_STEPS)
        return ldexp(1 + step / OCTAVE_STEPS, octave - OCTAVES)


def rate_amount(error_rate: float) -> int:
    mantissa, exponent = frexp(error_rate)
    amount = (exponent - 1 + OCTAVES) * OCTAVE_STEPS + round((2 * mantissa - 1) * OCTAVE_STEPS)
    return min(max(amount, 0), MAX_AMOUNT) if error_rate > 0 else 0


def encode(requests: list[Request]) -> bytes:
    fields = []
    for request in requests:
        fields += [(int(decoded), 1) for decoded in request.decoded]
        if request.action is not None:
            fields += [(int(request.action), WISH_BITS), (request.amount, AMOUNT_BITS)]
    number = position = 0
    for value, bits in fields:
        number |= value << position
        position += bits
    return number.to_bytes(-(-position // 8), "little")


def decode(answer: bytes, frame_counts: list[int]) -> list[Request]:
    """`frame_counts` says, for each part, how many frames Bob must report on."""
    misfit = ReconciliationFailed(
        f"Bob's answer of {len(answer):,} bytes does not fit {sum(frame_counts):,} open frames: "
        "the two sides' software differs"
    )
    if 8 * len(answer) > sum(frame_counts) + len(frame_counts) * (WISH_BITS + AMOUNT_BITS) + 7:
        raise misfit
    number = int.from_bytes(answer, "little")
    requests = []
    for count in frame_counts:
        decoded = tuple(bool(number >> frame & 1) for frame in range(count))
        number >>= count
        if count and all(decoded):
            requests.append(Request(decoded))
        else:
            requests.append(Request(decoded, Action(number % (1 << WISH_BITS)), number >> WISH_BITS & MAX_AMOUNT))
            number >>= WISH_BITS + AMOUNT_BITS
    if encode(requests) != answer:
        raise misfit
    return requests
