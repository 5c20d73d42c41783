"""How our errors cross gRPC, in both directions."""

from collections.abc import Iterable

from grpc import StatusCode

from qkdpost.common.errors import (
    InputError,
    KeyNotFound,
    NotPermitted,
    OverLimit,
    PoolTooLow,
    QkdpostError,
    Unreachable,
)

ERRORS: dict[StatusCode, type[QkdpostError]] = {
    StatusCode.INVALID_ARGUMENT: InputError,
    StatusCode.RESOURCE_EXHAUSTED: OverLimit,
    StatusCode.NOT_FOUND: KeyNotFound,
    StatusCode.PERMISSION_DENIED: NotPermitted,
    StatusCode.UNAUTHENTICATED: NotPermitted,
    StatusCode.UNAVAILABLE: Unreachable,
    StatusCode.DEADLINE_EXCEEDED: Unreachable,
}
# gRPC reports its own limits as RESOURCE_EXHAUSTED too, so a pool that is too low says so in a trailer.
POOL_TOO_LOW = ("qkdpost-refusal", "pool-too-low")


def status_for(error: QkdpostError) -> tuple[StatusCode, str, tuple[tuple[str, str], ...]]:
    """The code, the details and the trailers."""
    if isinstance(error, PoolTooLow):
        return StatusCode.RESOURCE_EXHAUSTED, str(error), (POOL_TOO_LOW,)
    code = next((code for code, kind in ERRORS.items() if isinstance(error, kind)), StatusCode.FAILED_PRECONDITION)
    return code, str(error), ()


def kind_of(code: StatusCode, trailers: Iterable[object] | None) -> type[QkdpostError]:
    return PoolTooLow if POOL_TOO_LOW in (trailers or ()) else ERRORS.get(code, QkdpostError)
