"""What the doctor needs of the controller's config files."""

from collections.abc import Sequence
from typing import NamedTuple

from obsta_ryu.base.endpoint import Endpoint
from obsta_ryu.cli.checks.host_ports import HostPortCheck
from obsta_ryu.control.inventory import Inventory
from obsta_ryu.control.settings import parse_settings
from obsta_ryu.errors import InputError
from obsta_ryu.startup.configuration import Configuration, load_inventory


class Setup(NamedTuple):
    files: Sequence[str]
    addresses: list[Endpoint]  # where the controller listens on TCP
    host_ports: HostPortCheck

    @classmethod
    def read(cls, files: Sequence[str]) -> "Setup":
        """Read the files, without the keys and folders that they name: those may be on the controller's machine."""
        configuration = Configuration.read(files)
        options = configuration.for_framework
        option = "ofp_ssl_listen_port" if options.get("ctl_privkey") else "ofp_tcp_listen_port"
        try:
            settings = parse_settings(configuration.written)
            inventory = load_inventory(settings.topology) if settings.topology else Inventory()
            host_ports = HostPortCheck(settings, inventory)
            port = options.get(option, "").strip("'\"") or "6653"
            if not (port.isdecimal() and 0 < int(port) < 1 << 16):
                raise InputError(f"{option} must be a port's number, not {port!r}")
        except InputError as error:
            raise InputError(f"bad setting in {', '.join(files)}: {error}") from None
        addresses = [Endpoint(options.get("ofp_listen_host", "").strip("'\"") or "0.0.0.0", int(port))]
        if settings.api != "off" and (api := Endpoint.parse(settings.api)).port:
            addresses.append(api)
        return cls(files, addresses, host_ports)
