"""The real process, on each framework, with an etcd that wants TLS, a certificate and a password."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import requests

from obsta_ryu.control.settings import parse_settings
from obsta_ryu.errors import UnavailableError
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.store.etcd import Etcd
from obsta_ryu.store.state_file import StateFile
from tests.network.support import aside

URL = "https://127.0.0.1:2379"
LAUNCHERS = {
    "ryu": (Path(sys.executable).with_name("ryu-manager"), "obsta_ryu.app"),
    "os-ken": (sys.executable, "-m", "obsta_ryu", "controller", "--listen-port=6654"),
}


@aside
def test_tls_and_a_password_through_a_restart_of_etcd(etcd, keys, tmp_path):
    pem, key = keys / "etcd.pem", keys / "etcd.key"
    flags = f"--cert-file={pem}", f"--key-file={key}", f"--trusted-ca-file={pem}", "--client-cert-auth"
    etcd.start(*flags, scheme="https")
    with requests.Session() as session:
        session.trust_env, session.verify, session.cert = False, pem, (str(pem), str(key))
        prefix = {"permType": "READWRITE", "key": "L29ic3RhLw==", "range_end": "L29ic3RhMA=="}  # /obsta/
        steps = [("role/add", {"name": name}) for name in ("root", "obsta")]
        steps += [("user/add", {"name": name, "password": "sésame"}) for name in ("root", "obsta")]
        steps += [("user/grant", {"user": name, "role": name}) for name in ("root", "obsta")]
        for path, body in [*steps, ("role/grant", {"name": "obsta", "perm": prefix}), ("enable", {})]:
            session.post(f"{URL}/v3/auth/{path}", json=body, timeout=10).raise_for_status()

    settings = {"cluster": URL, "cluster_ca": pem, "cluster_cert": pem, "cluster_key": key, "cluster_user": "obsta"}
    settings = {name: str(value) for name, value in settings.items()} | {"cluster_password": "sésame"}
    for wrong, cause in (
        ({"cluster_password": "open"}, "invalid user ID or password"),
        ({"cluster_ca": str(keys / "stranger.pem")}, "certificate verify failed"),
        ({"cluster_prefix": "/other"}, "permission denied"),
    ):
        with pytest.raises(UnavailableError, match=cause):
            Etcd(parse_settings(settings | wrong), 5).read("")

    StateFile(str(tmp_path / "ryu.db")).save({"drain/4": True})
    processes, environment = {}, dict(os.environ)
    del environment["PYTEST_CURRENT_TEST"]  # which hushes eventlet

    def log(name):
        return (tmp_path / f"{name}.log").read_text()

    def expect(name, text):
        wait_until(lambda: text in log(name), f"{text!r} from {name}", 30)

    try:
        for name in LAUNCHERS:
            own = {"cluster_name": name, "state": tmp_path / f"{name}.db", "api": "off", "algorithm": "spt"}
            lines = [f"{setting} = {value}" for setting, value in (settings | own).items()]
            (config := tmp_path / f"{name}.conf").write_text("\n".join(["[obsta]", *lines]), encoding="utf-8")
            command = [*LAUNCHERS[name], "--config-file", config]
            with (tmp_path / f"{name}.log").open("w") as output:
                processes[name] = subprocess.Popen(command, stderr=output, env=environment | {"OBSTA_FRAMEWORK": name})
        wait_until(lambda: any("is a standby" in log(name) for name in processes), "a leader and a standby", 30)
        expect("os-ken", "switch s4 is drained")
        assert StateFile(str(tmp_path / "os-ken.db")).load() == {"drain/4": True}
        etcd.kill()
        for name in processes:
            expect(name, "etcd cannot be used")
        etcd.start(*flags, scheme="https")
        for name in processes:
            expect(name, "etcd can be used again")
            processes[name].send_signal(signal.SIGHUP)
            expect(name, "changed nothing")
        for process in processes.values():
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == 0
        assert "leader" not in Etcd(parse_settings(settings), 5).read("cluster/")
    finally:
        for name, process in processes.items():
            process.kill()
            process.wait()
            print(log(name))
    assert not any(word in log(name) for name in processes for word in ("Traceback", "sésame", "Eventlet"))
