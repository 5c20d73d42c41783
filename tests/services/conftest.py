from contextlib import ExitStack

import pytest

from tests.support.daemons import Link
from tests.support.key_clients import Etsi, Grpc


@pytest.fixture(scope="session")
def shared_link(tmp_path_factory):
    """It has made its key and stands still, so only clients change the pools."""
    options = {"blocks": {"limit": 1, "detections": 1_000_000}, "pool": {"capacity_bits": 10**7}}
    with Link(tmp_path_factory.mktemp("delivery") / "link", **options) as link:
        link.start().until(lambda status: status.state == "finished")
        yield link
        link.stop()
        assert [party for party in link.sites if "Traceback" in link.log(party)] == []


@pytest.fixture(params=[Etsi, Grpc], ids=["etsi", "grpc"])
def connect(request):
    """`connect(site, files)` over each protocol in turn."""
    with ExitStack() as clients:
        yield lambda *arguments: clients.enter_context(request.param(*arguments))


@pytest.fixture
def spends_no_key(shared_link):
    """Checks when the test has ended."""

    def levels():
        return [(s.available_bits, s.reserve_bits) for s in (shared_link.alice.status(), shared_link.bob.status())]

    before = levels()
    yield
    assert levels() == before
