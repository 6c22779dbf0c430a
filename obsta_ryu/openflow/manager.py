"""Start the app without `ryu-manager`, which os-ken lacks."""

import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from oslo_config.cfg import Error as ConfigError

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.errors import InputError, ObstaError
from obsta_ryu.machine import sockets
from obsta_ryu.openflow import framework, tls
from obsta_ryu.openflow.config_files import teach_framework


def _check_address(host: str, port: int) -> None:
    """Fail if we cannot listen there. The framework would log a traceback, or share another controller's port."""
    try:
        sockets.listen(Endpoint(host, port)).close()
    except (OSError, OverflowError) as error:
        raise ObstaError(f"cannot listen for switches on {host} port {port}: {error}") from None


def exit_now(*_: object) -> NoReturn:
    """End the process at once. The switches keep all that matters, and os-ken's threads cannot be stopped."""
    logging.shutdown()
    os._exit(0)


def read_framework_options(config_files: Sequence[str]) -> Any:
    framework.load("controller.controller")  # registers them
    conf = framework.cfg.CONF
    teach_framework()
    try:
        conf(args=[f"--config-file={path}" for path in config_files], default_config_files=[])
        dict(conf)  # values are checked only when they are read
    except ConfigError as error:
        raise InputError(f"{', '.join(config_files)}: {error}") from None
    except SystemExit:  # it has named the bad value
        raise InputError(f"bad option in the section [DEFAULT] of {', '.join(config_files)}") from None
    tls.prepare(conf)
    return conf


def run(host: str | None, port: int | None, config_files: Sequence[str], **for_app: Any) -> NoReturn:
    """Serve until SIGINT or SIGTERM. The framework reads its own options from the config files."""
    conf = read_framework_options(config_files)
    option = "ofp_ssl_listen_port" if conf.ctl_privkey else "ofp_tcp_listen_port"
    conf.set_override(option, port or conf[option] or framework.load("ofproto.ofproto_common").OFP_TCP_PORT)
    conf.set_override("ofp_listen_host", host or conf.ofp_listen_host)
    _check_address(conf.ofp_listen_host, conf[option])
    if framework.PACKAGE == "ryu":
        framework.hub.patch()  # green threads and sockets, as under ryu-manager
    logging.basicConfig(stream=sys.stderr, format="%(asctime)s %(levelname)s %(message)s", force=True)
    log = logging.getLogger("obsta")
    where = f"{conf.ofp_listen_host} port {conf[option]}" + (" with TLS" if conf.ctl_privkey else "")
    log.info("listening for switches on %s, on %s", where, framework.NAME)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, exit_now)
    manager = framework.app_manager.AppManager.get_instance()
    manager.load_apps(["obsta_ryu.app"])
    framework.hub.joinall(manager.instantiate_apps(**for_app, **manager.create_contexts()))
    log.error("no longer listening for switches")
    os._exit(1)
