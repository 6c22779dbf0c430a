"""TLS is wholly off or it works, under each way of starting."""

import os
import re
import socket
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
from oslo_config import cfg

from obsta_ryu.emulation.namespaces import SCRATCH
from obsta_ryu.errors import InputError
from obsta_ryu.machine.processes import wait_until
from obsta_ryu.openflow import tls

OBSTA = (sys.executable, "-m", "obsta_ryu")
UNIT = Path(__file__).parents[2] / "deploy" / "obsta.service"


@pytest.fixture(autouse=True)
def _keys(keys, monkeypatch):
    monkeypatch.chdir(keys)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ctl_cert": "controller.pem"}, "ctl_cert is set, but TLS also needs ctl_privkey"),
        ({"ctl_privkey": "controller.key"}, "ctl_privkey is set, but TLS also needs ctl_cert"),
        ({"ca_certs": "switch.pem"}, "needs ctl_privkey and ctl_cert"),
        ({"ofp_ssl_listen_port": "6653"}, "needs ctl_privkey and ctl_cert"),
        ({"ctl_cert": "controller.pem", "ctl_privkey": "none.key"}, "ctl_privkey: cannot read none.key"),
        ({"ctl_cert": "controller.pem", "ctl_privkey": "switch.key"}, "are not a certificate and its key"),
        ({"ctl_cert": "controller.pem", "ctl_privkey": "locked.key"}, "needs a passphrase"),
        ({"ctl_cert": "switch.pem", "ctl_privkey": "switch.key", "ca_certs": "switch.key"}, "has no certificate"),
        ({"ctl_cert": "switch.pem", "ctl_privkey": "switch.key", "ciphers": "HIGH"}, "ciphers"),
    ],
)
def test_what_is_refused(options, cause):
    conf = cfg.ConfigOpts()
    conf.register_opts([cfg.StrOpt(name, default=options.get(name)) for name in (*tls.NEEDED, *tls.OPTIONAL)])
    with pytest.raises(InputError, match=cause):
        tls.prepare(conf)


@pytest.mark.parametrize(
    "command",
    [
        (*OBSTA, "check-config"),
        (*OBSTA, "controller", "--config-file"),
        (sys.executable, "-m", "ryu.cmd.manager", "obsta_ryu.app", "--config-file"),
    ],
    ids=["check-config", "controller", "ryu-manager"],
)
def test_half_a_setup_stops_each_command(command, tmp_path):
    (tmp_path / "conf").write_text("[DEFAULT]\nofp_listen_host = 127.0.0.1\nctl_cert = controller.pem\n")
    result = subprocess.run([*command, tmp_path / "conf"], capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.splitlines()[-1].startswith("obsta: ctl_cert is set, but TLS also needs ctl_privkey")


def test_the_unit_keeps_its_config_out_of_the_emulations_folder():
    """systemd removes its folder when the service stops, and with it whatever an emulation has mounted there."""
    folder = "/run/" + re.search(r"(?m)^RuntimeDirectory=(.*)", UNIT.read_text())[1]
    assert set(re.findall(r"(/run/.*)/obsta.conf", UNIT.read_text())) == {folder}
    assert folder != SCRATCH


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to make a key that the controller may not read")
@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_the_unit_hands_over_a_key_that_the_service_may_not_read(keys, tmp_path, framework):
    """Does for the unit's credentials what systemd does, with a folder in place of /etc/obsta."""
    etc, credentials, log = tmp_path / "etc", tmp_path / "credentials", tmp_path / "log"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    example = UNIT.with_name("obsta.conf").read_text().replace("/etc/obsta", str(etc))
    example = re.sub(r"(?m)^#(?=ctl_|ca_)", "", example).replace(
        "[obsta]", f"ofp_ssl_listen_port={address[1]}\n[obsta]"
    )
    (tmp_path / "obsta.conf").write_text(example)
    files = {
        "etcd-key.pem": "not used here",
        "controller-key.pem": (keys / "controller.key").read_text(),
        "controller-cert.pem": (keys / "controller.pem").read_text(),
        "switch-ca.pem": (keys / "switch.pem").read_text(),
    }
    for folder in (etc, credentials):
        folder.mkdir()
    for name, text in files.items():
        (etc / name).write_text(text)
        (etc / name).chmod(0)
    for name, file in re.findall(r"(?m)^LoadCredential=(.*):/etc/obsta/(.*)", UNIT.read_text()):
        (credentials / name).write_text(files[file])
    command = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", *OBSTA, "controller", "--api=off"]
    command += ["--algorithm=spt", "--listen-host=127.0.0.1", "--config-file", "obsta.conf"]
    environment = os.environ | {"OBSTA_FRAMEWORK": framework}
    refused = subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment, cwd=tmp_path)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)  # which the unit does not restart
    assert "Permission denied" in refused.stderr

    context = ssl.create_default_context(cafile=keys / "controller.pem")
    context.check_hostname = False
    context.load_cert_chain(keys / "switch.pem", keys / "switch.key")
    environment["CREDENTIALS_DIRECTORY"] = str(credentials)
    with log.open("w") as output, subprocess.Popen(command, stderr=output, env=environment, cwd=tmp_path) as controller:
        try:

            def health_check():
                with socket.socket() as connection:
                    return connection.connect_ex(address) == 0

            wait_until(health_check, "the controller", 30)
            with context.wrap_socket(socket.create_connection(address, 10)) as connection:
                assert connection.recv(8)[:2] == b"\x04\0"  # OpenFlow 1.3's hello
            wait_until(lambda: "a TLS handshake failed" in log.read_text(), "the health check's line", 10)
        finally:
            controller.kill()
    assert "Traceback" not in log.read_text()
    assert (tmp_path / "obsta-state.db").is_file()
