"""The compose file without a container engine: its schema, its promises, and its commands as plain processes."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from ruamel.yaml import YAML

from qkdpost import Client
from qkdpost.common.link.endpoints import split_address
from qkdpost.common.party import Party
from qkdpost.common.site.config_file import load_settings
from qkdpost.local_link import free_ports
from tests.support.daemons import eventually
from tests.support.web import ask

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "deploy" / "compose.yaml"
SERVICES = YAML(typ="safe").load(COMPOSE)["services"]
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text()
WORKDIR = re.findall(r"^WORKDIR (.*)", DOCKERFILE, re.MULTILINE)[-1]


class Project:
    """Each service gets a working folder as the image has it, with links to its own volumes only."""

    def __init__(self, folder, **environment):
        self.folder, self.environment = folder, environment
        (scripts,) = re.findall(r"^COPY --chown=\S+ (.*) \./$", DOCKERFILE, re.MULTILINE)
        for service, definition in SERVICES.items():
            (folder / service).mkdir()
            for script in scripts.split():
                shutil.copy(ROOT / script, folder / service)
            for volume, target, *_ in (mount.split(":") for mount in definition["volumes"]):
                self.volume(volume).mkdir(parents=True, exist_ok=True)
                (folder / service / Path(target).relative_to(WORKDIR)).symlink_to(self.volume(volume))

    def volume(self, name):
        return self.folder / "volumes" / name

    def start(self, service, command=None):
        path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        environment = os.environ | path | SERVICES[service].get("environment", {}) | self.environment
        return subprocess.Popen(command or SERVICES[service]["command"], cwd=self.folder / service, env=environment)

    def provision(self):
        return self.start("provision").wait(100)

    def is_healthy(self, service):
        form, *command, _ = SERVICES[service]["healthcheck"]["test"]
        assert form == "CMD"
        _, port = split_address(load_settings(self.volume(service)).dashboard.address)
        return self.start(service, [*command, str(port)]).wait(100) == 0

    def export_credentials(self):
        command = shlex.split(SERVICES["credentials"]["command"])
        archive = subprocess.check_output(command, cwd=self.folder / "credentials", timeout=100)
        host = self.folder / "host"
        host.mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=host, check=True, timeout=100)
        return host / "credentials"

    def files(self):
        return {path: path.read_bytes() for path in (self.folder / "volumes").rglob("*") if path.is_file()}


def test_the_file_fits_the_compose_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]
    checked = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert checked.returncode == 0, checked.stdout


def test_one_image_is_built_and_no_container_may_swap():
    assert [name for name, service in SERVICES.items() if "build" in service] == ["provision"]
    for service in SERVICES.values():
        assert (service["image"], service["pull_policy"]) == ("qkdpost", "never")
        assert service["memswap_limit"] == service["mem_limit"]


def test_each_node_sees_its_own_volume_and_publishes_its_own_ports_on_loopback(tmp_path):
    project = Project(tmp_path)
    assert project.provision() == 0
    settings = {party: load_settings(project.volume(party)) for party in Party}
    for party in Party:
        assert SERVICES[party]["volumes"] == [f"{party}:{WORKDIR}/{party}"]
        assert f" {WORKDIR}/{party}" in DOCKERFILE  # or root would own the volume
        assert SERVICES[party]["depends_on"] == {"provision": {"condition": "service_completed_successfully"}}
        service, dashboard = settings[party].service, settings[party].dashboard
        hosts, ports = zip(*map(split_address, [service.address, service.etsi_address, dashboard.address]), strict=True)
        assert set(hosts) == {"0.0.0.0"}
        assert SERVICES[party]["ports"] == [f"127.0.0.1:{port}:{port}" for port in ports]
        assert settings[party].client.address == f"127.0.0.1:{ports[0]}"
        assert SERVICES[party]["healthcheck"]["test"][-1] == str(ports[-1])
    assert [each.link.address for each in settings.values()] == ["0.0.0.0:7400", "alice:7400"]

    (project.volume("bob") / "config.toml").unlink()
    half = project.files()
    assert project.provision() == 2
    assert project.files() == half


def test_its_commands_make_a_link_that_gives_key(tmp_path):
    """Only the addresses differ from the containers'."""
    hosts = dict.fromkeys(["ALICE_HOST", "BOB_HOST", "DASHBOARD_HOST"], "127.0.0.1")
    project = Project(tmp_path, BASE_PORT=str(free_ports()[0]), **hosts)
    assert project.provision() == 0
    made = project.files()
    assert project.provision() == 0
    assert project.files() == made
    assert not project.is_healthy("alice")

    credentials = project.export_credentials()
    exported = {path.name for path in (credentials / "bob").rglob("*") if path.is_file()}
    assert exported == {"config.toml", "ca.crt", "bob-client.crt", "bob-client.key"}
    assert (credentials / "bob/clients/bob-client.key").stat().st_mode & 0o077 == 0

    nodes = [project.start(party) for party in Party]
    try:
        with Client.from_config(credentials / "alice") as alice, Client.from_config(credentials / "bob") as bob:
            eventually(lambda: alice.status().takeable_bits and bob.status().available_bits)
            key = alice.take_key()
            assert bob.fetch_key(key.key_id) == key
        for party in Party:
            assert project.is_healthy(party)
            health = ask(f"http://{load_settings(project.volume(party)).dashboard.address}", "/health")
            assert json.loads(health.text)["severity"] != "error"
    finally:
        for node in nodes:
            node.terminate()
        assert [node.wait(30) for node in nodes] == [0, 0]
