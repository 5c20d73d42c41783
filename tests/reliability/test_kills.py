import random
import time

from qkdpost.common.party import Party
from tests.reliability.traffic import more_blocks, traffic


def test_random_kills_while_clients_take_keys(make_link, soak):
    link, rng = make_link(blocks={"max_backoff_seconds": None}).start(), random.Random(1)
    kills = 200 if soak else 5
    with traffic(link) as clients:
        for _ in range(kills):
            if rng.random() < 0.9:  # or else it strikes a daemon that is still starting
                link.until(lambda status: status.state != "connecting")
            time.sleep(rng.uniform(0, 0.5))
            victims = rng.choice([[Party.ALICE], [Party.BOB]] * 4 + [list(Party)])
            link.kill(*victims)
            link.start(*victims)
        more_blocks(link, 2)
    link.until(lambda status: status.state == "pool_full")
    alice, bob = link.alice.status(), link.bob.status()
    assert (alice.blocks_committed, alice.ledger["distilled"]) == (bob.blocks_committed, bob.ledger["distilled"])
    assert clients.matched > 0
    print(
        f"\n{kills} kills; {alice.blocks_committed} blocks committed, {alice.blocks_aborted} interrupted; "
        f"{clients.matched} fetched keys matched, {clients.cut_off} lost to a kill during their fetch"
    )
    link.stop()
