"""What a running link answers: its HTTP routes and their fields, its metrics, its CSV and its gRPC services."""

import json
from contextlib import closing

import grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from prometheus_client.parser import text_string_to_metric_families

from tests.support.daemons import Link
from tests.support.key_clients import Etsi
from tests.support.web import ask

DASHBOARD_ROUTES = ("/", "/status.json", "/blocks.json", "/blocks.json?limit=1", "/blocks.csv", "/metrics", "/health")

# A laser's reports have the most fields.
LASER_LINK = {
    "security": {"source": "decoy", "intensities": [0.5, 0.1, 0.0], "intensity_probabilities": [0.6, 0.3, 0.1]},
    "input": {"kind": "simulated-laser", "p_x": 0.7, "afterpulse_probability": 0},
    "blocks": {"detections": 500_000, "limit": 1},
}


def describe(folder):
    with Link(folder / "link", **LASER_LINK) as link:
        link.start().until(lambda status: status.takeable_bits)
        alice, bob = link.sites.values()
        return _dashboard(alice.dashboard_url) | _etsi(alice, bob) | _grpc(alice)


def _fields(document, path=""):
    """Such as `keys[].key_ID`."""
    if isinstance(document, list):
        return {name: {} for item in document for name in _fields(item, f"{path}[]")}
    fields = {}
    if isinstance(document, dict):
        for key, value in document.items():
            name = f"{path}.{key}" if path else key
            fields |= {name: {}} | _fields(value, name)
    return fields


def _dashboard(url):
    replies = {route: ask(url, route) for route in DASHBOARD_ROUTES}
    described = {}
    for route, reply in replies.items():
        kind = reply.headers.get_content_type()
        fields = _fields(json.loads(reply.text)) if kind == "application/json" else {}
        described[f"http GET {route}"] = {"reply": {"status": reply.status, "type": kind}} | fields
    described["csv of blocks"] = {column: {} for column in replies["/blocks.csv"].text.splitlines()[0].split(",")}
    described["metrics"] = {
        family.name: {"type": family.type, "labels": sorted({name for each in family.samples for name in each.labels})}
        for family in text_string_to_metric_families(replies["/metrics"].text)
    }
    return described


def _etsi(alice, bob):
    with closing(Etsi(alice)) as taker, closing(Etsi(bob)) as fetcher:
        first, second = taker.take_keys(2)
        replies = {
            "GET status": taker.request("status"),
            "GET enc_keys": taker.request("enc_keys?number=1&size=128"),
            "POST enc_keys": taker.request("enc_keys", {"number": 1, "size": 128}),
            "GET dec_keys": fetcher.request(f"dec_keys?key_ID={first.key_id}"),
            "POST dec_keys": fetcher.request("dec_keys", {"key_IDs": [{"key_ID": second.key_id}]}),
        }
    return {f"etsi {call}": {"reply": {"status": status}} | _fields(body) for call, (status, body) in replies.items()}


def _grpc(site):
    files = [path.read_bytes() for path in (site.ca, site.private_key, site.certificate)]
    options = [("grpc.enable_http_proxy", 0)]
    with grpc.secure_channel(site.address, grpc.ssl_channel_credentials(*files), options) as channel:
        names = ProtoReflectionDescriptorDatabase(channel).get_services()
    return {"grpc reflection": {name: {} for name in names}}
