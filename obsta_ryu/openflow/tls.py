"""Check the framework's TLS options, with which it would otherwise fall back to plaintext or fail in a thread."""

import logging
import os
import ssl
from pathlib import Path
from typing import Any

from obsta_ryu.errors import InputError
from obsta_ryu.openflow import framework

NEEDED = ("ctl_privkey", "ctl_cert")
OPTIONAL = ("ca_certs", "ofp_ssl_listen_port", "ciphers")

log = logging.getLogger("obsta")


def prepare(conf: Any) -> None:
    """Raises `InputError` unless TLS is wholly off, or will work."""
    given = [name for name in (*NEEDED, *OPTIONAL) if conf[name] is not None]
    if not given:
        return
    if lacking := [name for name in NEEDED if name not in given]:
        raise InputError(f"{given[0]} is set, but TLS also needs {' and '.join(lacking)}: it would be plaintext")
    if "ciphers" in given:
        raise InputError("ciphers makes every connection fail, in Ryu and os-ken alike: remove it")
    for name in (*NEEDED, "ca_certs"):
        if name in given:
            conf.set_override(name, _readable(name, conf[name]))
    _load(conf)
    if conf.ofp_tcp_listen_port and not conf.ofp_ssl_listen_port:  # the framework would then have no port
        conf.set_override("ofp_ssl_listen_port", framework.load("ofproto.ofproto_common").OFP_SSL_PORT)
    if conf.ofp_switch_address_list:
        log.warning("the connections to ofp_switch_address_list are plaintext: TLS is only for switches that call us")


def _readable(name: str, path: str) -> str:
    """A service that may not read a file uses the copy of that name among its systemd credentials."""
    try:
        Path(path).open("rb").close()
    except OSError as error:
        denied, credentials = isinstance(error, PermissionError), os.environ.get("CREDENTIALS_DIRECTORY")
        if denied and credentials and (copy := Path(credentials, Path(path).name)).is_file():
            return str(copy)
        advice = f": add LoadCredential={Path(path).name}:{path} to the unit" if denied and credentials else ""
        raise InputError(f"{name}: cannot read {path} ({error.strerror}){advice}") from None
    return path


def _load(conf: Any) -> None:
    def no_passphrase() -> str:
        raise InputError(f"ctl_privkey: {conf.ctl_privkey} needs a passphrase, which the controller cannot ask for")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(conf.ctl_cert, conf.ctl_privkey, no_passphrase)
    except ssl.SSLError as error:
        files = f"ctl_cert ({conf.ctl_cert}) and ctl_privkey ({conf.ctl_privkey})"
        raise InputError(f"{files} are not a certificate and its key in PEM ({error.reason or 'unreadable'})") from None
    try:
        if conf.ca_certs is not None:
            context.load_verify_locations(conf.ca_certs)
    except ssl.SSLError:
        raise InputError(f"ca_certs: {conf.ca_certs} has no certificate in PEM") from None
