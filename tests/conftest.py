import contextlib
import os
import subprocess
from pathlib import Path

import networkx as nx
import pytest

from obsta_ryu.cli.main import main
from obsta_ryu.emulation.controller import ControllerProcess
from obsta_ryu.emulation.network import Network
from obsta_ryu.errors import ObstaError

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The reference data beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def ovs():
    """Open vSwitch is known to start. If it does not, CI fails, and elsewhere the test is skipped."""
    try:
        with Network(nx.path_graph(["s1"])):
            pass
    except ObstaError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"Open vSwitch cannot start: {error}")


@pytest.fixture
def emulate(ovs):
    """Start a network and its controller. Returns both."""
    with contextlib.ExitStack() as stack:

        def start(graph, hosts=None, command=(), environment=None, **settings):
            network = stack.enter_context(Network(graph, hosts))
            controller = ControllerProcess(network, settings, command)
            stack.callback(check_log, controller)
            controller.start(**environment or {})
            controller.wait_ready()
            return network, controller

        yield start


def check_log(controller):
    log = controller.log()
    print(log[-6000:])
    assert "Traceback" not in log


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
    for name in ("controller", "switch", "stranger", "locked"):
        make = f"openssl req -x509 -newkey rsa:2048 -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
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
