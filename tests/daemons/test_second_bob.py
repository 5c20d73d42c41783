"""An old copy of Bob that is started by mistake, with real daemons."""

import shutil

import pytest

from qkdpost import Client, PoolTooLow
from qkdpost.common.site.config_file import load_settings
from qkdpost.local_link import daemon_process, free_ports
from tests.support.daemons import ALICE, BOB, eventually


def test_it_is_turned_away_and_named_and_the_link_goes_on(make_link):
    link = make_link().start()
    link.until(lambda status: status.state == "pool_full")
    copy = shutil.copytree(link.folder / BOB, link.folder / "copy") / "config.toml"
    text = copy.read_text()
    for old, new in zip(link.ports[4:], free_ports(), strict=False):
        text = text.replace(f':{old}"', f':{new}"')
    copy.write_text(text)
    assert load_settings(copy).link.address == load_settings(link.sites[BOB].config).link.address
    sessions = link.log(ALICE).count("connecting")

    with daemon_process(BOB, copy), Client.from_config(copy) as stray:
        eventually(lambda: "connected to another daemon" in stray.status().reason)  # it is not behind yet
        link.until(lambda status: "second daemon" in "".join(status.warnings), ALICE)
        blocks = link.bob.status().blocks_committed
        link.bob.take_keys(link.bob.status().takeable_bits // 256)
        link.until(lambda status: status.blocks_committed > blocks)
        eventually(lambda: "stop this daemon" in stray.status().reason)
        with pytest.raises(PoolTooLow, match="copied or restored"):
            stray.take_key(8)
    assert link.log(ALICE).count("connecting") == sessions
    assert link.alice.status().blocks_aborted == 0
