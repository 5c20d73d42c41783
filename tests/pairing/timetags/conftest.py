import random

import pytest


@pytest.fixture(autouse=True)
def seeded_dither(monkeypatch):
    """The sources dither with the system's randomness, and a drift can then raise one alarm more or fewer."""
    monkeypatch.setattr("os.urandom", random.Random(1).randbytes)
