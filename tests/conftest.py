"""Set up pytest for this project, and define the fixtures that every test gets."""

import contextlib
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests start hundreds of commands, and without cached bytecode each would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
import support
from hypothesis import HealthCheck, settings
from rigs.cluster import Cluster
from rigs.hosts import Hosts, Loopback
from support import ROOT, require

from dqalms import compiled
from dqalms.algorithms import ALGORITHMS
from dqalms.network.rules import COMBINATIONS
from dqalms.plugins import loader
from dqalms.plugins.registry import PLUGINS

sys.dont_write_bytecode = False
pytest_plugins = ["skips", "watchdog"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

if sys.platform != "linux":  # the others use its signals, terminals and namespaces
    EVERYWHERE = {"adc", "algorithms", "network", "scenario", "signals", "systems", "theory"}
    collect_ignore = [path.name for path in (ROOT / "tests").iterdir() if path.name not in EVERYWHERE]

FOREIGN = {
    "PYTHONPATH": str(ROOT / "tests/rigs/foreign"),
    "PYTHONIOENCODING": "cp1252",  # as a redirected output is on Windows
    "PYTHONWARNDEFAULTENCODING": "1",
}


def pytest_addoption(parser):
    parser.addoption(
        "--foreign", action="store_true", help="Start every test's programs without what Windows lacks."
    )


def pytest_sessionstart():
    """Compile the kernels now, so that no test's programs wait for that, or report it."""
    if compiled.is_installed() and not compiled.is_cached():
        compiled.use(True)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    support.current_test = item


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("portable") and sys.platform == "linux":
        metafunc.parametrize(
            "target_os", ["native", pytest.param("foreign", marks=pytest.mark.slow)], indirect=True
        )


@pytest.fixture(autouse=True)
def target_os(request, monkeypatch):
    """Choose whether the programs that a test starts run natively, or under the stand-in for Windows."""
    name = "foreign" if request.config.getoption("foreign") else getattr(request, "param", "native")
    for variable, value in FOREIGN.items() if name == "foreign" else ():
        monkeypatch.setenv(variable, value)
    return name


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    """Keep each test's results and keys in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(autouse=True)
def usual_kernels():
    """Start each test with NumPy alone, unless DQALMS_FAST is on."""
    compiled.use(compiled.is_wanted())


@pytest.fixture(autouse=True)
def no_plugins_left():
    yield
    for name in PLUGINS:
        ALGORITHMS.pop(name, None), COMBINATIONS.pop(name, None)
    PLUGINS.clear(), loader._modules.clear()


@pytest.fixture(params=["loopback", pytest.param("namespaces", marks=pytest.mark.system)])
def cluster(request):
    if request.param == "namespaces":
        require("ip", "nft", "nsenter", root=True)
    with contextlib.closing(Cluster(Hosts() if request.param == "namespaces" else Loopback())) as cluster:
        yield cluster
