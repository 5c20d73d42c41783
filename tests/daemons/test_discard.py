"""Key from weaker settings, with real daemons and the command."""

from tests.support.daemons import BOB, qkdpost


def test_weaker_key_is_marked_until_one_command_discards_it(make_link):
    link = make_link(security={"epsilon": 0.01}).start()
    link.until(lambda status: status.state == "pool_full")
    link.stop()
    link.configure(security={"epsilon": None})
    waiting = qkdpost("discard", link.sites[BOB].config, "--wait", 0)
    assert (waiting.returncode, "The request stands" in waiting.stderr) == (1, True)

    link.start(BOB).until(lambda status: status.weaker_bits == status.available_bits > 0, BOB)
    key = link.bob.take_key(256)
    assert key.weaker
    link.start(BOB.peer)
    assert qkdpost("discard", link.sites[BOB].config).returncode == 0
    link.until(lambda status: status.ledger["discarded"] and status.takeable_bits and status.pool_zeta == status.zeta)
    assert link.alice.fetch_key(key.key_id) == key
    assert not link.alice.take_key(256).weaker
