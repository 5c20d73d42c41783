"""Gives keys to every key service, after checking both clients' names. `via` names the service in the audit log."""

from collections.abc import Sequence
from functools import partial

from qkdpost.common.errors import InputError, NotPermitted
from qkdpost.common.pool import delivery
from qkdpost.common.pool.delivery import Key
from qkdpost.common.pool.pool import Pool
from qkdpost.common.pool.state import KeyTerms
from qkdpost.common.services.access import Caller
from qkdpost.common.services.audit import AuditLog
from qkdpost.common.site.certificates import checked_sae_id
from qkdpost.common.site.settings import Service


class KeyDelivery:
    def __init__(self, pool: Pool, service: Service, audit: AuditLog, terms: KeyTerms | None = None) -> None:
        self._pool, self._service, self._audit, self._terms = pool, service, audit, terms

    async def take(self, caller: Caller, peer: str, bits: int, count: int, via: str) -> list[Key]:
        self.check_peer(caller, peer)
        audit = partial(self._log, "take", caller, peer, via)
        return await delivery.take(self._pool, bits, count, caller.sae_id, peer, audit, self._terms)

    async def fetch(self, caller: Caller, peer: str, key_ids: Sequence[str], via: str) -> list[Key]:
        self.check_peer(caller, peer)
        audit = partial(self._log, "fetch", caller, peer, via)
        return await delivery.fetch(self._pool, key_ids, peer, caller.sae_id, audit, self._terms)

    def check_peer(self, caller: Caller, peer: str) -> None:
        if caller.is_hardware:
            raise NotPermitted(
                f"{caller.sae_id!r} is the hardware's certificate, which may send records and gets no keys; "
                "use a client's, from `qkdpost certificates issue`"
            )
        checked_sae_id(peer)
        if peer == caller.sae_id:
            raise InputError(f"master and slave are both {peer!r}; name the client at the other site")
        if self._service.peer_clients and peer not in self._service.peer_clients:
            raise InputError(f"{peer!r} is not among the other site's clients, which service.peer_clients lists")

    def _log(self, action: str, caller: Caller, peer: str, via: str, key_ids: Sequence[str], bits: int) -> None:
        ids = [key_id.lower() for key_id in key_ids]
        self._audit.write(
            action=action, client=caller.sae_id, serial=caller.serial, peer=peer, via=via, bits=bits, key_ids=ids
        )
