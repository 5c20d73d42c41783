"""`qkdpost demo --serve`, used as its own words say."""

import json
import re
import shlex
import socket
import subprocess
from itertools import takewhile
from pathlib import Path

import pytest

from qkdpost.common.link.endpoints import split_address
from tests.support.daemons import QKDPOST, eventually, qkdpost
from tests.support.web import ask


def test_the_demo_stays_up_gives_keys_and_leaves_nothing_behind():
    command = [*QKDPOST, "demo", "--serve", "--detections", "2e5", "--qber", "0.01"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            words = "".join(takewhile(lambda line: "takes keys itself" not in line, demo.stdout))
            urls = re.findall(r"http://\S+", words)
            get, fetch = (shlex.split(line) for line in re.findall(r"qkdpost (keys .*)", words))
            eventually(lambda: all(json.loads(ask(url, "/status.json").text)["takeable_bits"] for url in urls))
            key = json.loads(qkdpost(*get, "--json").stdout)
            assert json.loads(qkdpost(*fetch[:-1], key["key_id"], "--json").stdout) == key
            eventually(lambda: json.loads(ask(urls[1], "/status.json").text)["blocks_committed"] >= 2)
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert not Path(get[-1]).parent.exists()
    for url in urls:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(split_address(url.split("/")[2]))
