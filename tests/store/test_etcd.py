"""The client, against a real etcd as operators set it up."""

import subprocess

import pytest

from obsta_ryu.control.settings import parse_settings
from obsta_ryu.errors import UnavailableError
from obsta_ryu.store import etcd as client
from obsta_ryu.store.etcd import Etcd
from tests.network.support import aside
from tests.store.cluster import LOGIN, QUICK, URL, etcdctl, restore, turn_on_users

pytestmark = aside


def connect(**settings):
    return Etcd(parse_settings({"cluster": URL} | settings), 1)


def test_a_user_is_not_needed_until_authentication_is_on_and_after_it_is_off(etcd):
    etcd.start(*QUICK)
    store = connect(**LOGIN)
    assert store.transact([], [store.put("key", 1)]) and store.ignores_login
    turn_on_users()
    assert store.read("")["key"].value == "1" and not store.ignores_login
    etcdctl("--user=root:sesame", "auth", "disable")
    assert store.read("")["key"].value == "1"


def test_a_token_from_before_a_restore_locks_nobody_out(etcd, tmp_path, monkeypatch):
    etcd.start(*QUICK)
    turn_on_users()
    etcdctl("--user=root:sesame", "snapshot", "save", tmp_path / "snapshot")
    writer, busy, idle = (connect(**LOGIN) for _ in range(3))
    for number in range(50):  # so that the later tokens name a place in the log that a restored etcd has not reached
        writer.transact([], [writer.put("key", number)])
    assert busy.read("") == idle.read("") != {}
    restore(etcd, tmp_path / "snapshot")
    monkeypatch.setattr(client, "IDLE_TIME", 3600, raising=False)
    with pytest.raises(UnavailableError, match="no answer in time"):
        busy.read("")
    assert busy.read("") == {}
    monkeypatch.setattr(client, "IDLE_TIME", 0)
    assert idle.read("") == {}


def test_the_systems_authorities_are_trusted_unless_one_is_named(etcd, keys, tmp_path, monkeypatch):
    etcd.start(*QUICK, f"--cert-file={keys}/etcd.pem", f"--key-file={keys}/etcd.key", scheme="https")
    url = URL.replace("http", "https")
    (folder := tmp_path / "authorities").mkdir()
    (folder / "etcd.pem").symlink_to(keys / "etcd.pem")
    subprocess.run(["openssl", "rehash", folder], check=True)
    with pytest.raises(UnavailableError, match="certificate verify failed"):
        connect(cluster=url).read("")
    for variable, place in (("SSL_CERT_FILE", keys / "etcd.pem"), ("SSL_CERT_DIR", folder)):
        with monkeypatch.context() as patch:
            patch.setenv(variable, str(place))  # which tell OpenSSL where the system's are
            assert connect(cluster=url).read("") == {}
            with pytest.raises(UnavailableError, match="certificate verify failed"):
                connect(cluster=url, cluster_ca=str(keys / "stranger.pem")).read("")


def test_an_etcd_without_its_gateway_is_named_as_such(etcd, tmp_path):
    lines = [f"data-dir: {etcd.data}", "heartbeat-interval: 20", "election-timeout: 200"]
    lines += [f"{kind}-client-urls: {URL}" for kind in ("listen", "advertise")]
    (config := tmp_path / "etcd.yml").write_text("\n".join([*lines, "enable-grpc-gateway: false"]))
    etcd.start(f"--config-file={config}")
    with pytest.raises(UnavailableError, match=r"no JSON gateway: .* add `enable-grpc-gateway: true`"):
        connect().read("")
    etcd.kill()
    config.write_text("\n".join([*lines, "enable-grpc-gateway: true"]))
    etcd.start(f"--config-file={config}")
    assert connect().read("") == {}
