"""How our errors cross gRPC, in both directions."""

from grpc import RpcError, StatusCode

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
TRANSIENT = (StatusCode.UNAVAILABLE, StatusCode.CANCELLED, StatusCode.RESOURCE_EXHAUSTED)  # a sender tries again
# gRPC reports its own limits as RESOURCE_EXHAUSTED too, so a pool that is too low says so in a trailer.
POOL_TOO_LOW = ("qkdpost-refusal", "pool-too-low")


def status_for(error: QkdpostError) -> tuple[StatusCode, str, tuple[tuple[str, str], ...]]:
    """The code, the details and the trailers."""
    if isinstance(error, PoolTooLow):
        return StatusCode.RESOURCE_EXHAUSTED, str(error), (POOL_TOO_LOW,)
    code = next((code for code, kind in ERRORS.items() if isinstance(error, kind)), StatusCode.FAILED_PRECONDITION)
    return code, str(error), ()


def error_for(error: RpcError, address: str) -> QkdpostError:
    if POOL_TOO_LOW in (error.trailing_metadata() or ()):  # type: ignore[comparison-overlap]  # they are pairs
        return PoolTooLow(error.details())
    kind = ERRORS.get(error.code(), QkdpostError)
    return unreachable(error, address) if kind is Unreachable else kind(error.details())


def unreachable(error: RpcError, address: str) -> Unreachable:
    return Unreachable(
        f"cannot reach the daemon at {address}; check that it runs, and that the certificates are of its site "
        f"({error.details()})"
    )
