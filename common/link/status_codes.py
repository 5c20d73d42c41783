"""How our errors cross gRPC, in both directions, and what a failed connection says about certificates."""

import shlex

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
from qkdpost.common.link.endpoints import TlsContents
from qkdpost.common.link.validity import RENEW, complaint, is_valid, name_of, needed_authorities, parse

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


def error_for(error: RpcError, address: str, own: TlsContents) -> QkdpostError:
    if POOL_TOO_LOW in (error.trailing_metadata() or ()):  # type: ignore[comparison-overlap]  # they are pairs
        return PoolTooLow(error.details())
    kind = ERRORS.get(error.code(), QkdpostError)
    return unreachable(error, address, own) if kind is Unreachable else kind(error.details())


def unreachable(error: RpcError, address: str, own: TlsContents) -> Unreachable:
    """`own` is what the client's channel was made with."""
    details = error.details() or ""
    # In this order, the first remedy also mends what comes after it.
    if fault := _authority_fault(own) or server_dates_fault(details, "the daemon") or _client_fault(own):
        return Unreachable(f"cannot connect to {address}: {fault}")
    return Unreachable(
        f"cannot reach the daemon at {address}; check that it runs, and that the certificates are of its site "
        f"({details}){refusal_hint(details, 'the daemon')}"
    )


def has_invalid_dates(own: TlsContents) -> bool:
    """Then it is no use to try again."""
    return bool(_authority_fault(own) or _client_fault(own))


def server_dates_fault(details: str, server: str) -> str:
    """From the words of gRPC's TLS library, which names no date."""
    renew = f"run `{RENEW}` at {server}'s site"
    if "certificate has expired" in details:
        return f"{server}'s certificate or its authority has expired; {renew}"
    if "certificate is not yet valid" in details:
        return (
            f"{server}'s certificate or its authority is not yet valid; check the clocks, and if they are right, "
            f"{renew}"
        )
    return ""


def refusal_hint(details: str, server: str) -> str:
    """A gRPC server that refuses a certificate closes the connection without a word."""
    closed = any(sign in details for sign in ("Socket closed", "Connection reset", "Broken pipe"))
    if closed and "failed to connect" in details:
        return f"; {server} may refuse our certificate, by its dates or its authority's: see the status there"
    return ""


def _authority_fault(own: TlsContents) -> str:
    for each in needed_authorities(parse(own.ca), parse(own.certificate)):
        if not is_valid(each):
            remedy = f"run `{RENEW}` at the daemon's site, and start this client again with that site's tls/ca.crt"
            return complaint(f"the authority {name_of(each)!r}", each, remedy)
    return ""


def _client_fault(own: TlsContents) -> str:
    chain = parse(own.certificate)
    for each in chain[:1]:
        if not is_valid(each):
            return complaint(f"this client's certificate {name_of(each)!r}", each, client_remedy(name_of(each)))
    for each in needed_authorities(chain[1:], chain[:1]):
        if not is_valid(each):
            return complaint(f"this client's authority {name_of(each)!r}", each, "get a new certificate from the lab")
    return ""


def client_remedy(name: str) -> str:
    command = f"{RENEW} --client {shlex.quote(name)}"
    return f"run `{command}` at the daemon's site, and start this client again with the new file"
