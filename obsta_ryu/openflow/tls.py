"""Check the framework's TLS options, with which it would otherwise fall back to plaintext or fail in a thread."""

import logging
from typing import Any

from obsta_ryu.errors import InputError
from obsta_ryu.machine.credentials import check_certificates, readable
from obsta_ryu.openflow import framework

NEEDED = ("ctl_privkey", "ctl_cert")
OPTIONAL = ("ca_certs", "ofp_ssl_listen_port", "ciphers")

log = logging.getLogger("obsta")


def prepare(conf: Any) -> None:
    """Complete the TLS options. Raises `InputError` unless TLS is wholly off, or will work."""
    given = [name for name in (*NEEDED, *OPTIONAL) if conf[name] is not None]
    if not given:
        return
    if lacking := [name for name in NEEDED if name not in given]:
        raise InputError(f"{given[0]} is set, but TLS also needs {' and '.join(lacking)}: it would be plaintext")
    if "ciphers" in given:
        raise InputError("ciphers makes every connection fail, in Ryu and os-ken alike: remove it")
    for name in (*NEEDED, "ca_certs"):
        if name in given:
            conf.set_override(name, readable(name, conf[name]))
    check_certificates(*((name, conf[name]) for name in ("ca_certs", "ctl_cert", "ctl_privkey")))
    if conf.ofp_tcp_listen_port and not conf.ofp_ssl_listen_port:  # the framework would then have no port
        conf.set_override("ofp_ssl_listen_port", framework.load("ofproto.ofproto_common").OFP_SSL_PORT)
    if conf.ofp_switch_address_list:
        log.warning("the connections to ofp_switch_address_list are plaintext: TLS is only for switches that call us")
