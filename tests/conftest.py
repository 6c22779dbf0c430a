import contextlib
import functools
import os
import shutil
import subprocess
import threading
from pathlib import Path

import networkx as nx
import pytest

from obsta_ryu.cli.main import main
from obsta_ryu.datasets import load_topology
from obsta_ryu.datasets.catalogue import available
from obsta_ryu.emulation.bfd import start_bfd
from obsta_ryu.emulation.namespaces import NetworkNamespace
from obsta_ryu.emulation.network import EmulatedNetwork
from obsta_ryu.emulation.standby import PrivateEtcd
from obsta_ryu.errors import ObstaError
from tests.network.support import controlling
from tests.releases import RELEASES

SHARED = Path(__file__).resolve().parents[2] / "shared"
# --quick leaves out the tests that use these fixtures. The browser and network namespaces are used only with `ovs`.
NOT_QUICK = {"ovs", "etcd_installed", "shared"}
# All their tests are marked `slow`.
SLOW_FILES = {"test_benchmarks.py", "test_experiment.py", "test_model_walk.py"}


@pytest.fixture(scope="session")
def shared():
    """The reference data beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def files_of(tmp_path_factory):
    """Returns a folder with the files of a release."""

    @functools.cache
    def unpack(commit):
        assert commit in RELEASES, "add it to tests/releases.py, so that the version is held against it"
        archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True)
        if archive.returncode:
            pytest.skip(f"this copy has no commit {commit}")
        folder = tmp_path_factory.mktemp("release")
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
        return folder

    return unpack


@pytest.fixture(scope="session")
def release(files_of):
    """A folder with the files of the release that scripts and examples are held against."""
    return files_of(RELEASES[0])


@pytest.fixture(scope="session")
def ovs():
    """Open vSwitch is known to start. If it does not, CI fails, and elsewhere the test is skipped."""
    try:
        with EmulatedNetwork(nx.path_graph(["s1"])):
            pass
    except ObstaError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"Open vSwitch cannot start: {error}")


@pytest.fixture(scope="session")
def etcd_installed():
    if not shutil.which("etcd"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("etcd is not installed")


@pytest.fixture
def loopback(ovs):
    """A network namespace of its own, so that the default ports are free whatever else the machine runs."""
    with contextlib.closing(NetworkNamespace()) as namespace, namespace.entered():
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        yield


@pytest.fixture
def etcd(etcd_installed, loopback, tmp_path):
    """Not yet started, in the test's own network namespace."""
    with contextlib.closing(NetworkNamespace(threading.get_native_id())) as namespace:
        yield (server := PrivateEtcd(namespace, tmp_path))
        server.kill()


@pytest.fixture
def emulate(ovs):
    """Start a network and its controller. Returns both."""
    with contextlib.ExitStack() as stack:

        def start(graph, hosts=None, bfd=None, **options):
            network = stack.enter_context(EmulatedNetwork(graph, hosts))
            if bfd:
                start_bfd(network, bfd)
            return network, stack.enter_context(controlling(network, **options))

        yield start


@pytest.fixture(scope="session")
def zoo():
    """A network of the Topology Zoo: the original, or on a bare clone the copy that is installed, if there is one."""

    def load(name):
        if not (SHARED.is_dir() or name in available()):
            pytest.skip(f"../shared is absent, and topohub has no {name}")
        return load_topology(SHARED / "topologies" / f"{name}.graphml" if SHARED.is_dir() else name, weights="paper")

    return load


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="no slow tests, Open vSwitch, etcd or reference data")


def is_quick(item):
    return NOT_QUICK.isdisjoint(item.fixturenames) and not item.get_closest_marker("slow")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Apply --quick, and make the emulations take turns in one process. The other tests use whichever core is free."""
    for item in items:
        if item.path.name in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if not is_quick(item)])
        items[:] = filter(is_quick, items)
    for item in items:
        if "ovs" in item.fixturenames and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("switches"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Tests without switches give way to those with them. Only root can raise its priority again."""
    if os.geteuid() == 0 and "PYTEST_XDIST_WORKER" in os.environ:
        with contextlib.suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, 0, 0 if "ovs" in item.fixturenames else 10)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """No test sees the user's topologies, or downloads from anywhere but a server of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("OBSTA_ZOO_URL", tmp_path_factory.mktemp("zoo").as_uri())
        patch.delenv("OBSTA_TOPOLOGY_PATH", raising=False)
        yield


@pytest.fixture(scope="session")
def keys(tmp_path_factory):
    """A folder with NAME.key and a self-signed NAME.pem for each party. The key of `locked` has a passphrase."""
    folder = tmp_path_factory.mktemp("keys")
    for name in ("controller", "switch", "stranger", "locked", "etcd"):
        subject = f"/O={name}" if name == "etcd" else f"/CN={name}"  # with users, etcd's gateway refuses a CN
        make = f"openssl req -x509 -newkey rsa:2048 -days 2 -subj {subject} -keyout {name}.key -out {name}.pem"
        make += " -addext subjectAltName=IP:127.0.0.1"
        make += " -passout pass:secret" if name == "locked" else " -nodes"
        subprocess.run(make.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def obsta(capsys):
    """Run the command in this process. Returns its status, output and error output."""

    def run(*arguments):
        capsys.readouterr()
        return (main(list(map(str, arguments))), *capsys.readouterr())

    return run
