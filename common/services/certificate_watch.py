"""Every certificate that a daemon knows of: when it expires, what then stops, and what its operator must do."""

import asyncio
import shlex
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Literal

import structlog
from cryptography import x509

from qkdpost.common.errors import InputError
from qkdpost.common.link.peer_certificate import PeerCertificate, show_to_alice
from qkdpost.common.link.validity import (
    RENEW,
    best_of_each,
    complaint,
    is_due,
    is_valid,
    name_of,
    needed_authorities,
    parse,
)
from qkdpost.common.party import Party
from qkdpost.common.reports import CertificateRole, CertificateStatus
from qkdpost.common.site.register import Register
from qkdpost.common.site.settings import Settings

REFRESH_SECONDS = 1
LOOK_SECONDS = 3600  # between Bob's looks at Alice's certificate, while they are connected and it is not due
MAX_SEEN_CLIENTS = 1024
MAX_CLIENT_WARNINGS = 3

Use = Literal["service", "link"]

log = structlog.get_logger()


@dataclass(frozen=True)
class Watched:
    role: CertificateRole
    certificate: x509.Certificate
    what: str
    remedy: str
    needed_by: Use | None = None  # which takes no new connection unless this certificate is valid

    def complaint(self) -> str:
        return complaint(self.what, self.certificate, self.remedy)


class CertificateWatch:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._service_tls = settings.service.files
        self._link_tls = settings.link.files if settings.link.tls else None
        self._register = Register(settings.service.register_dir)
        self._register_trouble = ""
        self._seen_clients: dict[str, x509.Certificate] = {}
        self.peer = PeerCertificate(settings.pool.state_dir)
        self._watched = self._gather()

    def note_client(self, certificate: x509.Certificate) -> None:
        """Of those that call under one name, the one that lasts longest."""
        name = name_of(certificate)
        if name in self._seen_clients:
            self._seen_clients[name] = best_of_each([self._seen_clients[name], certificate])[-1]
        elif len(self._seen_clients) < MAX_SEEN_CLIENTS:
            self._seen_clients[name] = certificate

    def statuses(self) -> list[CertificateStatus]:
        """The first to expire comes first. A role and a name occur once, as a metric's labels must."""
        statuses: dict[tuple[str, str], CertificateStatus] = {}
        for each in self._watched:
            name, expires_at = name_of(each.certificate), each.certificate.not_valid_after_utc.timestamp()
            statuses.setdefault((each.role, name), CertificateStatus(role=each.role, name=name, expires_at=expires_at))
        return list(statuses.values())

    def warnings(self) -> list[str]:
        due = [each for each in self._watched if is_due(each.certificate)]
        clients = [each.complaint() for each in due if each.role == "client"]
        warnings = [each.complaint() for each in due if each.role != "client"] + clients[:MAX_CLIENT_WARNINGS]
        if len(clients) > MAX_CLIENT_WARNINGS:
            warnings.append(f"{len(clients):,} clients' certificates are due in all; `qkdpost status --json` has each")
        troubles = [tls.trouble for tls in (self._service_tls, self._link_tls) if tls] + [self._register_trouble]
        return list(dict.fromkeys(warnings + [trouble for trouble in troubles if trouble]))

    def stops(self, use: Use) -> str:
        """Why no new connection of this kind can succeed, or nothing."""
        stopping = (each for each in self._watched if each.needed_by == use and not is_valid(each.certificate))
        # An authority first: its remedy also mends what it has signed.
        first = min(stopping, key=lambda each: each.role not in ("authority", "peer_authority"), default=None)
        return first.complaint() if first else ""

    def all_valid(self) -> bool:
        return all(is_valid(each.certificate) for each in self._watched)

    @asynccontextmanager
    async def running(self, is_connected: Callable[[], bool]) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(self._refresh())]
        if self._settings.party is Party.BOB:
            tasks.append(asyncio.create_task(self._visit_alice(is_connected)))
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _refresh(self) -> None:
        logged: list[str] = []
        while True:
            self._watched = self._gather()
            warnings = self.warnings()
            for warning in warnings:
                if warning not in logged:
                    log.warning(warning)
            logged = warnings
            await asyncio.sleep(REFRESH_SECONDS)

    async def _visit_alice(self, is_connected: Callable[[], bool]) -> None:
        if (tls := self._link_tls) is None:
            return
        address, server_name = self._settings.link.address, self._settings.link.server_name
        shown, next_look = tls.current().certificate, 0.0
        while True:
            hers = self.peer.certificate
            if hers is None or is_due(hers) or not is_connected():
                next_look = 0
            if time.monotonic() >= next_look:
                next_look = time.monotonic() + LOOK_SECONDS if is_connected() else 0
                await self.peer.look_at_alice(address, tls, server_name)
            if (own := tls.current().certificate) != shown and await show_to_alice(address, tls, server_name):
                shown = own
            await asyncio.sleep(REFRESH_SECONDS)

    def _gather(self) -> list[Watched]:
        watched = [*self._of_the_service(), *self._of_the_link(), *self._of_clients()]
        return sorted(watched, key=lambda each: each.certificate.not_valid_after_utc)

    def _of_the_service(self) -> Iterator[Watched]:
        site, files = self._settings.party.title(), self._service_tls.current()
        renew = f"run `{RENEW}` at {site}'s site"
        chain, authorities = parse(files.certificate), parse(files.ca)
        for each in chain[:1]:
            yield Watched("daemon", each, f"{site}'s certificate", renew, "service")
        authorities += chain[1:]
        needed = needed_authorities(authorities, chain[:1])
        for each in best_of_each(authorities):
            what = f"{site}'s authority {name_of(each)!r}"
            yield Watched("authority", each, what, renew, "service" if each in needed else None)

    def _of_the_link(self) -> Iterator[Watched]:
        if self._link_tls is None:
            return
        site, peer, files = self._settings.party.title(), self._settings.party.peer.title(), self._link_tls.current()
        renew_here, renew_there = (f"run `{RENEW}` at {each}'s site" for each in (site, peer))
        is_shared = self._link_tls.certificate == self._service_tls.certificate
        role: CertificateRole = "daemon" if is_shared else "link"
        what = f"{site}'s certificate" if is_shared else f"{site}'s certificate for the link"
        chain = parse(files.certificate)
        for each in chain[:1]:
            yield Watched(role, each, what, renew_here, "link")
        for each in needed_authorities(chain[1:], chain[:1]):
            yield Watched("authority", each, f"{site}'s authority {name_of(each)!r}", renew_here, "link")

        peers = [self.peer.certificate] if self.peer.certificate else []
        for each in peers:
            yield Watched("peer", each, f"{peer}'s certificate, as last seen,", renew_there, "link")
        authorities = parse(files.ca)
        needed = needed_authorities(authorities, peers)
        remedy = f"{renew_there}, and copy tls/ca.crt from there to {self._link_tls.ca}"
        for each in best_of_each(authorities):
            what = f"this site's copy of {peer}'s authority {name_of(each)!r}"
            yield Watched("peer_authority", each, what, remedy, "link" if each in needed else None)

    def _of_clients(self) -> Iterator[Watched]:
        try:
            issued = {name_of(each): each for each in best_of_each(self._register.unrevoked())}
            seen = {name: each for name, each in self._seen_clients.items() if not self._register.has_revoked(each)}
            self._register_trouble = ""
        except InputError as error:
            issued, seen = {}, self._seen_clients
            self._register_trouble = f"the dates of the clients' certificates are not known: {error}"
        permitted = self._settings.service.clients
        for name, newest in (seen | issued).items():
            if permitted and name not in permitted:
                continue
            in_use = seen[name] if name in seen and is_valid(seen[name]) else newest
            if name not in issued:
                remedy = "have its authority sign a new one"
            elif in_use.not_valid_after_utc < newest.not_valid_after_utc:
                remedy = "a newer one has been issued, so start the client again with that"
            else:
                remedy = f"run `{RENEW} --client {shlex.quote(name)}`, or revoke it"
            yield Watched("client", in_use, f"the certificate of the client {name!r}", remedy)
