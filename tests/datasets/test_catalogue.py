"""The paper's two networks are fetched when the project is set up. Every download here is from a local server."""

import hashlib
import os
import pwd
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from obsta_ryu.datasets import catalogue, load_topology

ROOT = Path(__file__).parents[2]
CONTENT = b'<graphml><graph><node id="p"/><node id="q"/><edge source="p" target="q"/></graph></graphml>'
USER = 54321


@pytest.fixture
def zoo_server(tmp_path, monkeypatch):
    """Serve a folder of GraphML files, in another process, since importing Ryu puts this one on green threads."""
    (tmp_path / "zoo" / "graphml").mkdir(parents=True)
    command = [sys.executable, "-um", "http.server", "--bind=127.0.0.1", "0"]
    with subprocess.Popen(command, cwd=tmp_path / "zoo", stdout=subprocess.PIPE, text=True) as server:
        try:
            monkeypatch.setenv("OBSTA_ZOO_URL", re.search(r"http://127.0.0.1:\d+", server.stdout.readline())[0])
            monkeypatch.setenv("no_proxy", "127.0.0.1")
            monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
            yield tmp_path / "zoo" / "graphml"
        finally:
            server.terminate()


@pytest.fixture
def set_up(tmp_path):
    """Run the real script, with a Python whose venv holds what is installed here already. Returns its output."""
    for name in ("run", "requirements.lock", "setup.cfg"):
        shutil.copy(ROOT / name, tmp_path)
    scripts = {
        "python": '[ "$2" != venv ] || { mkdir -p "$4/bin"; cp python obsta "$4/bin"; touch "$4/bin/ryu-manager"; }',
        "obsta": f'exec {sys.executable} -m obsta_ryu "$@"',
    }
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)

    def run():
        command, environment = ["./run", "topology", "info", "TataNld"], os.environ | {"PYTHON": "./python"}
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return result.stdout.splitlines()[0], result.stderr.splitlines()[1:]

    return run


def test_the_set_up_fetches_the_originals(zoo_server, set_up, shared):
    for name in catalogue.SHA256:
        (zoo_server / f"{name}.graphml").symlink_to(shared / "topologies" / f"{name}.graphml")
    assert set_up() == ("nodes: 145", [])
    shutil.rmtree(zoo_server)
    assert len(load_topology("UsSignal")) == 63
    assert len(catalogue.fetch_papers()) == 2


@pytest.mark.parametrize("fault", ["no server", "other content"])
def test_the_set_up_goes_on_quietly_without_them(zoo_server, set_up, monkeypatch, fault):
    for name in catalogue.SHA256:
        (zoo_server / f"{name}.graphml").write_bytes(CONTENT)
    if fault == "no server":
        monkeypatch.setenv("OBSTA_ZOO_URL", "http://127.0.0.1:0")
    count, (note,) = set_up()
    assert (count, "topohub's copy" in note) == ("nodes: 143", True)
    assert not catalogue.cache_folder().exists()


@pytest.fixture
def sudo(zoo_server, tmp_path, monkeypatch):
    """Pretend to run under sudo. Returns the home of the user who has called it."""
    if os.geteuid():
        pytest.skip("needs root")
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        os.chown(home, USER, USER)
        monkeypatch.setattr(pwd, "getpwuid", {USER: SimpleNamespace(pw_dir=home)}.__getitem__)
        monkeypatch.delenv("XDG_CACHE_HOME")
        for name, value in {"SUDO_UID": USER, "SUDO_GID": USER, "HOME": tmp_path / "root"}.items():
            monkeypatch.setenv(name, str(value))
        for name in catalogue.SHA256:
            (zoo_server / f"{name}.graphml").write_bytes(CONTENT)
            monkeypatch.setitem(catalogue.SHA256, name, hashlib.sha256(CONTENT).hexdigest())
        yield Path(home)


def test_under_sudo_the_cache_is_the_callers(sudo, obsta, tmp_path):
    folder = sudo / ".cache" / "obsta-ryu" / "topologies"
    assert obsta("topology", "fetch")[1].split() == [f"{folder}/TataNld.graphml", f"{folder}/UsSignal.graphml"]
    assert [(path.stat().st_uid, path.stat().st_gid) for path in sudo.rglob("*")] == [(USER, USER)] * 5
    assert (os.geteuid(), len(load_topology("TataNld")), (tmp_path / "root").exists()) == (0, 2, False)


def test_under_sudo_roots_cache_serves_where_the_callers_is_closed(sudo, tmp_path):
    (tmp_path / "closed").mkdir()
    (sudo / ".cache").symlink_to(tmp_path / "closed")
    assert catalogue.fetch("UsSignal").is_relative_to(tmp_path / "root")
    assert not any((tmp_path / "closed").iterdir())
    assert catalogue.available()["UsSignal"].is_relative_to(tmp_path / "root")
