"""A real daemon on prepared detections: `python -m qkdpost.bench.daemon PARTY CONFIG --parent PID`."""

import sys
from functools import partial
from pathlib import Path

from qkdpost.alice import daemon as alice
from qkdpost.bench.prepared import PreparedAlice, PreparedBob
from qkdpost.bob import daemon as bob
from qkdpost.common.party import Party
from qkdpost.common.services.daemon import run_until_stopped
from qkdpost.common.site.config_file import load_settings

if __name__ == "__main__":
    settings = load_settings(Path(sys.argv[2]))
    detections = settings.blocks.detections * (settings.blocks.limit or 1)
    if not settings.simulated:
        sys.exit("prepared detections are not secret, and may enter a simulated pool only")
    if settings.party is Party.ALICE:
        run = partial(alice.run, source=PreparedAlice(detections))
    else:
        run = partial(bob.run, source=PreparedBob(detections))
    run_until_stopped(run, settings, int(sys.argv[4]))
