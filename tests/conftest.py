from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from qkdpost.common.kernels import cpu

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="run the reliability tests at full length")


@pytest.fixture(autouse=True, scope="session")
def _state_home(tmp_path_factory):
    """Daemons note their used input there, which by default is in the home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state-home")))
        yield


@pytest.fixture
def soak(request):
    return request.config.getoption("--soak")


@pytest.fixture
def only_in_soak(soak):
    if not soak:
        pytest.skip("runs in `make soak` or `make soak-store`")


@pytest.fixture
def lab_data():
    """Other labs' measurements, which are not ours to ship."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measurements in ../shared/data are absent")
    return folder


@pytest.fixture
def make_link(tmp_path):
    """Makes links of real daemons (tests/support/daemons.py), and ends them after the test."""
    from tests.support.daemons import Link

    with ExitStack() as links:
        numbers = count()
        yield lambda **options: links.enter_context(Link(tmp_path / f"link{next(numbers)}", **options))


@pytest.fixture(params=list(cpu.AVAILABLE))
def instruction_set(request):
    """Runs a test once on each instruction set that this processor has."""
    cpu.use(request.param)
    yield request.param
    cpu.use("auto")
