"""The errors that a user can meet. Each message says what is wrong, where, and what to do."""

from qkdpost.common.party import Party


class QkdpostError(Exception):
    """The base of every error that is the world's fault and not a bug."""


class InputError(QkdpostError, ValueError):
    """A file, a setting or an argument is wrong."""


class StoreError(QkdpostError):
    """The pool's store cannot be opened, read or written. Nothing was changed."""


class KeyRefused(QkdpostError):
    """A request for key was refused, and took none."""


class PoolTooLow(KeyRefused):
    """The pool cannot serve this request now. A later one may succeed."""


class KeyNotFound(KeyRefused):
    """A key ID is unknown, altered, already fetched, or expired."""


class NotPermitted(KeyRefused):
    """The caller may not have this key."""


class OverLimit(KeyRefused):
    """The daemon has too many requests, or too many from this client. The pool may well be full."""


class Unreachable(QkdpostError):
    """The daemon does not answer."""


class BlockAborted(QkdpostError):
    """This block gives no key. The session goes on."""

    def __init__(self, reason: str, error_rate: float | None = None) -> None:
        super().__init__(reason)
        self.error_rate = error_rate


class LinkError(QkdpostError):
    """The session is over. Bob dials again."""


class TagFailed(LinkError):
    """A message is not what the peer sent."""

    def __init__(self, reason: str, hashed_bits: int) -> None:
        super().__init__(reason)
        self.hashed_bits = hashed_bits


class PeerFault(LinkError):
    """An authentic message breaks the protocol."""


class Refused(LinkError):
    """The two sides cannot work together until an operator acts."""


class Reconnect(LinkError):
    """The session ends as planned, and the next begins at once."""


class Starved(Refused):
    """The pool cannot pay for another block."""


class Outdated(Refused):
    """This party's pool is older than what the other has seen of it."""

    def __init__(self, party: Party, peer_is_connected: bool = False) -> None:
        advice = (
            f"{party.peer.title()} is connected to the newest, so stop this daemon and delete its folder"
            if peer_is_connected
            else "if that daemon was started by mistake, stop it. Otherwise put the newest copy back, or start a new "
            "link with `qkdpost init`, and name each old site in its input.replaces"
        )
        super().__init__(f"{party.title()}'s pool is an older copy, whose pads and keys would repeat; {advice}")
        self.party = party


def printable(text: str, limit: int = 800) -> str:
    """Words from elsewhere, made safe for a log or a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text[:limit])
