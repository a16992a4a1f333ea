import contextlib
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings
from rigs.cluster import Cluster
from rigs.hosts import Hosts, Loopback
from support import require

from dqalms.algorithms import ALGORITHMS
from dqalms.network.rules import COMBINATIONS
from dqalms.plugins import loader
from dqalms.plugins.enrolment import PLUGINS

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    """Results and keys land in the test's own folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(autouse=True)
def no_plugins_left():
    yield
    for name in PLUGINS:
        ALGORITHMS.pop(name, None), COMBINATIONS.pop(name, None)
    PLUGINS.clear(), loader._modules.clear()


@pytest.fixture(params=["loopback", "namespaces"])
def cluster(request):
    if request.param == "namespaces":
        require("ip", "nft", "nsenter", root=True)
    with contextlib.closing(Cluster(Hosts() if request.param == "namespaces" else Loopback())) as cluster:
        yield cluster
