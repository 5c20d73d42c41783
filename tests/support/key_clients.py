"""The same few requests over ETSI 014 and over gRPC, so that one test serves both."""

import base64
import http.client
import json
import ssl
from urllib.parse import quote

from typer.testing import CliRunner

from qkdpost import Client, InputError, Key, KeyNotFound, NotPermitted, OverLimit, PoolTooLow, Unreachable
from qkdpost.cli import app
from qkdpost.common.site.certificates import Identity

NOT_FOUND = "one or more keys specified are not found on KME"


def files_of(site):
    return {"certificate": site.certificate, "private_key": site.private_key}


def saved(identity, folder):
    stem = f"{identity.certificate.serial_number:x}"
    identity.save(folder, stem)
    return {"certificate": folder / f"{stem}.crt", "private_key": folder / f"{stem}.key"}


def authority_of(site):
    return Identity.load(site.ca, site.ca.with_suffix(".key"))


def new_client(site, name, **options):
    return saved(authority_of(site).issue(name, **options), site.certificate.parent)


class Etsi:
    """One connection, kept open. It raises what `qkdpost.Client` would."""

    def __init__(self, site, files=None):
        files = files_of(site) if files is None else files
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.context.load_verify_locations(site.ca)
        if files:
            self.context.load_cert_chain(files["certificate"], files["private_key"])
        self.peer = "bob-client" if site.sae_id == "alice-client" else "alice-client"
        address = site.etsi_url.removeprefix("https://")
        self.connection = http.client.HTTPSConnection(address, context=self.context, timeout=20)

    def request(self, route, body=None, method=None, peer=None):
        """The status, and the reply's JSON."""
        data = body if isinstance(body, bytes | None) else json.dumps(body)
        path = f"/api/v1/keys/{quote(peer or self.peer, safe='')}/{route}"
        try:
            self.connection.request(method or ("GET" if body is None else "POST"), path, data)
            reply = self.connection.getresponse()
            return reply.status, json.loads(reply.read() or "{}")
        except (OSError, http.client.HTTPException) as error:
            self.connection.close()
            raise Unreachable(repr(error)) from None

    def take_keys(self, count, bits=256, *, peer_sae_id=None):
        return self._keys(*self.request("enc_keys", {"number": count, "size": bits}, peer=peer_sae_id))

    def fetch_keys(self, key_ids, *, peer_sae_id=None):
        body = {"key_IDs": [{"key_ID": key_id} for key_id in key_ids]}
        return self._keys(*self.request("dec_keys", body, peer=peer_sae_id))

    def _keys(self, status, reply):
        if status == 200:
            simulated = reply.get("key_container_extension", {}).get("qkdpost_simulated", False)
            return [Key(key["key_ID"], base64.b64decode(key["key"], validate=True), simulated) for key in reply["keys"]]
        if status == 503:
            kind = {"pool-too-low": PoolTooLow, "over-limit": OverLimit}[reply["details"][0]["qkdpost_refusal"]]
        else:
            kind = {400: KeyNotFound if reply["message"] == NOT_FOUND else InputError, 401: NotPermitted}[status]
        raise kind(reply["message"])

    def close(self):
        self.connection.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def Grpc(site, files=None):
    return Client(site.address, **(files or files_of(site)), ca=site.ca)


def in_process(*arguments):
    """What a command prints. Quicker than a process of its own."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def ids(keys):
    return [key.key_id for key in keys]
