"""The package as pip installs it, away from the checkout. Only its dependencies come from this environment."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import urllib.request
import zipfile
from pathlib import Path

import pytest

from obsta_ryu import __version__
from obsta_ryu.emulation.scenario import GROUP
from obsta_ryu.machine.processes import wait_until
from tests.network.support import assert_exactly_once, ring, set_up_tree

ROOT = Path(__file__).parents[1]
QUIET = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}  # which hushes eventlet

pytestmark = pytest.mark.slow

COMPILED = "routing now runs on compiled kernels"
# One compilation serves these tests. It gives way to the other emulations, so it need not wait for them.
cold = pytest.mark.xdist_group("compiler")


def run(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the wheel in `dist`, and installed in `venv`."""
    home, source = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "obsta_ryu", source / "obsta_ryu", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("LICENSE", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", home / "dist", cwd=source)
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=home)
    pip = (sys.executable, "-m", "pip", "--python", "venv/bin/python")
    run(*pip, "install", "--no-deps", "--no-index", *home.glob("dist/*.whl"), cwd=home)
    (site,) = home.glob("venv/lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert run("venv/bin/python", "-c", "import obsta_ryu; print(obsta_ryu.__file__)", cwd=home).startswith(str(site))
    return home


@cold
def test_every_file_of_the_package_is_in_the_wheel(home):
    files = {path for path in (ROOT / "obsta_ryu").rglob("*") if path.is_file() and "__pycache__" not in path.parts}
    with zipfile.ZipFile(next(home.glob("dist/*.whl"))) as wheel:
        assert {str(path.relative_to(ROOT)) for path in files} - set(wheel.namelist()) == set()


@cold
def test_the_wheel_and_its_command_have_the_version(home):
    assert [path.name for path in home.glob("dist/*")] == [f"obsta_ryu-{__version__}-py3-none-any.whl"]
    assert run("venv/bin/obsta", "--version", cwd=home) == f"obsta-ryu {__version__}\n"


@cold
def test_joins_are_served_while_the_kernels_compile(home, emulate, monkeypatch):
    monkeypatch.chdir(ROOT)  # as after `pip install .`, with another copy of the package at hand
    network, controller = emulate(ring(5), command=(home / "venv/bin/obsta", "controller"), algorithm="obsta+")
    source, first, second = map(network.host, ("s1", "s3", "s4"))
    receivers, _ = set_up_tree(controller, source, [first])
    assert COMPILED not in controller.log()
    pid = controller.process.pid
    (compiler,) = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    wait_until(lambda: os.getpriority(os.PRIO_PROCESS, compiler) == 19, "the compiler to give way", 10)
    sender = source.send(GROUP, rate=100)
    wait_until(lambda: not Path(f"/proc/{compiler}").exists(), "the compiler", 280, 0.1)
    assert len(list(home.glob("venv/lib/*/site-packages/obsta_ryu/routing/compiled/__pycache__/*.nbi"))) > 20
    wait_until(lambda: COMPILED in controller.log(), "the kernels to load")
    second.join(GROUP).wait_for(sender)
    assert_exactly_once(sender, receivers)
    assert "WARNING" not in controller.log()


@cold
def test_a_simulation_and_its_report(home):
    assert "obsta+" in run("venv/bin/obsta", "simulate", "TataNld", "--slots", 20, cwd=home)
    run("venv/bin/obsta", "experiment", "--quick", "--study", "real", "--topology", "random:12", "--jobs", 1, cwd=home)
    assert "data:image/png" in (home / "obsta-experiment" / "report.html").read_text()


def fetch(path):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:8653/{path}") as response:
        return response.read().decode()


def test_ryu_manager_serves_the_routes_and_a_demo(home, loopback):
    """With the launcher that `./run` has made, which prints no notices of eventlet's."""
    command, log = ["venv/bin/python", Path(sys.executable).with_name("ryu-manager"), "obsta_ryu.app"], home / "log"
    with log.open("w") as output, subprocess.Popen(command, cwd=home, stderr=output, env=QUIET) as controller:
        try:
            wait_until(lambda: "the API listens" in log.read_text(), "the controller")
            assert log.read_text().startswith("loading app obsta_ryu.app")
            pending, seen = re.findall(r"static/[\w.]+", fetch("")), set()
            for path in pending:
                seen.add(path)
                pending += {f"static/{name}" for name in re.findall(r'from "\./(.*)"', fetch(path))} - seen
            assert len(seen) == 5
            assert all(map(fetch, ("api/v1/openapi.json", "api/v1/topology", "healthz", "metrics")))
            demo = ("demo", "random:6", "--seconds", "2", "--receivers", "2", "--controller", "127.0.0.1:6653")
            printed = run("venv/bin/obsta", *demo, cwd=home)
        finally:
            controller.kill()
    assert printed.count("identical") == 2
    assert re.search(r"(\d+) branch nodes.\nThe switches hold \1 group entries", printed)
