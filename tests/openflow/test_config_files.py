"""Config files as people save them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from obsta_ryu.errors import InputError
from obsta_ryu.startup.configuration import Configuration, read_config

CLEAN = """# Zürich
[DEFAULT]
ofp_tcp_listen_port = 6633
[obsta]
api_token = abc
unicast = true
branch_costs = s1=2,
    s2=3
"""
EXPECTED = {"api_token": "abc", "unicast": "true", "branch_costs": "s1=2,\ns2=3"}
ASCII = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
RYU_MANAGER = Path(sys.executable).with_name("ryu-manager")
SAVED = [
    *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
    CLEAN.replace("\n", "\r\n"),
    CLEAN.replace("\n", "\r"),
    CLEAN.replace("\n", "\n\n \n# why\n"),
    CLEAN.replace("\n", "\n  "),
    CLEAN.replace("\nunicast", "\n\tunicast"),
    CLEAN.replace(" = ", "\xa0=\xa0"),
    CLEAN.replace("abc", "\u201cabc\u201d  # secret").replace("true", "true ; for now"),
    CLEAN.replace("[obsta]", "[ OBSTA ] # ours").replace("api_token", "API-Token"),
    CLEAN.replace("DEFAULT", "default").replace("ofp_tcp_listen_port", "OFP-TCP-listen-port"),
]


def save(folder, content, name="obsta.conf"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(folder / name)


@pytest.mark.parametrize("content", SAVED, ids=range(len(SAVED)))
def test_the_same_settings_however_they_are_saved(tmp_path, content):
    found = read_config(save(tmp_path, content))
    assert {name: value.split() for name, value in found.items()} == {n: v.split() for n, v in EXPECTED.items()}


def test_the_framework_reads_them_all_in_an_ascii_locale(tmp_path):
    paths = [save(tmp_path, content, f"{number}.conf") for number, content in enumerate(SAVED)]
    code = (
        "import sys; from obsta_ryu.openflow.manager import read_framework_options as read\n"
        "for path in sys.argv[1:]: conf = read([path]); print(conf.ofp_tcp_listen_port); conf.reset()"
    )
    result = subprocess.run(
        [sys.executable, "-c", code, *paths], capture_output=True, text=True, env=os.environ | ASCII
    )
    assert result.stdout.split() == ["6633"] * len(SAVED), result.stderr


def test_check_config_in_an_ascii_locale(tmp_path):
    topology = save(tmp_path, "s1 s2\n", "Zürich.txt")
    command = [sys.executable, "-m", "obsta_ryu", "check-config", save(tmp_path, f"\ufeff{CLEAN}topology = {topology}")]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | ASCII)
    assert (result.returncode, result.stderr, "unicast = True" in result.stdout) == (0, "", True)


@pytest.mark.skipif(
    not (RYU_MANAGER.exists() and "teach_framework" in RYU_MANAGER.read_text()), reason="needs the set-up of ./run"
)
def test_ryu_manager_gets_as_far_as_the_apps_own_settings(tmp_path):
    command = [RYU_MANAGER, "--config-file", save(tmp_path, f"\ufeff{CLEAN}alpha = -1\n"), "obsta_ryu.app"]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | ASCII, timeout=100)
    assert (result.returncode, "alpha must be" in result.stderr, "Traceback" in result.stderr) == (2, True, False)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("[obsta]\nrouter_ports = s1:1 ; s2:1\n", "'s2:1' is a comment"),
        ("[obsta]\nalpha = 1\n[Obsta]\nalpha = 2\n", "alpha is set twice"),
        ("[multicast]\nunicast = true\n", "unicast belongs in the section [obsta]"),
    ],
)
def test_what_may_be_meant_otherwise_is_said(tmp_path, caplog, content, said):
    read_config(save(tmp_path, content))
    assert said in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[obsta] alpha = 2\n", "line 1: 'alpha = 2' must stand on a line of its own"),
        ("[obsta]\nmax-trees = 1\nMAX_TREES = 2\n", "already exists"),
        ("[obsta]\napi_token = abc\n  unicats = true\n", "did you mean unicast"),
        ("[obsta]\nalpha = 0,2\n", "alpha must be a number"),
        ("[obsta]\nstream_rates = 239.0.0.0/8=2,5\n", "stream_rates"),
        ("[obsta]\nrecord_trace = /no/such/folder.csv\n", "a folder that exists"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        Configuration.read([save(tmp_path, content)]).make_controller()


def test_an_empty_file_sets_nothing(tmp_path):
    assert read_config(save(tmp_path, "")) == {}
